"""What the user knows of the bench behind a counts table, which carries no such evidence."""

import math
from dataclasses import replace

from labctl.analysis.fitting.assumptions import assumptions
from labctl.effects import light_between_pulses, pulse_energy, windows
from labctl.effects.effect import Effect, known
from labctl.errors import InputError
from labctl.inference.counts import Counts, check_fraction
from labctl.inference.evidence import Constraint, Evidence, Finding
from labctl.inference.model import ideal_passing, padded_levels
from labctl.inference.nuisance import Nuisance

# A convention: `--g2 1.01` means 1.010 ± 0.002.
_KNOWN_TO = 0.2


def with_stated(
    counts: Counts, g2: float | None, light_between: float | None, tags_lost: float | None
) -> Counts:
    constraints = []
    if g2 is not None:
        if not 1 <= g2 <= 1.05:
            raise InputError(f"--g2 is the laser's, from 1 to 1.05 (22 % of noise), not {g2}.")
        variance = Nuisance(*_known(g2 - 1), variance=1.0)
        constraints.append(
            _stated(pulse_energy.EFFECT, f"g² = {g2:g}", variance, pulse_energy.SKEW)
        )
    if light_between is not None:
        lost = -math.log1p(-check_fraction("--light-between", light_between, 0.5))
        text, fainter = f"{100 * light_between:g} % of the power", Nuisance(*_known(lost), -1.0)
        constraints.append(_stated(light_between_pulses.EFFECT, text, fainter))
    if tags_lost is not None:
        check_fraction("--tags-lost", tags_lost, 0.1)
        levels = [sample.levels[1:] for sample in counts.samples]
        counted = ideal_passing(padded_levels(levels), max(map(max, levels)))
        text = f"{100 * tags_lost:g} % of the tags lost"
        constraints.append(
            _stated(windows.EFFECT, text, Nuisance(*_known(tags_lost), passing=-counted))
        )
    if not constraints:
        return counts
    if counts.evidence:
        raise InputError(
            "This run measured its own bench, so leave out the flags that describe it."
        )
    labels = tuple(sample.label for sample in counts.samples)
    assumes = assumptions([constraint.id for constraint in constraints])
    return replace(counts, evidence=Evidence(labels, tuple(constraints), assumes=assumes))


def _known(value: float) -> tuple[float, float]:
    """With its error, which a nuisance must have even if it is zero."""
    return value, max(_KNOWN_TO * value, 1e-9)


def _stated(effect: Effect, text: str, *nuisances: Nuisance) -> Constraint:
    finding = Finding(f"{text}, as stated", False, nuisances[0].value, nuisances[0].sigma)
    return effect.named(Constraint(known(finding), nuisances, measured=False))
