"""The figures of the data sheet, and of the steps behind it."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from labctl.analysis.curves.efficiency import EfficiencyCurve
from labctl.analysis.curves.jitter import Jitter
from labctl.analysis.curves.polarisation import Polarisation
from labctl.analysis.curves.recovery import Recovery
from labctl.analysis.fitting.fit import Fit
from labctl.report import curves
from labctl.report.drawing import INK, colour
from labctl.report.section import Plot
from labctl.results import Result

_MOST_CLICKS, _MOST_PHOTONS = 6, 9


def step_plots(result: Result) -> tuple[Plot | None, Plot]:
    """A step's figure for the data sheet, if it has one, and that for its own section."""
    if isinstance(result, EfficiencyCurve):
        return (
            _plot("efficiency", "Efficiency and dark counts against bias.", _efficiency, result),
            _plot("bias_rates", "Count rates in light and dark.", curves.draw_rates, result.curve),
        )
    if isinstance(result, Recovery):
        return (
            _plot("recovery", "Recovery after a click.", curves.draw_recovery, result),
            _plot("intervals", "Intervals between clicks.", curves.draw_intervals, result),
        )
    if isinstance(result, Jitter):
        return (
            _plot("jitter", "Timing of single photons, as measured.", curves.draw_peak, result),
            _plot("jitter_period", "The whole jitter histogram.", curves.draw_histogram, result),
        )
    assert isinstance(result, Polarisation)
    return None, _plot("polarisation", "The search for both states.", _search, result)


def response_plot(fit: Fit) -> Plot:
    return _plot("response", "The chance of n clicks from m photons.", _response, fit)


def _plot(name: str, caption: str, draw: Callable[..., None], result: Result) -> Plot:
    return Plot(name, caption, lambda figure: draw(figure.add_subplot(), result), 0.5)


def _efficiency(axes: Axes, found: EfficiencyCurve) -> None:
    curve = found.curve
    curves.draw_plateau(axes, curve, "efficiency (%)", 100 / found.photons_per_s)
    if curve.dark_cps is not None and (seen := curve.dark_cps > 0).any():
        right = axes.twinx()
        right.semilogy(curve.bias_ua[seen], curve.dark_cps[seen], "s", ms=2, color=curves.RED)
        right.set_ylabel("dark counts/s", color=curves.RED)
        right.set_ylim(0.5, max(1e6, 10 * curve.dark_cps.max()))  # keeps them under the plateau
        right.spines.right.set_visible(True)


def _search(axes: Axes, found: Polarisation) -> None:
    moves = np.arange(1, len(found.efficiencies) + 1)
    axes.plot(moves, 100 * found.efficiencies, "o", color=INK)
    states = zip(("best", "worst"), found.extremes, (curves.GREEN, curves.RED), strict=True)
    for name, efficiency, ink in states:
        axes.axhline(100 * efficiency, color=ink, lw=0.8, label=name)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="move", ylabel="efficiency (%)", ylim=(0, 110 * found.efficiencies.max()))
    axes.legend(loc="lower left", ncols=2)


def _response(axes: Axes, fit: Fit) -> None:
    matrix = fit.p_matrix[: _MOST_CLICKS + 1, : _MOST_PHOTONS + 1]
    for clicks, row in enumerate(matrix):
        axes.plot(row, "o-", ms=2.5, color=colour(clicks, fit.pixels), label=f"n = {clicks}")
    axes.locator_params("x", integer=True)
    axes.set(xlabel="photons, m", ylabel="P(n | m)", ylim=(0, 1.03))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
