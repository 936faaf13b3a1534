"""What each nuisance did to the results, and the error that it leaves on them."""

from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.best_fit import BestFit
from labctl.inference.data import FitData
from labctl.inference.model import PIXELS
from labctl.inference.posterior import posterior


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
    found = posterior(data, parameters, best.pulls, best.free, samples=samples)
    efficiencies = parameters[PIXELS]
    total, pixels = efficiencies.sum(), len(efficiencies)
    results = np.zeros((pixels + 1, len(found.fixed)))
    results[0, :pixels] = 1 / total
    results[1:, :pixels] = (np.eye(pixels) - efficiencies[:, None] / total) / total
    fixed_variance = np.abs(np.diag(results @ found.fixed @ results.T))
    return Response(results @ found.slopes, fixed_variance, found.covariance)
