"""A spectrum of pulses as a sum of peaks, one for each number of clicks or photons.

The peaks have the same shapes in every light, and only their weights change. A cell is any
stretch of values: a histogram's bin, or all that lies above a threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls
from scipy.special import log_ndtr, ndtr, owens_t

from labctl.detector import Array


@dataclass(frozen=True, eq=False)
class Peaks:
    """Gaussians, in ascending order. Each array has an entry for each peak."""

    centres: Array
    widths: Array
    tails: Array | None = None
    """The mean of an exponential that is added to the value: negative for a tail downwards."""
    low: Array | None = None
    """The part of the pulses that come out low, evenly down to the peak before, or to zero."""
    slants: Array | None = None
    """The α of skew-normal peaks, whose tails are shorter. Not with `tails`."""

    def above(self, values: Array) -> Array:
        """[value, peak]: the chance that a pulse lies above each value."""
        z = (self.centres - np.asarray(values, float)[:, None]) / self.widths
        chance = ndtr(z)
        if self.slants is not None:
            chance = chance + 2 * owens_t(z, self.slants)
        if self.tails is not None:
            sign = np.where(self.tails < 0, -1.0, 1.0)
            rate = self.widths / np.maximum(np.abs(self.tails), 1e-4 * self.widths)
            chance = chance + sign * np.exp(
                rate * (rate / 2 + sign * z) + log_ndtr(-sign * z - rate)
            )
        if self.low is not None:
            step = np.diff(self.centres, prepend=0) / self.widths
            chance = chance + self.low * ((_ramp(z) - _ramp(z - step)) / step - chance)
        return np.asarray(chance)

    def confusion(self, cuts: Array) -> Array:
        """[assigned, true], with one class more than there are cuts."""
        return np.asarray(-np.diff(self.above(cuts), axis=0, prepend=1, append=0))


@dataclass(frozen=True, eq=False)
class SpectrumFit:
    parameters: Array
    root: Array
    """root @ root.T is the parameters' covariance, whatever the weights are."""
    weights: Array
    """[light, peak]"""
    expected: Array
    residuals: Array
    """Of each cell, in its standard deviations."""
    dof: int

    @property
    def misfit(self) -> float:
        """χ² for each degree of freedom."""
        return float(self.residuals @ self.residuals) / max(self.dof, 1)


def fit_spectrum(
    observed: Array,
    sigma: Array,
    light: NDArray[np.intp],
    design: Callable[[Array], Array],
    start: Array,
    doubts: Callable[[Array], Array],
    steps: int = 40,
    slopes: Callable[[Array, Array], tuple[Array, Array]] | None = None,
    tolerance: float = 1e-5,
) -> SpectrumFit:
    """Fit the peaks' shapes to the cells of all lights together, which are numbered from 0.

    `design(parameters)` is [cell, peak]: what a peak of weight 1 puts in each cell. `doubts` gives
    the parameters' distances from what is expected of them, in standard deviations, and must hold
    every one. The weights enter linearly, so each step solves for them; none is negative.
    For counts, fit again with `sigma` from `expected`: that is the Poisson likelihood.

    With many parameters, give `slopes(parameters, weights)`: the derivatives of the expected cells
    at fixed weights, [cell, parameter], and those of the doubts.
    """
    lights = [np.flatnonzero(light == number) for number in range(light.max() + 1)]

    @lru_cache(maxsize=1)
    def solved_at(parameters: bytes) -> tuple[Array, Array, Array]:
        matrix = np.nan_to_num(design(np.frombuffer(parameters).copy()))
        weights = np.array([best_weights(matrix[c], observed[c], sigma[c]) for c in lights])
        return matrix, weights, np.einsum("cp,cp->c", matrix, weights[light])

    def residuals(parameters: Array) -> Array:
        expected = solved_at(parameters.tobytes())[2]
        return np.append((observed - expected) / sigma, doubts(parameters))

    def jacobian(parameters: Array) -> Array:
        """Kaufman's form: the slopes, less what the weights would take up."""
        assert slopes
        matrix, weights, _ = solved_at(parameters.tobytes())
        moved, doubted = slopes(parameters, weights)
        moved = moved / sigma[:, None]
        for cells, used in zip(lights, weights > 0, strict=True):
            basis = np.linalg.qr(matrix[cells][:, used] / sigma[cells, None])[0]
            moved[cells] -= basis @ (basis.T @ moved[cells])
        return np.vstack([-moved, doubted])

    best = least_squares(
        residuals,
        np.asarray(start, float),
        jacobian if slopes else "2-point",
        x_scale="jac",
        max_nfev=steps,
        ftol=tolerance,
    )
    _, weights, expected = solved_at(best.x.tobytes())
    _, strengths, directions = np.linalg.svd(best.jac, full_matrices=False)
    root = directions.T / np.maximum(strengths, 1e-12 * strengths[0])
    dof = len(observed) - len(start) - int(np.count_nonzero(weights))
    return SpectrumFit(best.x, root, weights, expected, (observed - expected) / sigma, dof)


def best_weights(matrix: Array, observed: Array, sigma: Array) -> Array:
    """The weights, none negative, with which the peaks in `matrix` best fit one light."""
    scaled = matrix / sigma[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    norms[norms < 1e-9] = np.inf  # a peak that lies outside all cells gets no weight
    return np.asarray(nnls(scaled / norms, observed / sigma, maxiter=100 * len(norms))[0] / norms)


def _ramp(z: Array) -> Array:
    """The integral of the normal distribution function."""
    return np.asarray(z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
