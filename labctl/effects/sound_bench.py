"""What the checks of a bench without faults still allow, for a plan that has no run to go by."""

import numpy as np

from labctl.analysis.planning.plan_faults import Faults
from labctl.effects import pulse_energy, windows
from labctl.inference.model import ideal_passing, padded_levels
from labctl.inference.nuisance import Nuisance

# Higher classes are too rare for so small a loss to show.
_MOST_LEVELS = 16


def sound_bench(thresholds: int) -> Faults:
    count = min(thresholds, _MOST_LEVELS)
    (counted,) = ideal_passing(padded_levels([range(1, count + 1)]), count)
    losses = []
    for own_level in np.eye(count):
        in_any_light = np.array([-counted * own_level, np.zeros_like(counted)])
        losses.append(Nuisance(0.0, windows.LEAST_LOSS.value, passing=in_any_light))
    titles = (*[windows.EFFECT.title] * count, pulse_energy.EFFECT.title)
    return Faults(titles, (*losses, pulse_energy.VARIANCE), measured=False)
