"""The table of effects. Every run that labctl measured goes through all of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.effects import (
    attenuator_interaction,
    dead_time,
    drift,
    edge_overlap,
    late_light,
    leak,
    light_between_pulses,
    meter_ranges,
    polarisation_loss,
    pulse_energy,
    pulse_heights,
    windows,
)
from labctl.effects.effect import Effect
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Evidence
from labctl.inference.model import ideal_passing, padded_levels
from labctl.inference.nuisance import Nuisance

EFFECTS = (
    light_between_pulses.EFFECT,
    late_light.EFFECT,
    meter_ranges.EFFECT,
    attenuator_interaction.EFFECT,
    leak.EFFECT,
    polarisation_loss.EFFECT,
    drift.EFFECT,
    pulse_energy.EFFECT,
    pulse_heights.EFFECT,
    windows.EFFECT,
    dead_time.EFFECT,
    edge_overlap.EFFECT,
)

_ASSUMES = "The result is that of the run's start."


def evidence_of(sweep: SweepData) -> Evidence:
    return replace(_gathered(sweep, EFFECTS), assumes=_ASSUMES)


def readout_evidence(acquired: SweepData) -> Evidence:
    """What the readout did to these pulses, which need not be the laser's."""
    return _gathered(acquired, [effect for effect in EFFECTS if effect.stage == "readout"])


def _gathered(sweep: SweepData, effects: Sequence[Effect]) -> Evidence:
    constraints = []
    for effect in effects:
        if constraint := effect.estimate(sweep):
            constraints.append(effect.named(constraint))
    labels = tuple(sample.label for sample in sweep.samples)
    checks = sweep.samples[len(sweep.points) :]
    evidence = Evidence(labels, tuple(constraints), checks, sweep.confusion)
    if sweep.sorting is None:
        return evidence
    classes = len(sweep.sorting.confusion)
    return evidence.with_nuisances([_on_classes(each, classes) for each in evidence.nuisances])


def _on_classes(nuisance: Nuisance, classes: int) -> Nuisance:
    """Where one threshold's clicks are sorted further, a lost pulse is lost at all its levels."""
    if nuisance.passing is None:
        return nuisance
    ideal = ideal_passing(padded_levels([range(1, classes + 1)]), classes + 1)
    clicks = np.minimum(np.arange(classes + 2), nuisance.passing.shape[1] - 1)
    return replace(nuisance, passing=nuisance.passing[:, clicks] * ideal)
