"""What every effect declares. docs/model.md prints these declarations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Finding
from labctl.inference.nuisance import Nuisance

# A convention. A run has a dozen effects, so a sound bench passes them all 99.9 % of the time.
FAULT_SIGMAS = 4.0
# A convention: a fault that moves no count by this part of itself is corrected, but not named.
NOTABLE = 5e-4


@dataclass(frozen=True)
class Allowance:
    """A figure that enters an error although the run did not measure it."""

    value: float
    meaning: str
    """Follows the value in a sentence, so it begins with the unit."""
    source: str
    """Begins with what it is: derived, a convention or a judgement."""


@dataclass(frozen=True)
class Effect:
    id: str
    """All matching is by this."""
    title: str
    stage: Literal["light", "readout"]
    """An effect of the readout holds for unknown light too."""
    cause: str
    estimator: str
    value: str
    """What `value` is in its row of the table of health."""
    allowances: tuple[Allowance, ...]
    estimate: Callable[[SweepData], Constraint | None]
    """Gives None only if the effect cannot occur on this bench."""

    def named(self, constraint: Constraint) -> Constraint:
        return replace(constraint, id=self.id, title=self.title)


def known(finding: Finding) -> Callable[[Sequence[Estimate]], Finding]:
    """Describes an effect on which the fit of the counts has nothing to add."""
    return lambda fitted: finding


def not_measured(reason: str, *nuisances: Nuisance, common: float = 0.0) -> Constraint:
    """An allowance, and a row that says so."""
    finding = Finding(f"not measured: {reason}")
    return Constraint(known(finding), nuisances, measured=False, common=common)


def stands_out(estimate: Estimate) -> bool:
    return abs(estimate.value) > FAULT_SIGMAS * estimate.sigma
