"""Whether the counts agree with what the checks and the allowances said beforehand.

The χ² of a fit has two independent parts. One is of the counts, in the combinations that no
pull can move. The other is of the pulls, in the directions that the counts fix well. An
allowance that is generous, as it should be, leaves the second far below its degrees of freedom, and
would blunt a test of the sum. So each part is tested alone.
"""

from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.data import FitData
from labctl.inference.model import Mask
from labctl.inference.posterior import posterior

# A direction belongs to the counts if they leave it more than this part of its prior variance. Its
# χ² is then 1 on average if the allowance is right, and no less than this if that is far too wide.
_HARDLY_FIXED = 0.8
# The work grows as the cube of the samples. With more, the counts outweigh the allowances anyway.
_MOST_SAMPLES = 200
# The factors by which a constraint's errors may be widened.
_WIDENINGS = np.geomspace(1.5, 1e5, 50)


class Tension(NamedTuple):
    chi_squared: float
    dof: int


class Contradiction(NamedTuple):
    factor: float
    """By which the constraint's errors would have to be wider."""
    evidence: float
    """−2 ln of the odds against its errors as they are."""
    explained: float
    """The fall in the fit's χ² with the wider ones."""


def tension(data: FitData, parameters: Array, pulls: Array, free: Mask) -> Tension:
    """The pulls' part of the χ². The scatter of μ is stated in the bench file, so it counts too."""
    if data.nuisances is None or data.mu.shape[1] > _MOST_SAMPLES:
        return Tension(0.0, 0)
    if data.unfolded:  # tested alone, such counts had 1 sound edge run in 10 rejected
        return Tension(0.0, 0)
    covariance = posterior(data, parameters, pulls, free, with_samples=True).covariance
    variances, directions = np.linalg.eigh(covariance)
    fitted = pulls @ directions
    fixed = variances < _HARDLY_FIXED
    # A fitted pull scatters by what the counts take from its variance of 1.
    return Tension(float(np.sum(fitted[fixed] ** 2 / (1 - variances[fixed]))), int(fixed.sum()))


def contradiction(covariance: Array, pulls: Array) -> Contradiction:
    """For one constraint's pulls and their covariance after the fit.

    The factor is that which makes the counts most likely, whatever the nuisances' values are.
    """
    variances, directions = np.linalg.eigh(covariance)
    precision = 1 / np.clip(variances, 1e-15, 1)
    score = precision * (pulls @ directions)
    wider = precision - 1 + _WIDENINGS[:, None] ** -2
    explained = np.sum(score**2 / wider - score**2 / precision, axis=1)
    # A wider prior spreads its probability over more values.
    dilution = np.sum(np.log(wider / precision * _WIDENINGS[:, None] ** 2), axis=1)
    best = int(np.argmax(explained - dilution))
    evidence = explained[best] - dilution[best]
    return Contradiction(float(_WIDENINGS[best]), float(evidence), float(explained[best]))
