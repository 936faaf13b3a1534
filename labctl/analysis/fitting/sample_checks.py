"""Each sample on its own: its residuals, its separate result, and whether the samples agree."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.detector import Array, LossModel, click_distribution
from labctl.inference.best_fit import BestFit
from labctl.inference.counts import Counts
from labctl.inference.data import FitData, label
from labctl.inference.goodness import Goodness, chi_squared_test, residuals
from labctl.inference.minimise import minimise
from labctl.inference.model import CROSSTALK, DARK, PIXELS, free_parameters
from labctl.inference.refit_model import true_mu
from labctl.inference.separability import covariance_root, resolve

_LEAST_COUNT = 10
DROOP_SIGMAS = 3.5
_MOST_SEPARATE_SAMPLES, _MOST_SEPARATE_PIXELS = 40, 8


@dataclass(frozen=True, eq=False)
class SampleFit:
    """One sample beside the best fit. Its errors leave out the one that every μ shares."""

    label: str
    mu: float
    mu_scatter: float
    fitted_mu: float
    """μ with its fitted scale factor."""
    pulses: int
    levels: tuple[int, ...]
    observed: Array
    """The fraction of pulses in each class."""
    expected: Array
    residuals: Array
    """In standard deviations."""
    mean_clicks: float
    """Clicks in a pulse, by the model."""
    total_efficiency: float
    """From this sample's pulses with no click, whatever the pixels are; from all its pulses with
    the loss model. NaN if too few."""
    total_efficiency_sigma: float
    corrected_mu: float
    """μ with what is known of the bench's faults, and without its scale factor."""
    efficiencies: Array | None
    """From this sample alone; None if it is not fitted alone."""
    efficiencies_sigma: Array | None


@dataclass(frozen=True)
class Droop:
    """The fraction of the efficiency lost for each click in a pulse. NaN if counts cannot tell."""

    value: float
    sigma: float
    significant: bool


def sample_fits(
    counts: Counts, data: FitData, best: BestFit, paper: list[tuple[Array, Array]] | None
) -> tuple[SampleFit, ...]:
    """`paper` holds the paper's method's efficiencies and errors for the samples with light."""
    mu, scatter, clicks, pulses = data.mu[0], data.scatter[0], data.clicks[0], data.pulses[0]
    parameters = best.parameters
    (fitted_mu,) = true_mu(data, parameters[None], best.pulls[None])
    (corrected_mu,) = true_mu(data, parameters[None], data.no_pulls)
    off = residuals(clicks, best.probabilities * pulses[:, None])
    lit = np.flatnonzero(mu > 0).tolist()
    if isinstance(data.model, LossModel):
        mean_clicks = parameters[PIXELS] * fitted_mu - np.log1p(-parameters[DARK])
        (totals, sigmas), alone = _loss_totals(counts, data, best), {}
    else:
        exact = click_distribution(
            parameters[PIXELS], fitted_mu, parameters[DARK], parameters[CROSSTALK]
        )
        mean_clicks = exact @ np.arange(data.pixels + 1)
        totals, sigmas = _totals(counts, data, best)
        alone = _fitted_alone(data, best) if paper is None else dict(zip(lit, paper, strict=True))
    fits = []
    for i, sample in enumerate(counts.samples):
        levels = tuple(level for level in sample.levels if level <= data.model.most_clicks)
        classes = slice(len(levels))
        fits.append(
            SampleFit(
                label(sample, i),
                float(sample.mu or 0.0),
                float(scatter[i]),
                float(fitted_mu[i]),
                sample.pulses,
                levels,
                clicks[i, classes] / pulses[i],
                best.probabilities[i, classes],
                off[i, classes],
                float(mean_clicks[i]),
                float(totals[i]),
                float(sigmas[i]),
                float(corrected_mu[i]),
                *alone.get(i, (None, None)),
            )
        )
    return tuple(fits)


def compare(samples: tuple[SampleFit, ...]) -> tuple[Goodness, Droop]:
    """Test the separate totals against one value, and fit a line against the clicks in a pulse."""
    rows = [(s.mean_clicks, s.total_efficiency, s.total_efficiency_sigma) for s in samples]
    clicks, totals, sigmas = np.array([row for row in rows if row[2] > 0]).reshape(-1, 3).T
    unknown = Droop(math.nan, math.nan, False)
    if len(totals) < 2:
        return chi_squared_test(0.0, 0), unknown
    weights = sigmas**-2
    mean = np.average(totals, weights=weights)
    agreement = chi_squared_test(float(weights @ (totals - mean) ** 2), len(totals) - 1)
    if np.ptp(clicks) < 0.1 * clicks.max() or mean <= 0:
        return agreement, unknown
    offsets = clicks - np.average(clicks, weights=weights)
    leverage = weights @ offsets**2
    slope = weights @ (offsets * totals) / leverage
    line = chi_squared_test(
        float(weights @ (totals - mean - slope * offsets) ** 2), len(totals) - 2
    )
    value, sigma = float(-slope / mean), float(line.inflation / np.sqrt(leverage) / mean)
    return agreement, Droop(value, sigma, value > DROOP_SIGMAS * sigma)


def _totals(counts: Counts, data: FitData, best: BestFit) -> tuple[Array, Array]:
    """No pixel fires with probability (1 − d)·exp(−μΣη), with crosstalk or without."""
    mu, pulses, silent = data.mu[0], data.pulses[0], data.clicks[0, :, 0]
    chance = best.probabilities[:, 0]
    usable = np.array([sample.levels[1] == 1 for sample in counts.samples]) & (mu > 0)
    usable &= (np.minimum(chance, 1 - chance) * pulses >= _LEAST_COUNT) & (silent > 0)
    mu, chance = np.where(usable, mu, np.nan), np.where(usable, chance, np.nan)
    # Half a count takes the bias out of the logarithm.
    totals = (np.log1p(-best.parameters[DARK]) - np.log((silent + 0.5) / (pulses + 0.5))) / mu
    if data.nuisances is not None:  # the bench changes how many pulses are empty
        fitted = np.exp(data.scatter[0] * best.pulls[: len(mu)]) * best.parameters[PIXELS].sum()
        totals += fitted + (np.log(chance) - np.log1p(-best.parameters[DARK])) / mu
    counting = np.sqrt((1 - chance) / (chance * pulses)) / mu
    return totals, np.hypot(counting, data.scatter[0] * best.parameters[PIXELS].sum())


def _loss_totals(counts: Counts, data: FitData, best: BestFit) -> tuple[Array, Array]:
    """Each sample fitted alone. In bright light no pulse is empty, but any class gives the mean."""
    outer = np.array([max(sample.clicks[0], sample.clicks[-1]) for sample in counts.samples])
    usable = np.flatnonzero((data.mu[0] > 0) & (data.pulses[0] - outer >= _LEAST_COUNT))
    totals, sigmas = np.full((2, len(outer)), np.nan)
    if usable.size:
        alone, free = data.separately(usable), free_parameters(1, crosstalk=False, dark=False)
        joint = np.tile(best.parameters, (len(usable), 1))
        found = minimise(alone, joint, free)
        totals[usable] = np.where(found.converged, found.parameters[:, 0], np.nan)
        # At the joint fit, so that a sample that is low by chance does not weigh more.
        root = covariance_root(alone, joint, 0 * alone.mu, free)
        sigmas[usable] = np.where(found.converged, np.abs(root[:, 0, 0]), np.nan)
    return totals, sigmas


def _fitted_alone(data: FitData, best: BestFit) -> dict[int, tuple[Array, Array]]:
    """Efficiencies and their errors by sample, for sweeps small enough to read."""
    lit = np.flatnonzero((data.mu[0] > 0) & data.clicks[0, :, 1:].any(axis=-1))
    if len(lit) > _MOST_SEPARATE_SAMPLES or data.pixels > _MOST_SEPARATE_PIXELS:
        return {}
    alone = data.separately(lit)
    free = free_parameters(data.pixels, crosstalk=False, dark=False)
    starts = np.tile(best.resolution.off_saddle(), (len(lit), 1))
    found = minimise(alone, starts, free, tolerance=1e-3, steps=100)
    results: dict[int, tuple[Array, Array]] = {}
    for row in np.flatnonzero(found.converged).tolist():
        parameters = found.parameters[row]
        resolution = resolve(alone.take(slice(row, row + 1)), parameters, found.pulls[row], free)
        results[int(lit[row])] = parameters[PIXELS], resolution.sigma()[PIXELS]
    return results
