"""From classes to the counts of a detector, and to its fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.analysis.classes.result import Classes
from labctl.analysis.fitting.fit import fit_counts
from labctl.detector import Array
from labctl.errors import InputError
from labctl.inference.counts import Counts, Sample
from labctl.results import Notice

# The variance from overlaps over that from counting, which is all that the fit knows of. The
# shares of pixels need the high classes; one efficiency does not.
_MOST_EXCESS = {"loss": 1.0, "pixels": 10.0}
_FIGURES = ("total_efficiency", "efficiencies", "shares", "sum_squared_shares", "p_matrix")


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
    rows = _clicks(classes, classes.tally.pulses, sorted({0, *kept}), pulses)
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

    The counts are then redrawn within the errors of the peaks' shapes and of their overlaps, and
    the spread of those fits is added to each error. `options` go to `fit_counts`.
    """
    fit, tally = fit_counts(counts, **options), classes.tally
    quick: dict[str, Any] = options | {"replicas": 0}
    rng, refits = np.random.default_rng(fit.seed), []
    for _ in range(30 if fit.pixels <= 8 else 10):  # a fit of many pixels takes a second
        moved = tally.pulses + tally.pulses_root @ rng.standard_normal(tally.pulses_root.shape[-1])
        sent = [sample.pulses for sample in counts.samples]
        rows = _clicks(classes, np.maximum(moved, 0), counts.samples[0].levels, sent).clip(0)
        samples = (replace(s, clicks=tuple(r)) for s, r in zip(counts.samples, rows, strict=True))
        redrawn = replace(counts, samples=tuple(samples))
        refits.append(fit_counts(redrawn, **quick))
    added = {name: np.std([getattr(f, name) for f in refits], axis=0, ddof=1) for name in _FIGURES}
    added["total_efficiency_statistical"] = added["total_efficiency"]
    sigmas = {f"{k}_sigma": np.hypot(getattr(fit, f"{k}_sigma"), v) for k, v in added.items()}
    test, notices = fit.goodness, list(fit.warnings)
    from_overlaps = np.mean([refit.goodness.deviance for refit in refits]) - test.deviance
    if test.rejected and test.deviance < 3 * from_overlaps:
        message = (
            f"The errors of the classes' overlaps alone add about {from_overlaps:,.0f} to the "
            f"deviance of {test.deviance:,.0f}, so the model may be right after all."
        )
        notices.append(Notice("overlaps_explain_misfit", message))
    return replace(
        classes,
        fit=replace(fit, **sigmas),
        confusion_efficiency_sigma=float(added["total_efficiency"]),
        warnings=tuple(dict.fromkeys((*classes.warnings, *notices))),
    )


def _clicks(
    classes: Classes, pulses: Array, levels: Sequence[int], sent: Sequence[int] | None
) -> Any:
    """[light, level], in whole numbers. A clipped trace is taller than any other."""
    into = np.searchsorted(levels, classes.rule.levels, side="right") - 1
    clicks = np.rint(pulses @ np.eye(len(levels))[into]).astype(np.int64)
    clicks[:, -1] += classes.clipped or 0
    if sent is not None:
        clicks[:, 0] = sent - clicks[:, 1:].sum(axis=1)
    return clicks
