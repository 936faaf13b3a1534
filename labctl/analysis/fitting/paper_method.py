"""The fit of Stasi et al.: at each μ, least squares of Q against P·S with a cut Poisson law S."""

from functools import partial

import numpy as np

from labctl.analysis.fitting.fit_data import FitData
from labctl.analysis.fitting.likelihood import (
    CROSSTALK,
    DARK,
    PIXELS,
    Mask,
    Quadratic,
    class_slopes,
    free_parameters,
    quadratic,
)
from labctl.analysis.fitting.minimise import minimise
from labctl.detector import Array, click_distribution, response_matrix
from labctl.detector.followers import log_factorials


def cut_poisson(mu: Array, max_photons: int) -> Array:
    """S[..., m] for m up to `max_photons`, not renormalised. μ is above 0."""
    photons, mu = np.arange(max_photons + 1), mu[..., None]
    return np.asarray(np.exp(photons * np.log(mu) - mu - log_factorials(max_photons)))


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
    exact, slopes = class_slopes(data, parameters, pulls, free)
    slopes[..., -1, :] = 0  # this method takes each μ as measured
    efficiencies, dark = parameters[:, PIXELS], parameters[:, DARK]
    bounded = efficiencies / np.maximum(efficiencies.sum(axis=-1, keepdims=True), 1)
    kept = cut_poisson(data.mu, max_photons) @ response_matrix(bounded, max_photons, dark).mT
    tail = click_distribution(bounded, data.mu, dark) - kept
    model = exact - data.pooled(tail[..., None, :])[..., 0, :]
    # In counts, so that the tolerance is a fraction of one count in the rarest class.
    pulses = data.pulses[..., None]
    misfit = data.clicks - pulses * model
    weights = np.broadcast_to(pulses**2, misfit.shape)
    return quadratic(
        np.einsum("bsk,bsk->b", misfit, misfit), slopes, weights, pulses * misfit, pulls
    )
