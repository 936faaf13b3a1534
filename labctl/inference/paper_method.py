"""The fit of Stasi et al.: at each μ, least squares of Q against P·S with a cut Poisson law S."""

from functools import partial

import numpy as np

from labctl.detector import Array
from labctl.detector.false_clicks import log_factorials
from labctl.errors import InputError
from labctl.inference.data import FitData
from labctl.inference.likelihood import Quadratic, quadratic
from labctl.inference.minimise import minimise
from labctl.inference.model import CROSSTALK, DARK, PIXELS, Mask, free_parameters
from labctl.inference.refit_model import class_slopes

# The part of the pulses beyond the cut at which the method is refused, and that below rounding.
_MOST_LOST, _NONE_LOST = 0.1, 1e-15
# Refits × samples that feel the cut × pixels × photons²: about a minute.
_MOST_WORK = 3e8


def cut_poisson(mu: Array, max_photons: int) -> Array:
    """S[..., m] for m up to `max_photons`, not renormalised. μ is above 0."""
    photons, mu = np.arange(max_photons + 1), mu[..., None]
    return np.asarray(np.exp(photons * np.log(mu) - mu - log_factorials(max_photons)))


def lost_by_cut(mu: Array, max_photons: int) -> Array:
    """The chance of more than `max_photons` photons."""
    from scipy.special import pdtrc

    return np.asarray(pdtrc(max_photons, mu))


def check_cut(data: FitData, max_photons: int, replicas: int) -> None:
    """Refuse light so bright that the cut would decide the result, or take too long to apply."""
    lost, brightest = lost_by_cut(data.mu, max_photons), data.mu.max()
    if lost.max() > _MOST_LOST:
        raise InputError(
            f"The paper's method ignores pulses of more than {max_photons} photons, which are "
            f"{100 * lost.max():.3g} % of those at μ = {brightest:.4g}, so its result would mean "
            "nothing. Use the default method, leave the bright rows out with --rows, or raise "
            f"--max-photons to {brightest + 9 * np.sqrt(brightest) + 15:.0f}."
        )
    if replicas * int((lost > _NONE_LOST).sum()) * data.pixels * max_photons**2 > _MOST_WORK:
        raise InputError(
            f"The paper's method would take too long for {replicas:,} refits of these counts up to "
            f"{max_photons:,} photons. Use the default method, fewer --replicas, or a "
            "--max-photons so high that no pulse reaches it."
        )


def paper_fits(data: FitData, start: Array, max_photons: int) -> Array:
    """Parameters[batch, sample with light, parameter], each sample fitted alone."""
    lit = np.flatnonzero(data.mu[0] > 0)
    alone = data.separately(lit)
    starts = np.tile(start, (len(alone.mu), 1))
    starts[:, CROSSTALK] = 0
    free = free_parameters(data.pixels, crosstalk=False, dark=False)
    cost = partial(_squares, max_photons=max_photons)
    found = minimise(alone, starts, free, cost=cost, tolerance=1e-3, steps=60)
    return found.parameters.reshape(len(data.mu), len(lit), -1)


def _squares(
    data: FitData, parameters: Array, pulls: Array, free: Mask, *, max_photons: int
) -> Quadratic:
    # P·S is the exact distribution less its tail. Written so, it holds for a total above 1 too,
    # where P does not exist, and the exact derivatives serve.
    exact, slopes, basis = class_slopes(data, parameters, pulls, free)
    slopes[..., -1, :] = 0  # this method takes each μ as measured
    tail = np.zeros((*data.mu.shape, data.model.most_clicks + 1))
    if (cut := lost_by_cut(data.mu[:, 0], max_photons) > _NONE_LOST).any():
        efficiencies, dark, mu = parameters[cut, PIXELS], parameters[cut, DARK], data.mu[cut]
        bounded = efficiencies / np.maximum(efficiencies.sum(axis=-1, keepdims=True), 1)
        response = data.model.response_matrix(bounded, max_photons, dark)
        kept = cut_poisson(mu, max_photons) @ response.mT
        tail[cut] = data.model.click_distribution(bounded, mu, dark) - kept
    model = exact - data.pooled(tail[..., None, :])[..., 0, :]
    # In counts, so that the tolerance is a fraction of one count in the rarest class.
    pulses = data.pulses[..., None]
    misfit = data.clicks - pulses * model
    weights = np.broadcast_to(pulses**2, misfit.shape)
    return quadratic(
        np.einsum("bsk,bsk->b", misfit, misfit), slopes, weights, pulses * misfit, pulls, basis
    )
