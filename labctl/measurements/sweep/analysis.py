"""A sweep's clicks, and their fit."""

import math
from collections.abc import Sequence
from dataclasses import replace

from labctl.analysis.fitting.fit import Fit, fit_counts
from labctl.effects.table import evidence_of
from labctl.errors import InputError
from labctl.inference.counts import Counts, Sample
from labctl.measurements.findings import Findings
from labctl.readouts.kinds import readout_of
from labctl.results import Notice, Table
from labctl.runs.record import Record
from labctl.runs.run import Run

_SHOWN_POINTS = 40  # about a screen


def of_run(run: Run, found: Findings) -> Fit | None:
    if all(point.mu is None for point in run.points):
        return None
    return fit_counts(counts_of(run), replicas=found.replicas)


def counts_of(run: Run) -> Counts:
    """The sweep's clicks, counted afresh from the raw histograms."""
    if not run.points:
        why = [w.message for w in run.warnings if w.code in ("not_fitted", "partial")]
        raise InputError(" ".join([f"{run.path} holds no point of a sweep.", *why]))
    commons = [budget.common for point in run.points if (budget := point.budget)]
    dark = run.records.get("thresholds/dark")
    samples = tuple(point.sample() for point in run.points)
    model = run.settings["detector"].get("model", "pixels")
    counts = Counts(
        samples,
        pixels=run.settings["detector"]["pixels"] if model == "pixels" else None,
        dark_probability=dark["dark_probability"] if dark else 0.0,
        mu_uncertainty=max(commons, default=None),
        name=run.name,
        model=model,
        warnings=(*run.warnings, *(_dark_doubts(dark, samples) if dark else ())),
    )
    if not run.instruments:  # imported, so nothing is known of its bench
        return counts
    sweep = readout_of(run.settings).classify(run)
    evidence = evidence_of(sweep)
    unstored = [each.common for each in evidence.constraints if not each.in_stored_mu]
    return replace(
        counts,
        samples=sweep.samples[: len(sweep.points)],
        mu_uncertainty=math.hypot(counts.mu_uncertainty or 0.0, *unstored),
        warnings=(*counts.warnings, *sweep.warnings),
        evidence=evidence,
    )


def point_table(run: Run) -> Table:
    points: Sequence[Sample] = [point.sample() for point in run.points]
    if run.below("readout") and (sorting := readout_of(run.settings).classify(run).sorting):
        points = sorting.samples
    edges = sorted({level for point in points for level in point.levels})
    rows = []
    for point in points[:_SHOWN_POINTS]:
        cells = dict.fromkeys(edges, "")
        ends = [*point.levels[1:], edges[-1] + 1]
        for low, end, count in zip(point.levels, ends, point.clicks, strict=True):
            cells[low] = f"{count:,}" + f" ({low} to {end - 1})" * (end > low + 1)
        mu = "-" if point.mu is None else f"{point.mu:.5g}"
        rows.append((point.label.removeprefix("point "), mu, *cells.values()))
    detector = run.settings["detector"]
    open_top = detector.get("model") == "loss" or edges[-1] < (detector["pixels"] or 0)
    heads = [f"{n} click{'s' * (n != 1)}" for n in edges]
    heads[-1] += " or more" * open_top
    note = f"The first {_SHOWN_POINTS} of {len(points)}; --json gives all."
    note = note if len(points) > _SHOWN_POINTS else ""
    return Table("Pulses by number of clicks", ("point", "measured μ", *heads), rows, note)


def _dark_doubts(dark: Record, samples: Sequence[Sample]) -> list[Notice]:
    """The fit takes the dark probability as exact, which holds only if it was counted for long."""
    sigma = dark["dark_probability"] / math.sqrt(max(dark["dark_counts"], 1))
    for sample in samples:
        clicked = max(sample.pulses - sample.clicks[0], 1)
        error = math.hypot(math.sqrt(clicked), clicked * (sample.mu_scatter or 0)) / sample.pulses
        if sample.levels[1] == 1 and sigma > error / 2:
            text = (
                f"The dark counts are too roughly known for {sample.label}, so the errors are too "
                "small. Raise thresholds.dark_seconds, or μ."
            )
            return [Notice("dark_count_too_short", text)]
    return []
