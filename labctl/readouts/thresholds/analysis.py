"""From a run's histograms to counts, each with the tails of its peak."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.windows import find_window, tails, window_bins
from labctl.effects import pulse_heights
from labctl.effects.acquisition import Acquisition, Delays, pooled
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Estimate
from labctl.readouts.thresholds.stored_scan import heights_of, spectrum_warnings
from labctl.results import Notice, with_sigma
from labctl.runs.point import Point
from labctl.runs.record import Record
from labctl.runs.run import Run

# A convention, below the usual 4 σ since a peak in step with the laser must be there too.
_LEAK_SIGMAS = 3.0


def classify(run: Run) -> SweepData:
    """A level's tails are found in the points and the checks together."""
    sittings = {id(record.data): record.sitting for record in run.below("sweep")}
    points = [_in_windows(point, sittings[id(point.data)]) for point in run.points]
    checks = {
        record.key.removeprefix("checks/"): _in_windows(
            Point(record.key, record.data), record.sitting
        )
        for record in run.below("checks")
        if "histograms" in record.data and "cut_short" not in record.data
    }
    counted = _with_tails([*points, *checks.values()])
    sweep = _with_set_up(run, counted[: len(points)])
    sweep = replace(sweep, checks=dict(zip(checks, counted[len(points) :], strict=True)))
    sweep = replace(sweep, warnings=(*sweep.warnings, *_leak_in_the_dark_counts(run, sweep)))
    if sweep.heights is None:
        return sweep
    chosen_v = run.records["thresholds/scan"]["chosen_v"]
    confusion = pulse_heights.confusion(sweep.heights, chosen_v, sweep.most_clicks)
    return replace(sweep, confusion=confusion)


def classify_light(run: Run, records: Sequence[Record], label: str) -> SweepData:
    """The passes in one light that is no part of the sweep. Its peaks have shapes of their own."""
    points = [Point(label, {**record.data, "mu_target": 0.0}) for record in records]
    counted = [
        _with_tails([_in_windows(point, record.sitting)])[0]
        for point, record in zip(points, records, strict=True)
    ]
    return _with_set_up(run, counted)


def _with_set_up(run: Run, points: Sequence[Acquisition]) -> SweepData:
    detector, dark_cps = run.settings["detector"], None
    if dark := run.records.get("thresholds/dark"):
        sigma_cps = math.sqrt(dark["dark_counts"] + 1) / dark["duration_s"]
        dark_cps = Estimate(dark["dark_cps"], sigma_cps)
    return SweepData(
        tuple(points),
        pixels=None if detector.get("model") == "loss" else detector["pixels"],
        dark_cps=dark_cps,
        heights=heights_of(run.records.get("thresholds/scan")),
        warnings=tuple(spectrum_warnings(run.records.get("thresholds/scan"))),
    )


def _leak_in_the_dark_counts(run: Run, sweep: SweepData) -> list[Notice]:
    """Up to 0.2.0, dark counts were not timed. The check for a leak has a background that was."""
    dark, check = run.records.get("thresholds/dark"), sweep.checks.get("leak")
    if not (dark and check and sweep.dark_cps) or "leak_cps" in dark.data:
        return []
    quiet_cps = check.background_cps[0]
    sigma_cps = check.background_sigma[0] / check.tags.bin_s
    excess_cps = sweep.dark_cps.value - quiet_cps
    has_peak = find_window(check.tags.histograms[0], check.tags.window_bins) is not None
    if not has_peak or excess_cps < _LEAK_SIGMAS * math.hypot(sigma_cps, sweep.dark_cps.sigma):
        return []
    text = (
        "Every dark count rate of this run, and the dark probability in its fit and P, includes "
        f"laser light that leaks round the shutters. Of {dark['dark_cps']:,.0f} counts a second, "
        f"only {with_sigma(quiet_cps, sigma_cps)} are not in step with the laser. A new run tells "
        "the two apart."
    )
    return [Notice("leak_in_dark_counts", text)]


def _in_windows(point: Point, sitting: int) -> Acquisition:
    data = point.data
    starts = data["window_starts"].tolist()
    delays = Delays(point.histograms, 1e-12 * data["bin_ps"], starts, data["window_bins"])
    at_least = np.array(point.at_least, float)
    return Acquisition(
        point.label, sitting, point.pulses, point.input_levels, at_least, data, delays
    )


def _with_tails(acquisitions: Sequence[Acquisition]) -> list[Acquisition]:
    extents = {}
    for level in {level for each in acquisitions for level in each.levels}:
        counts, width = pooled(acquisitions, level)
        extents[level] = tails(counts.astype(np.int64), 0, width)

    counted = []
    for each in acquisitions:
        delays = replace(each.tags, tails=[extents[level] for level in each.levels])
        each = replace(each, delays=delays)
        at_least = [_peak_count(each, row) for row in range(len(each.levels))]
        counted.append(replace(each, at_least=np.array(at_least, float)))
    return counted


def _peak_count(acquisition: Acquisition, row: int) -> int:
    """The tags in the window and the tails, less the background in the tails."""
    tags = acquisition.tags
    counts, (before, after) = tags.aligned(row), tags.tails[row]
    whole = counts[window_bins(len(counts), -before, before + tags.window_bins + after)].sum()
    # A background click beside the window makes a tag only if the laser made none.
    empty = acquisition.pulses - acquisition.at_least[row]
    return max(round(whole - acquisition.background[row] * (before + after) * empty), 0)
