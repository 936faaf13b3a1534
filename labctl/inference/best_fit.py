"""The most likely detector, without crosstalk and with it, and the choice between the two."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.detector import Array
from labctl.inference.data import FitData
from labctl.inference.goodness import Goodness, chi_squared_test, pooled_deviance
from labctl.inference.minimise import minimise
from labctl.inference.model import CROSSTALK, DARK, PIXELS, Mask, free_parameters
from labctl.inference.refit_model import class_probabilities
from labctl.inference.separability import Resolution, covariance_root, resolve
from labctl.inference.tension import Tension, tension
from labctl.waiting import working

# A convention: one sound detector in 4,000 is accused.
_CROSSTALK_SIGMAS = 3.5
# Crosstalk that leaves more of the misfit than this is only standing in for something else.
_UNEXPLAINED = 0.1
# Freeing the crosstalk widens the errors of a sound sweep by 1.2 to 2.5 times.
_MOST_WIDENING = 4.0
# (width, skew) of the logarithms of the starting efficiencies. None is equal: that is a saddle.
_SHAPES = [(0.1, 0), (0.7, 0), (1.5, 0), (0.4, -1), (0.3, 1), (1.2, -1), (1.0, 1), (0.02, 0)]
# Starts times the size of the problem that take a fraction of a second.
_WORK = 1_000_000


@dataclass(frozen=True)
class Crosstalk:
    """The chance that a firing pixel sets off a given idle one. NaN where counts cannot tell."""

    value: float
    sigma: float
    upper_limit: float
    """At 95 % confidence or more."""
    significant: bool


@dataclass(frozen=True, eq=False)
class BestFit:
    parameters: Array
    pulls: Array
    free: Mask
    cost: float
    converged: bool
    probabilities: Array
    """[sample, class]"""
    free_classes: int
    goodness: Goodness
    """Of the counts alone, unless it is the nuisances that reject the model."""
    whole: Goodness
    """Of the counts and the nuisances together."""
    resolution: Resolution


def best_fit(data: FitData, dark_probability: float) -> tuple[BestFit, Crosstalk]:
    """The dark probability is fitted too if there are samples with μ = 0."""
    unlit = data.mu[0] == 0
    if unlit.any():
        dark_probability = min(data.clicks[0, unlit, 1:].sum() / data.pulses[0, unlit].sum(), 0.99)
    starts = first_guesses(data, dark_probability)
    dark = bool(unlit.any())
    with working("best fit"):
        plain = _fit(data, starts, free_parameters(data.pixels, crosstalk=False, dark=dark))
    if data.pixels == 1:
        return plain, Crosstalk(0.0, math.nan, math.nan, False)

    starts[:, CROSSTALK] = 0.01 / data.pixels
    starts = np.vstack([plain.parameters, plain.resolution.off_saddle(), starts[:-2]])
    with working("test for crosstalk"):
        coupled = _fit(data, starts, free_parameters(data.pixels, crosstalk=True, dark=dark))
    if coupled.cost < plain.cost - 1:
        # The gain must come from crosstalk, and not from a minimum that the first search missed.
        again = np.vstack([plain.parameters, coupled.resolution.off_saddle()])
        again[:, CROSSTALK] = 0
        plain = _fit(data, again, plain.free)
    value = float(coupled.parameters[CROSSTALK])
    sigma = float(coupled.resolution.sigma()[CROSSTALK])
    gain = (plain.cost - coupled.cost) / coupled.goodness.inflation**2
    left, before = (fit.whole.deviance - fit.whole.dof for fit in (coupled, plain))
    explains = not coupled.goodness.rejected or left < _UNEXPLAINED * before
    significant = gain > _CROSSTALK_SIGMAS**2 and explains
    if sigma > 0.5 or (not significant and _mimics_shares(data, plain, coupled.free)):
        sigma = math.nan
    crosstalk = Crosstalk(value, sigma, value + 2 * sigma, significant)
    return coupled if significant else plain, crosstalk


def _mimics_shares(data: FitData, plain: BestFit, free: Mask) -> bool:
    """Whether crosstalk would look like other shares, as it does at a single μ."""
    fanned, inflation = plain.resolution.fanned, plain.goodness.inflation
    efficiencies = fanned[PIXELS]
    # The slope of the sum of squared shares, but for a factor.
    slope = efficiencies * efficiencies.sum() - efficiencies @ efficiencies
    freed = covariance_root(data, fanned[None], plain.pulls[None], free, inflation)[0]
    wide, narrow = (np.linalg.norm(slope @ root[PIXELS]) for root in (freed, plain.resolution.root))
    return bool(wide > _MOST_WIDENING * narrow)


def _fit(data: FitData, starts: Array, free: Mask) -> BestFit:
    steps = int(np.clip(50 * _WORK // data.size, 40, 400))
    found = minimise(data.repeated(len(starts)), starts, free, steps=steps // 4, tolerance=1e-2)
    # Of starts that tie, the first: the plainest detector.
    index = np.flatnonzero(found.cost <= found.cost.min() + 1e-2)[:1]
    found = minimise(data, found.parameters[index], free, pulls=found.pulls[index], steps=steps)
    probabilities = class_probabilities(data, found.parameters, found.pulls)[0]
    parameters, pulls = found.parameters[0], found.pulls[0]
    expected = probabilities * data.pulses[0, :, None]
    deviance, free_classes = pooled_deviance(data.clicks[0], expected, pulls)
    resolution = resolve(data, parameters, pulls, free)
    # A group of inseparable pixels often fits as equal ones, which use one parameter.
    used = len(resolution.groups) + int(free[CROSSTALK:].sum())
    whole = chi_squared_test(deviance, free_classes - used)
    goodness = _goodness(whole, tension(data, parameters, pulls, free))
    if goodness.rejected:
        resolution = resolve(data, parameters, pulls, free, goodness.inflation)
    return BestFit(
        parameters,
        pulls,
        free,
        float(found.cost[0]),
        bool(found.converged[0]),
        probabilities,
        free_classes,
        goodness,
        whole,
        resolution,
    )


def _goodness(whole: Goodness, nuisances: Tension) -> Goodness:
    if nuisances.dof >= whole.dof or (whole.rejected and chi_squared_test(*nuisances).rejected):
        return whole
    deviance = max(whole.deviance - nuisances.chi_squared, 0.0)
    return chi_squared_test(deviance, whole.dof - nuisances.dof)


def first_guesses(data: FitData, dark_probability: float) -> Array:
    shapes = _SHAPES[: max(2, _WORK // data.size)] if data.pixels > 1 else _SHAPES[:1]
    ramp = np.linspace(-1, 1, data.pixels)
    starts = np.zeros((len(shapes), data.pixels + 2))
    for start, (width, skew) in zip(starts, shapes, strict=True):
        weights = np.exp(width * (ramp + 0.4 * skew * ramp**2 + skew * (skew * ramp == 1)))
        start[PIXELS] = weights / weights.sum()
    starts[:, DARK] = dark_probability
    starts[:, PIXELS] *= _rough_total(data, starts[0])
    return starts


def _rough_total(data: FitData, shape: Array) -> float:
    """The total at which these shares give the observed mean class, found by bisection."""
    some = np.flatnonzero(data.mu[0] > 0)
    lit = data.separately(some[:: max(1, len(some) // 50)])
    order = np.arange(data.clicks.shape[-1])
    observed = (lit.clicks / lit.pulses[..., None] @ order).sum()
    low, high = math.log(1e-12), math.log(1e12)
    for _ in range(14):
        middle = (low + high) / 2
        trial = np.tile(shape, (len(lit.mu), 1))
        trial[:, PIXELS] *= math.exp(middle)
        too_bright = (class_probabilities(lit, trial, 0 * lit.mu) @ order).sum() > observed
        low, high = (low, middle) if too_bright else (middle, high)
    return math.exp((low + high) / 2)
