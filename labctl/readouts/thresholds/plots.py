"""The figures of the readout: the threshold staircase, and histograms with their windows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labctl.analysis.heights import Heights
from labctl.analysis.spectrum import best_weights
from labctl.analysis.windows import window_bins
from labctl.detector import Array
from labctl.figures.drawing import GREY, PALETTE, colour
from labctl.figures.legends import click_legend
from labctl.figures.section import Plot
from labctl.readouts.thresholds.stored_scan import heights_of, staircases
from labctl.runs.record import Record

_MOST_BINS = 2000
_MOST_LABELS = 10


def staircase_plots(scan: Record) -> list[Plot]:
    """A failed scan is drawn on a linear scale too, where too much light shows."""
    caption = "Counts against threshold on input 1, in each light of the scan. "
    draw = partial(_draw_staircase, scan)
    if "chosen_v" in scan.data:
        caption += "Each dashed line is a threshold for faint light, on its shaded step."
        if np.any(scan.data.get("sinking_v", 0)):
            caption += " More light sinks the baseline and the steps, and the thresholds follow."
        plots = [Plot("staircase", caption, partial(draw, logarithmic=True), 0.66)]
        if heights := heights_of(scan):
            caption = (
                "The spectrum of pulse heights: each staircase's slope where it stands out of the "
                "noise, measured from its own baseline. Solid lines are the fitted peaks, and "
                "dashed ones the thresholds. What lies between peaks can land in the wrong class."
            )
            plots.append(Plot("heights", caption, partial(_draw_heights, scan, heights), 0.66))
        return plots
    return [
        Plot("staircase", f"{caption}This scan FAILED.", partial(draw, logarithmic=True), 0.66),
        Plot("staircase_linear", "The same on a linear scale.", partial(draw, logarithmic=False)),
    ]


def histogram_plots(records: Sequence[Record], what: str, prefix: str = "") -> list[Plot]:
    """`records` has one acquisition for each pass, and `what` names them in the caption."""
    whole = f"Arrival times over one laser period, with the counting windows shaded: {what}."
    close = f"The peaks in their counting windows (shaded): {what}."
    return [
        Plot(f"{prefix}histograms", whole, partial(_draw_period, records), 0.66),
        Plot(f"{prefix}windows", close, partial(_draw_windows, records), 0.66),
    ]


def _draw_staircase(scan: Record, figure: Figure, *, logarithmic: bool) -> None:
    axes, stairs = figure.subplots(), staircases(scan)
    for number, stair in enumerate(stairs):
        shown = np.where(stair.chance[0] * stair.pulses > 0.5, stair.chance[0], np.nan)
        look: dict[str, Any] = {"color": PALETTE[number % len(PALETTE)], "ms": 2.5, "lw": 0.8}
        axes.plot(1e3 * stair.level_v, shown, ".-", label=f"{stair.mu:.3g}", **look)
    steps_v = [scan.data.get(name, ()) for name in ("step_low_v", "step_high_v")]
    for low_mv, high_mv in 1e3 * np.array(steps_v).T:
        axes.axvspan(low_mv, high_mv, color=GREY, alpha=0.14, linewidth=0)
    count = len(chosen_v := scan.data.get("chosen_v", ()))
    for k, middle_mv in enumerate(1e3 * np.array(chosen_v)):
        axes.axvline(middle_mv, ymax=0.86, color=GREY, linestyle="--", linewidth=0.7)
        if not k % -(-count // _MOST_LABELS):
            text, top = f"≥{k + 1}" + f"\n{middle_mv:.0f} mV" * (count <= 4), 0.98
            frame = axes.get_xaxis_transform()
            axes.text(middle_mv, top, text, ha="center", va="top", size=6.5, transform=frame)
    if logarithmic:
        axes.set(yscale="log", ylim=(0.5 / scan["pulses"].max(), 10))
    axes.set(xlabel="Threshold (mV)", ylabel="Counts per laser pulse", xlim=(0, None))
    axes.legend(title="μ", loc="center left", bbox_to_anchor=(1, 0.5))


def _draw_heights(scan: Record, heights: Heights, figure: Figure) -> None:
    axes, least, most = figure.subplots(), np.inf, 0.0
    for number, stair in enumerate(staircases(scan)):
        edges_v = heights.height_v(stair.level_v, 0, heights.mean_v(stair))
        above, chance = heights.peaks.above(edges_v), stair.chance[0]
        sigma = np.sqrt((np.abs(chance) + 1 / stair.pulses) / stair.pulses)
        middles_mv, step_mv = 500 * (edges_v[1:] + edges_v[:-1]), 1e3 * np.diff(edges_v)
        shade, slope = PALETTE[number % len(PALETTE)], -np.diff(chance)
        clear = np.where(slope > 3 * sigma[1:], slope, np.nan) / step_mv
        axes.plot(middles_mv, clear, ".", color=shade, ms=3, label=f"{stair.mu:.3g}")
        fitted = -np.diff(above @ best_weights(above, chance, sigma)) / step_mv
        axes.plot(middles_mv, fitted, color=shade, linewidth=0.8)
        least, most = min(least, 1 / stair.pulses / step_mv[0]), max(most, fitted.max())
    for cut_v in heights.height_v(
        scan["chosen_v"], np.arange(len(scan["chosen_v"])) % heights.inputs, 0
    ):
        axes.axvline(1e3 * cut_v, color=GREY, linestyle="--", linewidth=0.7)
    axes.set(xlabel="Pulse height (mV)", ylabel="Pulses per mV and laser pulse", yscale="log")
    top_v = heights.peaks.centres[heights.seen - 1] + heights.steps_v[-1]
    axes.set(xlim=(0, 1e3 * top_v), ylim=(least, 4 * most))
    axes.legend(title="μ", loc="center left", bbox_to_anchor=(1, 0.5))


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
