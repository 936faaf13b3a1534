"""Tags of the laser's pulses that are not counted, as when they fall outside their window."""

import math
from collections.abc import Sequence

import numpy as np

from labctl.detector import Array
from labctl.effects.acquisition import pooled
from labctl.effects.effect import NOTABLE, Allowance, Effect, stands_out
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Finding
from labctl.inference.nuisance import Nuisance
from labctl.results import with_sigma

_HIDDEN = Allowance(
    0.5,
    "of a tail that the background hides",
    "a judgement: it is taken from another input, whose pulses are not the same",
)
_COUNTED = Allowance(
    0.05, "of a tail that is counted in", "a judgement: its end is lost in the background"
)
LEAST_LOSS = Allowance(
    3e-5,
    "of each input's tags, in any case",
    "a judgement, which no hardware has confirmed",
)
# A smaller peak has too few tags to show a tail of 0.01 %.
_LEAST_PEAK = 1e4
# Less than this is not worth a figure in the text.
_LEAST_SHOWN = 1e-5


def estimate(sweep: SweepData) -> Constraint:
    """A tail that one input's background hides is taken to be like that on the other inputs."""
    extents: dict[int, tuple[int, int]] = {}
    for each in sweep.fitted:
        extents |= zip(each.levels, each.delays.tails if each.delays else (), strict=False)
    tails = {level: _tails(sweep, level, *extent) for level, extent in extents.items()}

    nuisances, missed = [], 0.0
    levels = list(dict.fromkeys(level for each in sweep.fitted for level in each.levels))
    for level in levels:
        before, after = extents.get(level, (0, 0))
        further = (early[before:].sum() + late[after:].sum() for early, late in tails.values())
        hidden = max(further, default=0.0)
        counted = sum(side.sum() for side in tails.get(level, ()))
        sigma = math.hypot(_HIDDEN.value * hidden, _COUNTED.value * counted, LEAST_LOSS.value)
        lost = -sweep.ideal * (sweep.levels == level)[:, None]
        nuisances.append(Nuisance(hidden, sigma, passing=lost))
        missed = max(missed, counted + hidden)

    def describe(fitted: Sequence[Estimate]) -> Finding:
        clearest = int(np.argmax([each.value / each.sigma for each in fitted]))
        level, lost = levels[clearest], fitted[clearest]
        if stands_out(lost) and lost.value > 2 * missed:  # more than any tail accounts for
            percent = with_sigma(100 * lost.value, 100 * lost.sigma, "%")
            return Finding(f"the input for ≥{level} clicks loses {percent}", True, *lost)
        if not sweep.has_delays:
            return Finding("not measured: this readout does not time its clicks")
        text = "hold their peaks"
        if missed > _LEAST_SHOWN:
            text = f"up to {100 * missed:.2g} % of a peak lies outside"
        return Finding(text, missed > NOTABLE, missed, max(each.sigma for each in fitted))

    return Constraint(describe, tuple(nuisances), measured=sweep.has_delays)


def _tails(sweep: SweepData, level: int, before: int, after: int) -> tuple[Array, Array]:
    """The part of a peak in each bin before its window and after it, counted outwards."""
    counts, width = pooled(sweep.fitted, level)
    having = [each for each in sweep.fitted if level in each.levels]
    counts -= sum(each.background[each.levels.index(level)] * each.pulses for each in having)
    inside = counts[:width].sum()
    if inside <= _LEAST_PEAK:
        return counts[:0], counts[:0]
    return counts[::-1][:before] / inside, counts[width:][:after] / inside


EFFECT = Effect(
    id="windows",
    title="windows",
    stage="readout",
    cause="A timing peak has a tail beyond its window, or an input loses tags.",
    estimator="A peak's own tail is counted in, as far as it stands above the background. What "
    "lies further out on another input is taken to be lost on this one too.",
    value="The largest part of a peak that lies outside its window.",
    allowances=(_HIDDEN, _COUNTED, LEAST_LOSS),
    estimate=estimate,
)
