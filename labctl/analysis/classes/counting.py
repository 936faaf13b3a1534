"""From classes to the counts of a detector, and to its fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.analysis.classes.result import Classes
from labctl.analysis.fitting.fit import fit_counts
from labctl.errors import InputError
from labctl.inference.counts import Counts, Sample
from labctl.inference.evidence import Constraint, Evidence, Finding
from labctl.inference.overlaps import overlap_nuisances

# Judgements: a class is kept apart while its variance from the overlaps is at most so many times
# that from counting. The shares of pixels need the high classes; one efficiency does not.
_MOST_EXCESS = {"loss": 1.0, "pixels": 10.0}
_OVERLAPS = Finding("the counts are corrected for them")


def class_counts(
    classes: Classes,
    pulses: Sequence[int] | None = None,
    *,
    model: str = "pixels",
    pixels: int | None = None,
) -> Counts:
    """The counts, corrected for the confusion. Classes that overlap too much join the top one.

    `pulses` were sent in each light; without a class of empty pulses they must be given.
    """
    levels, size = classes.rule.levels, len(classes.tally.pulses)
    if levels[0] and pulses is None:
        raise InputError(
            "The empty pulses were not recorded, so their number is unknown. Give the laser "
            "pulses of each light with --pulses."
        )
    counted = classes.tally.pulses
    excess = (np.square(classes.tally.pulses_root).sum(axis=-1) / (counted + 1)).sum(axis=0)
    good = np.cumprod(excess < _MOST_EXCESS[model] * np.maximum((counted > 5).sum(axis=0), 1))
    kept = [n for n in levels[: max(good.sum() + 1, 2)] if pixels is None or n <= pixels]
    labels = classes.labels or [f"light {number + 1}" for number in range(size)]
    rows = _clicks(classes, sorted({0, *kept}), pulses)
    for row, label in zip(rows, labels, strict=True):
        if row[0] < 0:
            raise InputError(
                f"{label} has more detections than pulses ({row[1:].sum():,} > {row.sum():,}). "
                "Check the number of pulses, and --first."
            )
    samples = (
        Sample(mu, tuple(row.tolist()), tuple(sorted({0, *kept})), label=label)
        for mu, row, label in zip(classes.each_mu(), rows, labels, strict=True)
    )
    pixels = (pixels or levels[-1]) if model == "pixels" else None
    return Counts(tuple(samples), pixels, model=model)


def with_fit(classes: Classes, counts: Counts, **options: Any) -> Classes:
    """Fit `counts`, which are `class_counts` with what else is known of the detector.

    The errors of the peaks' shapes and of their overlaps are nuisances of that fit. `options` go to
    `fit_counts`.
    """
    # [class, level]: whether a class's pulses reach each level of the counts.
    reaches = np.array(classes.rule.levels)[:, None] >= counts.samples[0].levels[1:]
    roots = np.einsum("scj,cl->slj", classes.tally.pulses_root, reaches)
    at_least = np.array([np.cumsum(sample.clicks[::-1])[-2::-1] for sample in counts.samples])
    overlaps = Constraint(
        lambda fitted: _OVERLAPS,
        tuple(overlap_nuisances(counts.samples, at_least, roots)),
        id="class_overlap",
        title="overlap of the classes",
    )
    evidence = Evidence(tuple(sample.label for sample in counts.samples), (overlaps,))
    fit = fit_counts(replace(counts, evidence=evidence), **options)
    return replace(
        classes,
        fit=fit,
        confusion_efficiency_sigma=fit.health[0].total_sigma * fit.total_efficiency,
        warnings=tuple(dict.fromkeys((*classes.warnings, *fit.warnings))),
    )


def _clicks(classes: Classes, levels: Sequence[int], sent: Sequence[int] | None) -> Any:
    """[light, level], in whole numbers. A clipped trace is taller than any other."""
    into = np.searchsorted(levels, classes.rule.levels, side="right") - 1
    clicks = np.rint(classes.tally.pulses @ np.eye(len(levels))[into]).astype(np.int64)
    clicks[:, -1] += classes.clipped or 0
    if sent is not None:
        clicks[:, 0] = sent - clicks[:, 1:].sum(axis=1)
    return clicks
