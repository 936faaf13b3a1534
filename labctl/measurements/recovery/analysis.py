"""Recovery after a click, from the intervals between consecutive clicks in continuous light.

Each bin over the number of intervals at least that long is the hazard, which is free of pile-up.
Once the detector has recovered the histogram falls exponentially, and that tail gives both the
hazard's late level and the number of intervals beyond the last bin.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, isotonic_regression

from labctl.analysis.curves.curve_analysis import Curve, CurveAnalysis
from labctl.analysis.curves.histogram import (
    REPLICAS,
    Floats,
    Measured,
    even_bins,
    json_pairs,
    shown,
)
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.imports.tags import Listener
from labctl.files.tables.table_options import TableOptions
from labctl.measurements.findings import Findings
from labctl.measurements.histogram_tables import Histogram, each_histogram, run_with
from labctl.results import Notice, Table, plain
from labctl.runs.run import Run

LEVELS = (0.5, 0.9, 0.99)
_FEWEST_INTERVALS = 1000
_FEWEST_BINS = 12
_GROWTH = 1.01
"""Late bins are merged, until each is this much later than the one before."""
_OVERSHOOT = 1.1


def _empty() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Recovery(Curve):
    intervals: int
    warnings: tuple[Notice, ...]
    edges_ns: Floats = field(default_factory=_empty)
    counts: Floats = field(default_factory=_empty)
    expected: Floats = field(default_factory=_empty)
    """What each bin would hold if the detector had recovered; empty if that cannot be known."""
    times_ns: tuple[Measured | None, ...] = (None,) * len(LEVELS)
    """To 50, 90 and 99 %."""
    at_10_ns: Measured | None = None
    rate_cps: float | None = None
    """Of the recovered detector, from the slope of the tail."""

    @property
    def time_ns(self) -> Floats:
        return (self.edges_ns[1:] + self.edges_ns[:-1]) / 2

    @property
    def efficiency(self) -> Floats:
        """Relative to that of the recovered detector."""
        return self.counts / self.expected if len(self.expected) else self.expected

    def weight(self) -> float:
        return self.intervals

    def to_json(self) -> dict[str, Any]:
        t50, t90, full = self.times_ns
        figures = json_pairs(t50_ns=t50, t90_ns=t90, full_ns=full, at_10_ns=self.at_10_ns)
        curve = {"time_ns": self.time_ns[: len(self.expected)], "efficiency": self.efficiency}
        rest = {"intervals": self.intervals, "rate_cps": self.rate_cps, "warnings": self.warnings}
        return dict(plain(figures | rest | {"curve": curve}))

    def tables(self) -> list[Table]:
        names = ("Time to 50 %", "Time to 90 %", "Time to full recovery (99 %)")
        rows = [(name, shown(t, "ns")) for name, t in zip(names, self.times_ns, strict=True)]
        rows.append(("Relative efficiency at 10 ns", shown(self.at_10_ns, "%", 100)))
        rows.append(("Intervals in the histogram", f"{self.intervals:,}"))
        return [Table("Recovery", ("", ""), rows)]


def analyse_recovery(time_ps: Floats, counts: NDArray[Any]) -> Recovery:
    """Times are the bins' middles, or their starts if the first is zero."""
    if time_ps[0] < 0:
        raise InputError(
            "The histogram has negative times, so it is not one of intervals between consecutive "
            "clicks. If it is mirrored, choose its later half with --rows."
        )
    time_ps, filled, notices = even_bins(time_ps, counts)
    total, bin_ns = round(filled.sum()), float(time_ps[1] - time_ps[0]) / 1e3
    edges_ns, merged = _merged(max(time_ps[0] / 1e3 - bin_ns / 2, 0.0), bin_ns, filled)

    def without_times(code: str, text: str) -> Recovery:
        return Recovery(total, (*notices, Notice(code, text)), edges_ns, merged)

    if total < _FEWEST_INTERVALS or len(merged) < _FEWEST_BINS:
        text = f"{total:,} intervals in {len(merged)} bins are too few for a recovery curve."
        return without_times("too_few_counts", f"{text} Count for longer, or use finer bins.")
    late = _tail_start(edges_ns, merged)
    rate, expected = _recovered(edges_ns, merged, late)
    if (ripple := _ripple(merged[late:], expected[late:])) > 0.3:
        text = "The intervals do not end in a smooth exponential tail, so there are no times."
        return without_times("not_continuous", f"{text} Recovery needs steady, continuous light.")

    middles_ns = (edges_ns[1:] + edges_ns[:-1]) / 2
    values, rising = _figures(middles_ns, merged, expected)
    random, others, rates, tails = np.random.default_rng(0), [], [], []
    for drawn in random.poisson(rising * expected, (REPLICAS, len(merged))).astype(float):
        drawn_rate, drawn_expected = _recovered(edges_ns, drawn, late)
        others.append(_figures(middles_ns, drawn, drawn_expected)[0])
        rates.append(drawn_rate)
        tails.append(drawn_expected)
    t95_ns, _ = approach = _approach(middles_ns, rising)
    deficit, shifts = _unfinished(values, approach, middles_ns[late:])
    if rate < -4 * np.std(rates) or deficit > 0.015:
        text = "The histogram ends before the detector has recovered, so there are no times."
        return without_times("not_recovered", f"{text} Take a longer histogram.")

    bins_ns = np.interp(np.nan_to_num(values[:-1]), middles_ns, np.diff(edges_ns))
    systematic = np.hypot(shifts, [*bins_ns / 4, 1 / expected.max()])
    *times, early = map(_measured, values, np.array(others).T, systematic)
    t50, t90, full = (t if t and t.sigma < t.value / 2 else None for t in times)
    # Noise can make the end of a slow rise look flat, but only over a short stretch.
    if deficit > 0.003 or edges_ns[-1] - t95_ns < 2.5 * (t95_ns - values[0]):
        text = "The histogram ends soon after recovery, so the times may be too short. Extend it."
        notices.append(Notice("short_histogram", text))
        full = None
    elif not full or expected[middles_ns <= np.nanmax(values[:2], initial=0)].sum() < 3e4:
        text = "There are too few intervals to tell 99 % from 100 %. Count for longer."
        notices.append(Notice("full_recovery_hidden", text))
        full = None
    if not (t50 and t90):
        text = f"The rise through {90 if t50 else 50} % is before the first bin, or lost in noise."
        notices.append(Notice("rise_hidden", text))
    if ripple > 0.03:
        text = f"The tail departs from an exponential by {ripple:.0%}. Is the light steady?"
        notices.append(Notice("uneven_tail", text))
    if over := _overshoot(merged, expected, np.std(tails, axis=0)):
        text = (
            f"The curve overshoots to {merged[over].sum() / expected[over].sum():.0%} near "
            f"{middles_ns[over].mean():.3g} ns, as with afterpulses, so the times may be too short."
        )
        notices.append(Notice("overshoot", text))
    rate_cps = 1e9 * rate if rate > 5 * np.std(rates) else None
    return Recovery(
        total, tuple(notices), edges_ns, merged, expected, (t50, t90, full), early, rate_cps
    )


def _merged(start_ns: float, bin_ns: float, counts: Floats) -> tuple[Floats, Floats]:
    """Edges and counts of fewer bins, without the almost empty end."""
    totals = np.concatenate([[0], np.cumsum(counts)])
    bins = max(int(np.searchsorted(totals, 0.999 * totals[-1])), 1)
    # A long dead time must not use up the fine bins.
    dead = min(int(np.searchsorted(totals, 1e-4 * totals[-1], "right")), bins) - 1
    index = np.unique(np.concatenate([_growing(dead), dead + _growing(bins - dead)]))
    return start_ns + bin_ns * index, np.diff(totals[index])


def _growing(bins: int) -> NDArray[np.int64]:
    steps = np.geomspace(1, bins, int(math.log(bins, _GROWTH)) + 2) if bins else np.zeros(0)
    return np.append(0, np.rint(steps)).astype(np.int64)


def _tail_start(edges_ns: Floats, counts: Floats) -> int:
    """The first bin that is well after recovery, or as late a one as leaves a tail to fit."""
    middles_ns, span_ns = (edges_ns[1:] + edges_ns[:-1]) / 2, edges_ns[-1] - edges_ns[0]
    usual_ns = edges_ns[0] + 0.6 * span_ns
    start_ns = max(usual_ns, np.interp(0.6, np.cumsum(counts) / counts.sum(), middles_ns))

    tried = []
    for _ in range(5):
        late = min(int(np.searchsorted(edges_ns, start_ns)), len(counts) - 4)
        values, rising = _figures(middles_ns, counts, _recovered(edges_ns, counts, late)[1])
        t95_ns, tau_ns = approach = _approach(middles_ns, rising)
        tried.append((max(_unfinished(values, approach, middles_ns[late:])[0], 1e-3), late))
        early_ns = min(np.fmax(3 * values[1], edges_ns[0] + span_ns / 10), usual_ns)
        start_ns = max(early_ns, min(t95_ns + 5 * tau_ns, (t95_ns + edges_ns[-1]) / 2))
    # A short tail is noisy, and can send the search later and later.
    return min(reversed(tried), key=lambda each: each[0])[1]


def _approach(time_ns: Floats, rising: Floats) -> tuple[float, float]:
    """When the curve reaches 95 %, and its time constant there, as if it were exponential."""
    after = np.searchsorted(rising, (levels := [0.5, 0.8, 0.9, 0.95]))
    t50, t80, t90, t95 = (
        float(np.interp(level, rising[max(i - 1, 0) : i + 1], time_ns[max(i - 1, 0) : i + 1]))
        for level, i in zip(levels, after, strict=True)
    )
    return t95, max(min((t90 - t50) / math.log(5), (t95 - t80) / math.log(4)), 1e-9)


def _recovered(edges_ns: Floats, counts: Floats, late: int) -> tuple[float, Floats]:
    """The late hazard in 1/ns, and that hazard times the intervals that reach each bin."""
    widths_ns, span_ns = np.diff(edges_ns), edges_ns[-1] - edges_ns[late]
    place = ((edges_ns[1:] + edges_ns[:-1])[late:] / 2 - edges_ns[-1]) / span_ns
    tail = counts[late:] + 1e-9

    def shape(decay: float) -> Floats:
        return np.asarray(widths_ns[late:] * np.exp(-decay * place))

    def mismatch(decay: float) -> float:  # the likelihood is greatest where the means agree
        weights = shape(decay)
        return float(place @ weights / weights.sum() - place @ tail / tail.sum())

    decay = brentq(mismatch, -30, 30, xtol=1e-7) if mismatch(-30) * mismatch(30) < 0 else 0.0
    rate, at_end = decay / span_ns, tail.sum() / shape(decay).sum()
    # Written without the number of intervals beyond the end, which is infinite for a flat tail.
    reaching = at_end + rate * (np.cumsum(counts[::-1])[::-1] - counts / 2)
    expected = widths_ns * np.maximum(reaching, 1e-3 * at_end)
    return rate, expected * tail.sum() / expected[late:].sum()


def _figures(time_ns: Floats, counts: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """The times to each level and the efficiency at 10 ns, and the rising curve behind them."""
    fit = isotonic_regression(counts / expected, weights=expected)
    # The fit is a staircase. A short step stands for its middle; a long one is flat, and so holds
    # nearly to its ends.
    first_ns, last_ns = time_ns[fit.blocks[:-1]], time_ns[fit.blocks[1:] - 1]
    inset_ns = np.minimum((last_ns - first_ns) / 2, first_ns / 10)
    knots_ns = np.column_stack([first_ns + inset_ns, last_ns - inset_ns]).ravel()
    levels = np.repeat(fit.x[fit.blocks[:-1]], 2)
    times_ns = np.interp(LEVELS, levels, knots_ns, left=np.nan, right=np.nan)
    early = np.interp(10.0, knots_ns, levels) if time_ns[0] <= 10 <= time_ns[-1] else np.nan
    return np.append(times_ns, early), np.interp(time_ns, knots_ns, levels)


def _unfinished(
    values: Floats, approach: tuple[float, float], tail_ns: Floats
) -> tuple[float, Floats]:
    """How far off a recovery that goes on in the tail may put the level, and each figure."""
    (t95_ns, tau_ns), early = approach, np.nan_to_num(values[-1])
    even_ns = np.linspace(tail_ns[0], tail_ns[-1], 200) - t95_ns
    lacking = 0.05 * np.exp(np.minimum(-even_ns / tau_ns, 0))
    # The fit takes what is lacking for a slope, and carries that back to the rise.
    deficit = float(max(lacking[0], np.polyfit(even_ns, lacking, 1)[1]))
    # The curve that gave the time constant was flattened too, so the shifts are larger.
    return deficit, 3 * deficit * np.array([*(tau_ns * p / (1 - p) for p in LEVELS), early])


def _overshoot(counts: Floats, expected: Floats, doubt: Floats) -> slice | None:
    """The stretch, of any length, that is most surely high. `doubt` is the error of `expected`."""
    totals = np.insert(np.cumsum([counts, expected, doubt], axis=1), 0, 0, axis=1)
    found = []
    for size in (2**power for power in range(len(counts).bit_length())):
        seen, due, error = totals[:, size:] - totals[:, :-size]
        least = (seen - 5 * np.sqrt(np.maximum(due, 0) + 3 + error**2)) / np.maximum(due, 1)
        least[seen < _OVERSHOOT * due] = 0
        found.append((least.max(), int(least.argmax()), size))
    best, start, size = max(found)
    return slice(start, start + size) if best > 1 else None


def _ripple(counts: Floats, expected: Floats) -> float:
    """The relative scatter about the exponential, beyond what counting surely explains."""
    excess = ((counts - expected) ** 2 / expected).sum() - len(counts)
    return math.sqrt(max(excess - 5 * math.sqrt(2 * len(counts)), 0) / expected.sum())


def _measured(value: float, replicas: Floats, systematic: float) -> Measured | None:
    if math.isnan(value) or np.isnan(replicas).mean() > 0.2:
        return None
    return Measured(float(value), math.sqrt(np.nanmean((replicas - value) ** 2) + systematic**2))


def of_run(run: Run, _: Findings) -> Recovery:
    record = run.needed("recovery/intervals")
    return analyse_recovery(record["time_ps"], record["counts"][0])


def of_table(
    file: StrPath,
    table: TableOptions,
    *,
    counts: str | None,
    bin_ps: float | None,
    progress: Listener | None,
) -> CurveAnalysis:
    if run := run_with("recovery", file, table, counts, bin_ps):
        return CurveAnalysis({"counts": of_run(run, Findings(run))}, run.warnings)

    def analyse(found: Histogram) -> Recovery:
        time_ps, counts = found.time_ps, found.counts
        at_zero = len(counts) > 2 and 0 <= time_ps[0] < time_ps[1] - time_ps[0]
        if not (at_zero and counts[0] > 10 * (counts[1] + 3)):
            return analyse_recovery(time_ps, counts)
        text = (
            f"The bin at zero, with {counts[0]:,.0f} counts, was left out. In an autocorrelation "
            "it pairs each click with itself."
        )
        rest = analyse_recovery(time_ps[1:], counts[1:])
        return replace(rest, warnings=(Notice("zero_bin_left_out", text), *rest.warnings))

    return each_histogram(
        file, table, counts, analyse, bin_ps=bin_ps, intervals=True, progress=progress
    )
