"""Whether the model describes the counts."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.detector import Array
from labctl.inference.likelihood import cell_deviance

# A convention: one sound fit in a thousand is rejected.
REJECT_BELOW = 1e-3

# Cochran's rule: a class with fewer counts due does not follow the χ² law.
_LEAST_EXPECTED = 5.0
# A sparse class this far off, 5 σ, is evidence, which pooling would hide.
_GROSS_DEVIANCE = 25.0


@dataclass(frozen=True)
class Goodness:
    """A χ² test. `p_value` is NaN if no degree of freedom is left."""

    deviance: float
    dof: int
    p_value: float

    @property
    def rejected(self) -> bool:
        return self.p_value < REJECT_BELOW

    @property
    def inflation(self) -> float:
        """The factor on the statistical errors: the Birge ratio if rejected, else 1."""
        return math.sqrt(self.deviance / self.dof) if self.rejected else 1.0


def chi_squared_test(deviance: float, dof: int) -> Goodness:
    from scipy.special import chdtrc

    return Goodness(deviance, max(dof, 0), float(chdtrc(dof, deviance)) if dof > 0 else math.nan)


def residuals(observed: Array, expected: Array) -> Array:
    """Deviance residuals: close to standard normal, even for a few counts."""
    return np.asarray(np.sign(observed - expected) * np.sqrt(cell_deviance(observed, expected)))


def pooled_deviance(observed: Array, expected: Array, pulls: Array) -> tuple[float, int]:
    """The deviance of counts[sample, class] with sparse classes pooled, and the free classes."""
    gross = cell_deviance(observed, expected) > _GROSS_DEVIANCE
    remaining = expected[:, ::-1].cumsum(axis=-1)[:, ::-1]
    pools = np.zeros(observed.shape, np.intp)
    filled = expected[:, 0].copy()
    for k in range(1, observed.shape[1]):
        opens = (filled >= _LEAST_EXPECTED) & (remaining[:, k] >= _LEAST_EXPECTED)
        opens |= gross[:, k] | gross[:, k - 1] & (remaining[:, k] >= _LEAST_EXPECTED)
        pools[:, k] = pools[:, k - 1] + opens
        filled = np.where(opens, 0, filled) + expected[:, k]
    index = (pools + observed.shape[1] * np.arange(len(observed))[:, None]).ravel()
    seen, due = (np.bincount(index, cells.ravel()).astype(float) for cells in (observed, expected))
    # Williams' correction. The excess is small in one class, but adds up over a long table.
    bias = 1 + 1 / (6 * np.maximum(due, _LEAST_EXPECTED) - 6)
    deviance = (cell_deviance(seen, due) / bias).sum() + pulls @ pulls
    return float(deviance), int(pools[:, -1].sum())
