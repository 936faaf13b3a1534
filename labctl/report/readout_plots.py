"""The figures of the readout: the threshold staircase, and histograms with their windows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labctl.analysis.windows import window_bins
from labctl.detector import Array
from labctl.report.drawing import GREY, INK, PALETTE, colour
from labctl.report.legends import click_legend
from labctl.report.section import Plot
from labctl.runs.record import Record

_MOST_BINS = 2000
_MOST_LABELS = 10


def staircase_plot(scan: Record) -> Plot:
    light = f" at μ = {scan['mu']:.3g}" if "mu" in scan.data else ""
    caption = f"Count rate against threshold{light}. " + (
        "Each dashed line is a chosen threshold, in the middle of its shaded step."
        if "chosen_v" in scan.data
        else "No thresholds could be chosen from this scan: it needs a flat step for each pixel."
    )
    return Plot("staircase", caption, partial(_draw_staircase, scan), 0.66)


def histogram_plots(records: Sequence[Record], what: str, prefix: str = "") -> list[Plot]:
    """`records` has one acquisition for each pass, and `what` names them in the caption."""
    whole = f"Arrival times over one laser period, with the counting windows shaded: {what}."
    close = f"The peaks in their counting windows (shaded): {what}."
    return [
        Plot(f"{prefix}histograms", whole, partial(_draw_period, records), 0.66),
        Plot(f"{prefix}windows", close, partial(_draw_windows, records), 0.66),
    ]


def _draw_staircase(scan: Record, figure: Figure) -> None:
    axes, levels_mv = figure.subplots(), 1e3 * scan["level_v"]
    rates = scan["counts"] / scan["pulses"]
    inputs = len(rates)
    for number, row in enumerate(rates, 1):
        look: dict[str, Any] = {"color": colour(number, inputs), "ms": 2.5, "linewidth": 0.8}
        axes.plot(levels_mv, np.where(row > 0, row, np.nan), ".-", zorder=9 - number / 99, **look)
    chosen_mv = 1e3 * scan.data.get("chosen_v", np.empty(0))
    for k, level_mv in enumerate(chosen_mv):
        shade = colour(k % inputs + 1, inputs)
        step_mv = 1e3 * scan["step_low_v"][k], 1e3 * scan["step_high_v"][k]
        axes.axvspan(*step_mv, color=shade, alpha=0.11, linewidth=0)
        axes.axvline(level_mv, color=shade, linestyle="--", linewidth=0.7)
        if not k % -(-len(chosen_mv) // _MOST_LABELS):
            text = f"≥{k + 1}" + f"\n{level_mv:.0f} mV" * (len(chosen_mv) <= 4)
            place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "va": "top"}
            box = {"facecolor": "white", "linewidth": 0, "pad": 1}
            axes.text(level_mv, 0.985, text, ha="center", size=6.5, c=INK, bbox=box, **place)
    if rates.any():
        least, most = rates[rates > 0].min(), max(rates.max(), 1)
        axes.set(yscale="log", ylim=(least / 2, most * max((most / least) ** 0.16, 2)))
    else:
        axes.text(0.5, 0.5, "No counts at any threshold", ha="center", transform=axes.transAxes)
    axes.set(xlabel="Threshold (mV)", ylabel="Counts per laser pulse", xlim=(0, levels_mv[-1]))
    click_legend(axes, {n: str(n) for n in range(1, inputs + 1)}, inputs, "Tagger input")


def _traces(records: Sequence[Record]) -> Iterator[tuple[int, Array, int, int, float]]:
    """For each level: its counts, its window's first bin and width, and a bin's width in ns."""
    for record in records:
        for row, level in enumerate(record["levels"].tolist()):
            window = int(record["window_starts"][row]), int(record["window_bins"])
            yield level, record["histograms"][row], *window, record["bin_ps"] / 1e3


def _draw_period(records: Sequence[Record], figure: Figure) -> None:
    axes, top = figure.subplots(), _top(records)
    for level, counts, start, width, bin_ns in _traces(records):
        bins, shade = len(counts), colour(level, top)
        # Of bins that share a dot on the page, the fullest is drawn, so no peak is lost.
        starts = np.arange(0, bins, -(-bins // _MOST_BINS))
        fullest = np.maximum.reduceat(counts, starts)
        _steps(axes, np.append(starts, bins) * bin_ns, fullest, shade, 0.6)
        for first in (start, start - bins):  # a window may wrap round the period's end
            span_ns = np.clip([first, first + width], 0, bins) * bin_ns
            axes.axvspan(*span_ns, color=shade, alpha=0.2 if top <= len(PALETTE) else 0.03, lw=0)
        axes.set_xlim(-0.01 * bins * bin_ns, 1.01 * bins * bin_ns)
    _finish(axes, records, "Time after the sync (ns)")


def _draw_windows(records: Sequence[Record], figure: Figure) -> None:
    axes, top, halves_ns = figure.subplots(), _top(records), set()
    for level, counts, start, width, bin_ns in _traces(records):
        margin = min(width // 2 + 1, (len(counts) - width) // 2)
        shown = counts[window_bins(len(counts), start - margin, width + 2 * margin)]
        edges_ns = (np.arange(len(shown) + 1) - margin - width / 2) * bin_ns
        _steps(axes, edges_ns, shown, colour(level, top), 1.0 if top <= len(PALETTE) else 0.6)
        halves_ns.add(width * bin_ns / 2)
    for half_ns in halves_ns:
        axes.axvspan(-half_ns, half_ns, color=GREY, alpha=0.16, linewidth=0, zorder=0)
    axes.margins(x=0)
    _finish(axes, records, "Time from the middle of the window (ns)")


def _steps(axes: Axes, edges: Array, counts: Array, shade: str, width: float) -> None:
    # An empty bin is drawn below the axis, where a logarithmic scale can still place it.
    heights = np.maximum(np.append(counts, counts[-1]), 0.1)
    axes.plot(edges, heights, drawstyle="steps-post", color=shade, linewidth=width)


def _top(records: Sequence[Record]) -> int:
    return max(int(record["levels"].max()) for record in records)


def _finish(axes: Axes, records: Sequence[Record], xlabel: str) -> None:
    most = max(int(record["histograms"].max()) for record in records)
    ylabel = f"Counts per {records[0]['bin_ps']:g} ps bin"
    axes.set(yscale="log", ylim=(0.6, 3 * max(most, 3)), xlabel=xlabel, ylabel=ylabel)
    labels = {level: f"≥{level}" for level, *_ in _traces(records)}
    click_legend(axes, labels, _top(records), "Clicks, at least" if len(labels) > 8 else "Clicks")
