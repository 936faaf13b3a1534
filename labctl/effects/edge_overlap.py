"""Overlap of the peaks into which an edge readout sorts its clicks."""

import numpy as np

from labctl.effects.effect import Allowance, Effect, known
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Finding
from labctl.inference.model import ideal_passing, padded_levels
from labctl.inference.nuisance import Nuisance
from labctl.inference.overlaps import overlap_nuisances

SHAPE = Allowance(
    0.05,
    "of the pulses that cross a cut",
    "a judgement: the peaks' assumed shape is not quite the real one",
)
POOR_SHAPE = Allowance(
    0.3,
    "of them, anew in each light, if the peaks fit poorly",
    "a judgement: then their tails are hardly known",
)
_BACKGROUND = Allowance(
    0.3,
    "of the background clicks in the window",
    "a judgement: one that comes first may still change its pulse's class",
)


def estimate(sweep: SweepData) -> Constraint | None:
    if (sorting := sweep.sorting) is None:
        return None
    classes, checks = len(sorting.confusion), len(sweep.samples) - len(sweep.points)
    nuisances = overlap_nuisances(sorting.samples, sorting.at_least, sorting.roots, checks)
    if sweep.has_delays:
        nuisances.append(_background(sweep, classes, checks))

    misread = float(1 - np.diag(sorting.confusion).min())
    text = f"{classes} classes; up to {100 * misread:.2g} % of one falls in another"
    if sorting.poor_fit:
        text += "; poor fit"
    finding = Finding(text, sizes={"most_misread": misread})
    return Constraint(known(finding), tuple(nuisances))


def _background(sweep: SweepData, classes: int, checks: int) -> Nuisance:
    """The model adds a background click to the photons of its pulse, and an edge does not."""
    background = [point.background[0] * point.tags.window_bins for point in sweep.points]
    ideal = ideal_passing(padded_levels([range(1, classes + 1)]), classes + 1)
    just_above = np.diff(ideal, axis=1, prepend=0)
    just_above[..., 0] = 0  # alone it is a click like any other
    lowered = -np.pad(background, (0, checks))[:, None, None] * just_above
    return Nuisance(1.0, _BACKGROUND.value, passing=lowered)


EFFECT = Effect(
    id="edge_overlap",
    title="overlap of the edge's peaks",
    stage="readout",
    cause="The delays of neighbouring photon numbers overlap. Only the edge readout has this.",
    estimator="The delays of all points are fitted as one ladder of peaks, and the counts between "
    "the cuts are corrected for the net flow over each. That fit's errors are nuisances.",
    value="None. `sizes` has the largest part of a class that falls in another.",
    allowances=(SHAPE, POOR_SHAPE, _BACKGROUND),
    estimate=estimate,
)
