"""A number that describes the bench and not the detector, and how it acts in the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.detector import Array

Rows = Sequence[int] | Array


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The parameter θ, known as `value` ± `sigma` before the counts are fitted.

    The other fields say what θ = 1 does, and most are zero. The model is linear in each of them.
    """

    value: float
    sigma: float
    log_mu: Array | float = 0.0
    """[sample]: added to the logarithm of μ."""
    leaked: float = 0.0
    """Detected photons that are added to every pulse."""
    variance: float = 0.0
    """Added to the relative variance of the pulse energy, which is g² − 1."""
    skew: float = 0.0
    """Added to the third moment of the pulse energy, over the square of its variance."""
    crowding: Array | float = 0.0
    """[sample]: a pixel's efficiency falls by this times its share."""
    passing: Array | None = None
    """[sample, clicks, level]: added to the chance that a pulse of so many clicks is counted at
    that level. The last row stands for all pulses of more clicks."""
    of_unfolding: bool = False
    """Whether it is the error of counts that were corrected for the overlap of their classes."""

    @property
    def changes_only_mu(self) -> bool:
        return bool(np.any(self.log_mu) or self.leaked)

    def of_samples(self, rows: Rows) -> "Nuisance":
        arrays = {name: field[rows] for name, field in vars(self).items() if np.ndim(field)}
        return replace(self, **arrays)
