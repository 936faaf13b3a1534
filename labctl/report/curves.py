"""Drawing a bias curve, a jitter histogram or a recovery curve, with what was found in it."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from labctl.analysis.curves.bias import BiasCurve
from labctl.analysis.curves.curve_analysis import Curve
from labctl.analysis.curves.histogram import Floats, shown
from labctl.analysis.curves.jitter import WIDTH_NAMES, Jitter, Peak
from labctl.analysis.curves.peak_widths import LEVELS as WIDTH_LEVELS
from labctl.analysis.curves.recovery import LEVELS as RECOVERY_LEVELS
from labctl.analysis.curves.recovery import Recovery
from labctl.report.drawing import ALARM, GREY, INK, PALETTE
from labctl.report.section import Plot

MOST_DRAWN = 16
BLUE, RED, GREEN = PALETTE[:3]
_MOST_STEPS = 1500


def curves_plot(columns: Mapping[str, Curve]) -> Plot:
    """A row of two panels for each of the first columns."""
    drawn = list(columns.items())[:MOST_DRAWN]

    def draw(figure: Figure) -> None:
        rows = figure.subfigures(len(drawn), 1, squeeze=False)[:, 0]
        for row, (name, curve) in zip(rows, drawn, strict=True):
            draw_curve(row, curve)
            if len(columns) > 1:
                row.suptitle(name, x=0.01, ha="left", weight="bold")

    return Plot("curves", "", draw, 0.38 * len(drawn))


def draw_curve(figure: Figure | SubFigure, curve: Curve) -> None:
    left, right = (figure.add_subplot(1, 2, place) for place in (1, 2))
    if isinstance(curve, BiasCurve):
        label = "counts/s" if curve.dark_cps is None else "counts/s, less dark counts"
        draw_plateau(left, curve, label)
        draw_rates(right, curve)
    elif isinstance(curve, Jitter):
        draw_histogram(left, curve)
        draw_peak(right, curve)
    else:
        draw_intervals(left, curve)
        draw_recovery(right, curve)


def draw_plateau(axes: Axes, curve: BiasCurve, label: str, scale: float = 1.0) -> None:
    axes.plot(curve.bias_ua, scale * curve.net_cps, "o-", color=BLUE, ms=2.5, lw=0.6)
    if plateau := curve.plateau:
        ends_ua, level = (plateau.start_ua, plateau.end_ua), scale * plateau.level
        axes.axvspan(*ends_ua, color=GREEN, alpha=0.12, lw=0, label="plateau")
        axes.plot(ends_ua, [level] * 2, color=INK, label="its level")
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.6 * level))
    else:
        axes.plot([], [], " ", label="no plateau")
    _mark_biases(axes, curve, labelled=True)
    axes.set_ylim(bottom=0)
    axes.set(xlabel="bias (µA)", ylabel=label)
    axes.legend(loc="upper left")


def draw_rates(axes: Axes, curve: BiasCurve) -> None:
    for rates_cps, name, colour in (
        (curve.counts_cps, "light", BLUE),
        (curve.dark_cps, "dark", INK),
    ):
        if rates_cps is not None and (seen := rates_cps > 0).any():
            axes.semilogy(curve.bias_ua[seen], rates_cps[seen], "o", ms=2, color=colour, label=name)
    _mark_biases(axes, curve, labelled=False)
    axes.set(xlabel="bias (µA)", ylabel="counts/s")
    if curve.counts_cps.any():
        axes.legend(loc="upper left")


def _mark_biases(axes: Axes, curve: BiasCurve, *, labelled: bool) -> None:
    marks = ((curve.working_ua, "working point", GREEN), (curve.latch_ua, "latched", ALARM))
    for bias_ua, name, colour in marks:
        if bias_ua is not None:
            axes.axvline(bias_ua, color=colour, ls="--", lw=0.8, label=name * labelled)


def draw_histogram(axes: Axes, jitter: Jitter) -> None:
    """All of it, with each peak marked."""
    size = math.ceil(len(jitter.counts) / _MOST_STEPS)
    starts = np.arange(0, len(jitter.counts), size)
    highest = np.maximum.reduceat(jitter.counts, starts)
    axes.step(jitter.time_ps[starts] / 1e3, highest, where="post", color=BLUE, lw=0.7)
    for peak in jitter.peaks:
        axes.plot(peak.position_ps / 1e3, 1.06 * highest.max(), "v", color=RED)
    axes.set_ylim(bottom=0)
    axes.set(xlabel="time (ns)", ylabel="counts in a bin")


def draw_peak(axes: Axes, jitter: Jitter) -> None:
    """The main peak, less the background, with its widths."""
    peak = jitter.main
    if peak is None or peak.shape is None:
        _say(axes, "No peak" if peak is None else "No width")
        return
    shape, (low_ps, high_ps) = peak.shape, _around(peak)
    height = shape.counts.max()
    for time_ps, counts, style in (
        (jitter.time_ps, jitter.counts - jitter.background, {"marker": ".", "ms": 2, "ls": ""}),
        (shape.time_ps, shape.counts, {"lw": 0.8}),
    ):
        near = np.flatnonzero((time_ps >= low_ps) & (time_ps <= high_ps))
        near = near[:: math.ceil(len(near) / _MOST_STEPS)]
        colour = GREY if "marker" in style else BLUE
        axes.plot(time_ps[near] - peak.position_ps, counts[near] / height, c=colour, **style)
    for name, level, width in zip(WIDTH_NAMES, WIDTH_LEVELS, shape.widths, strict=True):
        if width:
            ends_ps = np.array([width.start_ps, width.end_ps]) - peak.position_ps
            axes.plot(ends_ps, [level] * 2, "|-", color=RED)
            text = f"{name.removeprefix('Width at ')}: {shown(width, 'ps')}"
            axes.annotate(
                text, (ends_ps[1], level), (3, 2), textcoords="offset points", size=6.5, color=RED
            )
    axes.set_yscale("log", nonpositive="mask")
    axes.set_xlim(low_ps - peak.position_ps, high_ps - peak.position_ps)
    axes.set(xlabel="time from the peak (ps)", ylabel="relative height", ylim=(2e-3, 1.5))


def _around(peak: Peak) -> tuple[float, float]:
    assert peak.shape
    if not (widths := [width for width in peak.shape.widths if width]):
        return peak.shape.time_ps[0], peak.shape.time_ps[-1]
    widest = widths[-1]
    margin_ps = max(0.2 * widest.value, 1.5 * widths[0].value - widest.value / 2)
    return widest.start_ps - margin_ps, widest.end_ps + margin_ps + 0.7 * widest.value


def draw_intervals(axes: Axes, recovery: Recovery) -> None:
    widths_ns = np.diff(recovery.edges_ns)
    axes.stairs(recovery.counts / widths_ns, recovery.edges_ns, color=BLUE, label="measured")
    if len(recovery.expected):
        expected = recovery.expected / widths_ns
        axes.plot(recovery.time_ns, expected, "--", color=RED, lw=0.8, label="if recovered")
        axes.legend()
    axes.set_ylim(bottom=0)
    axes.set(xlabel="interval between clicks (ns)", ylabel="intervals per ns")


def draw_recovery(axes: Axes, recovery: Recovery) -> None:
    if not len(recovery.expected):
        _say(axes, "No recovery curve")
        return
    latest_ns = max((t.value for t in recovery.times_ns if t), default=recovery.edges_ns[-1])
    near = int(np.searchsorted(recovery.time_ns, 2.2 * latest_ns)) + 1
    # Merged until the noise no longer hides the curve.
    size = math.ceil(min(4e3 / np.median(recovery.expected[:near]), near / 40))

    def merged(values: Floats) -> Floats:
        return np.add.reduceat(values[:near], np.arange(0, len(values[:near]), size))

    expected = merged(recovery.expected)
    time_ns = merged(recovery.time_ns * recovery.expected) / expected
    axes.axhline(100, color=GREY, lw=0.6)
    axes.plot(time_ns, 100 * merged(recovery.counts) / expected, color=BLUE, lw=0.9)
    for level, time, marker in zip(RECOVERY_LEVELS, recovery.times_ns, "osD", strict=True):
        if time:
            label = f"{100 * level:g} %: {shown(time, 'ns')}"
            axes.plot(time.value, 100 * level, marker, color=RED, label=label)
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.set(xlabel="time since the last click (ns)", ylabel="relative efficiency (%)")
    if any(recovery.times_ns):
        axes.legend(loc="lower right")


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set_axis_off()
