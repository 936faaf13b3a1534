"""What is known of a bench before its counts are fitted: a constraint for each of its effects."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from labctl.detector import Array
from labctl.inference.nuisance import Nuisance
from labctl.inference.sample import Sample


class Estimate(NamedTuple):
    value: float
    sigma: float


@dataclass(frozen=True)
class Finding:
    """What an effect's row in the table of health says, once the counts are fitted."""

    text: str
    present: bool = False
    """Whether the bench has this fault, at a size that matters."""
    value: float = math.nan
    sigma: float = math.nan
    warning: str = ""
    """For a fault that cannot be corrected."""
    sizes: Mapping[str, float] = field(default_factory=dict)
    """Further figures of the text, for programs."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """What a run's checks say of one effect.

    Whatever differs from sample to sample, or from class to class, is a nuisance of the fit. An
    effect that multiplies every μ alike scales the efficiencies and nothing else, so it needs
    none: `log_mu` and `common` describe it.
    """

    describe: Callable[[Sequence[Estimate]], Finding]
    """Takes the nuisances as fitted."""
    nuisances: tuple[Nuisance, ...] = ()
    measured: bool = True
    """False if only an allowance stands for it."""
    log_mu: float = 0.0
    """The correction to the logarithm of every μ."""
    in_stored_mu: bool = False
    """Whether that correction was made when μ was measured, with `common` in the stored budget."""
    common: float = 0.0
    """The relative error that it leaves on every μ alike."""
    id: str = ""
    title: str = ""
    widened: float = 1.0
    """The factor on its nuisances' errors, if the counts contradicted them."""

    def wider(self, factor: float) -> "Constraint":
        nuisances = tuple(replace(each, sigma=factor * each.sigma) for each in self.nuisances)
        return replace(self, nuisances=nuisances, widened=factor * self.widened)


@dataclass(frozen=True, eq=False)
class Evidence:
    labels: tuple[str, ...]
    """Of the samples that the nuisances' arrays are for. Those of `samples` come last."""
    constraints: tuple[Constraint, ...]
    samples: tuple[Sample, ...] = ()
    """Taken only to check the bench."""
    confusion: Array | None = None
    """[class, clicks], in faint light."""
    assumes: str = ""
    """What the errors take for granted."""

    @property
    def nuisances(self) -> list[Nuisance]:
        return [nuisance for constraint in self.constraints for nuisance in constraint.nuisances]

    @property
    def log_mu(self) -> float:
        """The corrections of pure scale that the stored μ lacks."""
        return sum(c.log_mu for c in self.constraints if not c.in_stored_mu)

    def places(self) -> list[slice]:
        """Where each constraint's own lie among `nuisances`."""
        places, start = [], 0
        for constraint in self.constraints:
            places.append(slice(start, start + len(constraint.nuisances)))
            start += len(constraint.nuisances)
        return places

    def with_nuisances(self, nuisances: Sequence[Nuisance]) -> "Evidence":
        """One in the place of each of today's."""
        constraints = (
            replace(constraint, nuisances=tuple(nuisances[place]))
            for constraint, place in zip(self.constraints, self.places(), strict=True)
        )
        return replace(self, constraints=tuple(constraints))

    def about(self, samples: Sequence[Sample]) -> "Evidence | None":
        """For some of the samples, followed by the checks' own. None if these are others."""
        labels = tuple(sample.label for sample in (*samples, *self.samples))
        if labels == self.labels:
            return self
        if not set(labels) <= set(self.labels):
            return None
        rows = [self.labels.index(label) for label in labels]
        chosen = self.with_nuisances([nuisance.of_samples(rows) for nuisance in self.nuisances])
        return replace(chosen, labels=labels)
