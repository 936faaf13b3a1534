"""Telling what made clicks outside the laser's peak, by how they grow from point to point.

Light grows with μ, and the meter counts it as part of the pulse. Afterpulses and ringing grow with
the clicks, which saturate, and cost no light.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from labctl.analysis.spectrum import best_weights
from labctl.detector import Array
from labctl.effects.acquisition import Acquisition
from labctl.effects.effect import Allowance
from labctl.effects.sweep_data import SweepData

GROWTH_HOLDS = Allowance(
    0.02,
    "of each point's count, for the law by which a cause grows",
    "a judgement: the laws are of first order",
)

# Lights within this factor of the faintest are as good as it is.
_ALIKE = 1.5
# A judgement: far beyond what the laws of growth may be off by, yet within what ringing gains
# between the two bright checks, which may be all that a bright sweep has to show it.
_FASTER_THAN_LIGHT = 1.3
# Judgements. Above so many detected photons, a loss of some per cent of the tags matters. Neither
# a drift nor the dials' error takes the efficiency to this part of that in the next fainter light.
_BRIGHT_EXPOSURE, _BLINDED = 2.0, 0.85
# A χ² for each point of 3 σ squared: no single cause fits, so there are several at once.
_SEVERAL_CAUSES = 9.0
# A convention: a cause is named if it has this chance.
_SURE = 0.9

Cause = Literal["light", "afterpulses", "either", "ringing"]


class Strays(NamedTuple):
    """Figures are for each photon that is detected in the laser's pulse."""

    cause: Cause
    size: float
    """Of all these clicks."""
    light: float
    """Of those that are expected to be light."""
    light_sigma: float
    noise: float
    """The error of `size`. `light_sigma` has the doubt about the cause too."""


class _Mixture(NamedTuple):
    """The best fit of some laws of growth."""

    misfit: float
    """χ²"""
    size: float
    noise: float


def single_click_points(sweep: SweepData, most_exposure: float) -> list[Acquisition]:
    """Those in whose histograms stray clicks show, and follow a simple law.

    In very bright light an AC-coupled baseline lies so low that a lone click misses its threshold.
    So those above `most_exposure` are left out, unless the sweep has nothing much fainter.
    """
    lit = [each for each in sweep.fitted if each.counts_single_clicks and each.mu]
    lit = _not_blinded(sweep, lit)
    limit = max(most_exposure, _ALIKE * min(map(sweep.exposure, lit)))
    return [each for each in lit if sweep.exposure(each) <= limit]


def _not_blinded(sweep: SweepData, lit: Sequence[Acquisition]) -> list[Acquisition]:
    """Lost tags pass for empty pulses, and make a bright light seem far fainter than it is."""
    blinded, last_per_photon = [], 0.0
    for each in sorted(lit, key=lambda each: each.mu):
        exposure = sweep.exposure(each)
        if exposure > _BRIGHT_EXPOSURE and exposure / each.mu < _BLINDED * last_per_photon:
            blinded.append(each)
        else:
            last_per_photon = exposure / each.mu
    return [each for each in lit if each not in blinded]


def all_alike(sweep: SweepData, points: Sequence[Acquisition]) -> bool:
    """Whether their lights are too near each other to tell one law of growth from another."""
    exposures = [sweep.exposure(each) for each in points]
    return max(exposures) < _ALIKE * min(exposures)


def explain(
    sweep: SweepData, points: Sequence[Acquisition], clicks: Array, sigma: Array, favour: float
) -> Strays:
    """`clicks` are for each pulse of the `points`. Light wins a tie by the χ² `favour`."""
    sigma = np.hypot(sigma, GROWTH_HOLDS.value * clicks)
    exposure = np.array([sweep.exposure(each) for each in points])
    faintest = int(exposure.argmin())
    at_first = max(clicks[faintest], 0) / exposure[faintest]
    # Only ringing grows faster than the light: more of it passes as the pulses get higher. It is
    # taken to, if some point is 4 σ above what the faintest allows at 2 σ, and by a margin.
    most_at_first = at_first + 2 * sigma[faintest] / exposure[faintest]
    if ((clicks - 4 * sigma) / exposure).max() > _FASTER_THAN_LIGHT * most_at_first:
        return Strays("ringing", float(clicks.max()), 0.0, 0.0, 0.0)

    def fitted(*laws: Array) -> _Mixture:
        """Each law begins as the exposure does, so the weights add up to the size."""
        matrix = np.transpose(laws)
        weights = best_weights(matrix, clicks, sigma)
        misfit = np.sum(((clicks - matrix @ weights) / sigma) ** 2)
        used = matrix[:, weights > 0] if weights.any() else matrix[:, :1]
        size_by_point = np.linalg.pinv(used / sigma[:, None]).sum(axis=0)
        return _Mixture(float(misfit), float(weights.sum()), float(np.linalg.norm(size_by_point)))

    rows = [sweep.fitted.index(each) for each in points]
    any_click = np.array([each.chances[0] for each in points])
    mean_clicks, idle = sweep.rough.mean_clicks[rows], sweep.rough.idle_share[rows]
    # Late light finds all pixels recovered, only the idle ones, or an input that is still dead.
    light = min(fitted(exposure, exposure * idle), fitted(exposure * np.exp(-exposure)))
    if all_alike(sweep, points):  # noise alone would choose, and with it the size
        light = fitted(exposure)
    # An afterpulse follows a pulse, or each of its clicks. Where the clicks do not saturate, as
    # with no pixels, that is the law of light too, and only `favour` tells them apart.
    echo = fitted(any_click, mean_clicks)

    # The odds for light are exp(lead / 4): half of the likelihood's, as the laws are rough.
    misfit = max(min(light.misfit, echo.misfit) / len(clicks), 1)
    lead = (echo.misfit - light.misfit) / misfit + favour
    chance = 0.5 + 0.5 * math.tanh(lead / 8)
    _, size, noise = light if chance > 0.5 else echo
    if misfit > _SEVERAL_CAUSES:
        size, chance = at_first, min(max(chance, 0.5), _SURE)
        noise = sigma[faintest] / exposure[faintest]
    light_sigma = math.hypot(chance * noise, size * math.sqrt(chance * (1 - chance)))
    return Strays(_cause(chance), size, chance * size, light_sigma, noise)


def _cause(chance_of_light: float) -> Cause:
    if chance_of_light > _SURE:
        return "light"
    return "afterpulses" if chance_of_light < 1 - _SURE else "either"
