"""The likelihood of the counts, and the equations for a step towards its maximum.

−2 ln L is the multinomial deviance of every sample, plus the square of every pull. A pull is how
many σ a sample's true μ, or a nuisance, lies from its expected value. The samples' pulls come
first, and those of the nuisances, which all samples share, follow.
"""

from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.data import FitData
from labctl.inference.model import Mask
from labctl.inference.refit_model import class_slopes

# Only keeps a logarithm finite.
_LEAST_COUNT = 1e-100


class Quadratic(NamedTuple):
    """A cost, and the Gauss–Newton equations for lowering it, with the pulls eliminated."""

    cost: Array
    score: Array
    information: Array
    pull_step: Array
    """The pulls' best step if the parameters stay."""
    pull_response: Array
    """[batch, sample, parameter]: how much less they move for a step in the parameters."""
    pull_gain: Array
    """The fall in cost from `pull_step`."""


def cell_deviance(observed: Array, expected: Array) -> Array:
    """2[c ln(c/E) − (c − E)], in a form that keeps its precision at 1e15 counts."""
    expected = np.maximum(expected, _LEAST_COUNT)
    excess = observed - expected
    log_ratio = np.log1p(np.maximum(excess / expected, -1 + 1e-16))
    return np.asarray(2 * np.maximum(observed * log_ratio - excess, 0))


def deviance(data: FitData, parameters: Array, pulls: Array, free: Mask) -> Quadratic:
    probabilities, slopes, basis = class_slopes(data, parameters, pulls, free)
    pulses = data.pulses[..., None]
    expected = np.maximum(pulses * probabilities, _LEAST_COUNT)
    cost = np.einsum("bsk->b", cell_deviance(data.clicks, expected))
    # Two floors keep the information finite: for counts where none are due, and for an empty
    # class, such as a dead pixel leaves, which is known to about one count over all samples.
    expected = np.maximum(expected, 1e-4 * data.clicks)
    variance = expected + (data.clicks == 0) / data.mu.shape[1]
    force = pulses * (data.clicks / expected - 1)
    return quadratic(cost, slopes, pulses**2 / variance, force, pulls, basis)


def quadratic(
    cost: Array, slopes: Array, weights: Array, force: Array, pulls: Array, basis: Array | None
) -> Quadratic:
    """Add the pulls' prior and eliminate them, so that the work is linear in the samples.

    `slopes` are those of `class_slopes`, `weights` the inverse variance of each class's chance, and
    `force` the slope of ln L by that chance.
    """
    own_pulls, shared_pulls = np.split(pulls, [slopes.shape[1]], axis=1)
    # One product gives all that is needed: its rows are the parameters, the sample's pull and the
    # force, and its columns are the parameters and that pull.
    weighted = np.concatenate([slopes * weights[..., None, :], force[..., None, :]], axis=-2)
    products = weighted @ np.ascontiguousarray(slopes.mT)
    pull_curvature = products[..., -2, -1] + 1
    pull_score = products[..., -1, -1] - own_pulls
    coupling = products[..., -2, :-1]

    pull_step = pull_score / pull_curvature
    response = coupling / pull_curvature[..., None]
    summed = np.einsum("bsij->bij", products)
    score = summed[:, -1, :-1] - np.einsum("bsi,bs->bi", response, pull_score)
    information = summed[:, :-2, :-1] - response.mT @ coupling
    found = Quadratic(
        cost=cost + np.einsum("bs,bs->b", own_pulls, own_pulls),
        score=_by_pixel(score, basis),
        information=_by_pixel(_by_pixel(information.mT, basis).mT, basis),
        pull_step=pull_step,
        pull_response=_by_pixel(response, basis),
        pull_gain=np.einsum("bs,bs->b", pull_step, pull_score),
    )
    return _without_nuisances(found, shared_pulls) if shared_pulls.size else found


def _without_nuisances(found: Quadratic, pulls: Array) -> Quadratic:
    """The last parameters are the nuisances' pulls. Add their prior, and eliminate them too."""
    own, shared = slice(-pulls.shape[1]), slice(-pulls.shape[1], None)
    score, coupling = found.score[:, shared] - pulls, found.information[:, shared, own]
    curvature = found.information[:, shared, shared] + np.eye(pulls.shape[1])
    solved = np.linalg.solve(curvature, np.concatenate([coupling, score[..., None]], axis=-1))
    response, step = solved[..., :-1], solved[..., -1]
    through = found.pull_response[..., shared] @ solved
    return Quadratic(
        found.cost + np.einsum("bj,bj->b", pulls, pulls),
        found.score[:, own] - np.einsum("bji,bj->bi", response, score),
        found.information[:, own, own] - coupling.mT @ response,
        np.concatenate([found.pull_step - through[..., -1], step], axis=-1),
        np.concatenate([found.pull_response[..., own] - through[..., :-1], response], axis=-2),
        found.pull_gain + np.einsum("bj,bj->b", step, score),
    )


def _by_pixel(values: Array, basis: Array | None) -> Array:
    """On the last axis, the entries of the stand-ins become those of the pixels."""
    if basis is None:
        return values
    count = basis.shape[1]
    return np.concatenate([values[..., :count] @ basis.T, values[..., count:]], axis=-1)
