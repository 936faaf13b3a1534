"""How well the counts fix the pulls that all samples share, by the Fisher information."""

from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.data import FitData
from labctl.inference.likelihood import quadratic
from labctl.inference.model import Mask
from labctl.inference.refit_model import class_slopes

# Added to each class's variance, so that one in which nothing is due has a finite weight.
_LEAST_VARIANCE = 0.1


class Posterior(NamedTuple):
    covariance: Array
    """[pull, pull]. It is the unit matrix if the counts say nothing of them."""
    slopes: Array
    """[free parameter, pull]: how far the detector's best values move with each pull."""
    fixed: Array
    """The covariance of the detector's free parameters, if these pulls were known."""


def posterior(
    data: FitData,
    parameters: Array,
    pulls: Array,
    free: Mask,
    *,
    samples: int | None = None,
    with_samples: bool = False,
) -> Posterior:
    """Of the nuisances' pulls, from the first so many `samples` or from all.

    `with_samples` puts the pulls of the samples' own μ before them.
    """
    chances, slopes, basis = class_slopes(data, parameters[None], pulls[None], free)
    pulses = data.pulses[..., None]
    weights = pulses**2 / (pulses * chances + _LEAST_VARIANCE)
    if samples is not None:
        weights[:, samples:] = 0
    if with_samples:
        slopes = _all_shared(data, slopes)
    found = quadratic(np.zeros(1), slopes, weights, 0 * weights, 0 * data.mu, basis)
    information, count = found.information[0], int(free.sum())
    own, coupling = np.split(information[:count], [count], axis=1)

    # No parameter of the detector is uncertain by more than 1.
    fixed = np.linalg.pinv(own + np.eye(count), 1e-14, hermitian=True)
    values, vectors = np.linalg.eigh(information[count:, count:] - coupling.T @ fixed @ coupling)
    covariance = vectors / (np.maximum(values, 0) + 1) @ vectors.T
    return Posterior(covariance, -fixed @ coupling, fixed)


def _all_shared(data: FitData, slopes: Array) -> Array:
    """Give each sample's pull a row of its own before the nuisances, and leave the last empty."""
    first_nuisance = -1 - (0 if data.nuisances is None else data.nuisances.shape[1])
    by_pull = slopes[:, :, -1:]
    rows = [
        slopes[:, :, :first_nuisance],
        by_pull * np.eye(data.mu.shape[1])[:, :, None],
        slopes[:, :, first_nuisance:-1],
        np.zeros_like(by_pull),
    ]
    return np.concatenate(rows, axis=2)
