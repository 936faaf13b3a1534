"""What each nuisance did to the results, and the error that it leaves on them."""

from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.best_fit import BestFit
from labctl.inference.data import FitData
from labctl.inference.likelihood import quadratic
from labctl.inference.model import PIXELS
from labctl.inference.refit_model import class_slopes

# Added to each class's variance, so that one in which nothing is due has a finite weight.
_LEAST_VARIANCE = 0.1


class Response(NamedTuple):
    """The results are the logarithm of the total efficiency, and then each share."""

    slopes: Array
    """[result, nuisance]: how far a result moves if a nuisance is moved by its prior σ."""
    fixed_variance: Array
    """[result]: what would be left if every nuisance were known."""
    covariance: Array
    """[nuisance, nuisance]: of their pulls, after the fit."""

    def variances(self) -> Array:
        """[result, nuisance]: each one's part of a result's variance.

        Nuisances that the counts confuse with each other share their part evenly. That is what
        the symmetric square root of their correlation does.
        """
        spreads = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(spreads, spreads))
        root = (vectors * np.sqrt(np.abs(values))) @ vectors.T
        return np.asarray(((self.slopes * spreads) @ root) ** 2)


def response(data: FitData, best: BestFit, samples: int | None = None) -> Response:
    """From the Fisher information of the first so many `samples`, or of all."""
    parameters = best.resolution.fanned
    chances, slopes, basis = class_slopes(data, parameters[None], best.pulls[None], best.free)
    pulses = data.pulses[..., None]
    weights = pulses**2 / (pulses * chances + _LEAST_VARIANCE)
    if samples is not None:
        weights[:, samples:] = 0
    information = quadratic(np.zeros(1), slopes, weights, 0 * weights, 0 * data.mu, basis)
    free = int(best.free.sum())
    own, coupling = np.split(information.information[0, :free], [free], axis=1)
    shared = information.information[0, free:, free:]

    # No parameter of the detector is uncertain by more than 1.
    fixed = np.linalg.pinv(own + np.eye(free), 1e-14, hermitian=True)
    values, vectors = np.linalg.eigh(shared - coupling.T @ fixed @ coupling)
    covariance = vectors / (np.maximum(values, 0) + 1) @ vectors.T

    efficiencies = parameters[PIXELS]
    total, pixels = efficiencies.sum(), len(efficiencies)
    results = np.zeros((pixels + 1, free))
    results[0, :pixels] = 1 / total
    results[1:, :pixels] = (np.eye(pixels) - efficiencies[:, None] / total) / total
    fixed_variance = np.abs(np.diag(results @ fixed @ results.T))
    return Response(-results @ fixed @ coupling, fixed_variance, covariance)
