"""Least squares for a matrix whose rows are probability distributions."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from labctl.detector import Array
from labctl.errors import MeasurementError

_MOST_STEPS = 100
_GAP = 1e-11
_RIDGE = 1e-13


def solve_on_simplex(curvature: Array, pull: Array) -> Array:
    """The X[k, m] ≥ 0 with Σ_k X = 1 that minimises Σ_k (X_k·curvature·X_k / 2 − pull_k·X_k).

    Mehrotra's interior-point method. Only the sums couple one k to another, so a step needs one
    small inverse for each k and none of the whole problem.
    """
    scale = float(np.abs(pull).max())
    curvature, pull = curvature / scale, pull / scale
    x, slack = np.full(pull.shape, 1 / len(pull)), np.full(pull.shape, 0.01)
    price = np.zeros(len(curvature))
    diagonal, inverses = np.arange(len(curvature)), np.empty((len(pull), *curvature.shape))
    for _ in range(_MOST_STEPS):
        if (x * slack).sum() < _GAP:  # how far the objective can be above its minimum
            return np.asarray(x / x.sum(axis=0))
        for k, barrier in enumerate(slack / x):
            block = curvature.copy()
            block[diagonal, diagonal] += barrier + _RIDGE
            inverses[k] = _inverse(block)
        system = inverses, _inverse(inverses.sum(axis=0)), x @ curvature - pull + price, x, slack
        dx, dslack, _ = _direction(*system, np.zeros_like(x))
        reach = min(_reach(x, dx), _reach(slack, dslack))
        gap, hoped = (x * slack).mean(), ((x + reach * dx) * (slack + reach * dslack)).mean()
        dx, dslack, dprice = _direction(*system, gap * (hoped / gap) ** 3 - dx * dslack)
        reach = 0.995 * min(_reach(x, dx), _reach(slack, dslack))
        x, slack, price = x + reach * dx, slack + reach * dslack, price + reach * dprice
    raise MeasurementError("The tomography did not settle. Raise --smoothing.")


def _direction(
    inverses: Array, coupling: Array, gradient: Array, x: Array, slack: Array, target: Array
) -> tuple[Array, Array, Array]:
    """Newton's step towards x·slack = target."""
    free = (inverses @ (target / x - gradient)[..., None])[..., 0]
    dprice = coupling @ (free.sum(axis=0) + x.sum(axis=0) - 1)
    dx = free - inverses @ dprice
    return dx, (target - slack * dx) / x - slack, dprice


def _reach(values: Array, change: Array) -> float:
    """How much of the change keeps the values positive."""
    return 1 / max(float((-change / values).max()), 1.0)


def _inverse(matrix: Array) -> Array:
    factor, failed = dpotrf(matrix.T, overwrite_a=True)
    if failed:
        raise MeasurementError("The counts leave the tomography undetermined. Raise --smoothing.")
    upper = dpotri(factor, overwrite_c=True)[0]
    whole: Array = upper + upper.T
    np.fill_diagonal(whole, upper.diagonal())
    return whole
