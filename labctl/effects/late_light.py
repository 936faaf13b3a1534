"""Peaks outside the window: a satellite pulse, a reflection, afterpulses or ringing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import label, median_filter, uniform_filter1d

from labctl.analysis.windows import Integers
from labctl.detector import Array
from labctl.effects import stray_clicks
from labctl.effects.acquisition import pooled
from labctl.effects.effect import NOTABLE, Allowance, Effect, known, not_measured
from labctl.effects.light_between_pulses import steady_light
from labctl.effects.stray_clicks import GROWTH_HOLDS, Cause, Strays
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Finding

_UNSEEN = Allowance(
    0.002,
    "of μ, if the readout has no delays",
    "a judgement: the double reflection of two flat fibre ends, 4 % each",
)
# As χ², judgements: light comes in a peak as narrow as the laser's, and afterpulses at any time.
_FAVOUR_IF_NARROW, _FAVOUR_IF_BROAD = 4.0, -9.0
# Detected photons. It takes in both usual bright checks, in which the clicks saturate.
_MOST_EXPOSURE = 11.0
# A thousand bins or more are searched, so an excess must be this many σ.
_EXCESS_SIGMAS = 6.0
# A bump on a broad excess is a peak of its own only if it adds this part to that excess.
_LEAST_BUMP = 0.3

_NAMES: dict[Cause, str] = {
    "light": "late light",
    "afterpulses": "afterpulses",
    "either": "light or echo",
    "ringing": "ringing",
}


class _Echo(NamedTuple):
    strays: Strays
    delay_ns: float


def estimate(sweep: SweepData) -> Constraint:
    if not sweep.has_delays:
        return not_measured("this readout does not time its clicks", common=_UNSEEN.value)
    echoes, rest = _echoes(sweep), 1 + steady_light(sweep).light
    late = sum(echo.strays.light for echo in echoes)
    lost = math.log1p(late / rest)
    sigma = math.hypot(*(echo.strays.light_sigma for echo in echoes)) / (rest + late)
    present = any(echo.strays.size > NOTABLE for echo in echoes)
    sizes = _sizes("light", echoes) | _sizes("afterpulses", echoes) | _sizes("either", echoes)
    finding = Finding(_text(echoes), present, lost, sigma, sizes=sizes)
    return Constraint(known(finding), log_mu=-lost, common=sigma)


def _echoes(sweep: SweepData) -> list[_Echo]:
    points = stray_clicks.single_click_points(sweep, _MOST_EXPOSURE)
    if stray_clicks.all_alike(sweep, points):  # as at μ = 4 and 15: the cause needs both
        points = stray_clicks.single_click_points(sweep, math.inf)
    pulses = np.array([each.pulses for each in points], float)
    background = np.array([each.background[0] for each in points])
    background_sigma = np.array([each.background_sigma[0] for each in points])
    (counts, width), tags = pooled(points, 1), points[0].tags
    before, after = tags.tails[0]
    outside = np.arange(width + after, len(counts) - before - 1)  # the last bin may be short

    echoes = []
    for stretch in _excesses(counts[outside], float(background @ pulses), width):
        bins = outside[stretch]
        inside = np.array([each.tags.aligned(0)[bins].sum() for each in points])
        clicks = inside / pulses - background * len(bins)
        sigma = np.hypot(np.sqrt(inside + 1) / pulses, background_sigma * len(bins))
        favour = _FAVOUR_IF_BROAD
        if len(bins) < 2 * width:  # so close together, several photons make only one tag
            favour = _FAVOUR_IF_NARROW
            missed = np.maximum(1 - clicks, 1 / pulses)
            clicks, sigma = -np.log(missed), sigma / missed
        delay_bins = bins[counts[bins].argmax()] - width / 2
        strays = stray_clicks.explain(sweep, points, clicks, sigma, favour)
        echoes.append(_Echo(strays, 1e9 * delay_bins * tags.bin_s))
    return echoes


def _excesses(counts: Array, level: float, width: int) -> list[Integers]:
    """The bins of each narrow peak above the background `level`, and of any broad excess left."""
    if len(counts) < 2 * width:
        return []
    # What lies under a peak is the higher of the medians two windows before it and after it.
    medians = median_filter(np.pad(counts, 2 * width, "edge"), 2 * width + 1)
    under = np.maximum(np.maximum(medians[: -4 * width], medians[4 * width :]), level)
    smooth = max(width // 4, 1)
    least = _EXCESS_SIGMAS * np.sqrt((under + 1) / smooth) + _LEAST_BUMP * (under - level)
    numbers, peaks = label(uniform_filter1d(counts - under, smooth) > least)

    found, free = [], np.ones(len(counts), bool)
    for number in range(1, peaks + 1):
        own = np.flatnonzero(numbers == number)
        own = np.arange(max(own[0] - smooth, 0), min(own[-1] + smooth + 1, len(counts)))
        found.append(own[free[own]])
        free[own] = False
    broad = uniform_filter1d(np.where(free, counts - level, 0), 2 * width)
    found.append(np.flatnonzero(free & (broad > _EXCESS_SIGMAS * math.sqrt((level + 1) / width))))
    return [bins for bins in found if bins.size]


def _sizes(cause: Cause, echoes: Sequence[_Echo]) -> dict[str, float]:
    alike = [echo for echo in echoes if echo.strays.cause == cause]
    if not alike:
        return {}
    largest = max(alike, key=lambda echo: echo.strays.size)
    return {cause: sum(echo.strays.size for echo in alike), f"{cause}_delay_ns": largest.delay_ns}


def _text(echoes: Sequence[_Echo]) -> str:
    texts = []
    for cause in dict.fromkeys(echo.strays.cause for echo in echoes):
        size, delay_ns = _sizes(cause, echoes).values()
        text = f"{_NAMES[cause]} at {delay_ns:.3g} ns"
        # Ringing has no size of its own: it depends on the pulses' height.
        texts.append(text if cause == "ringing" else f"{100 * size:.2g} % {text}")
    return "; ".join(texts) or "none"


EFFECT = Effect(
    id="late_light",
    title="late light and echoes",
    stage="light",
    cause="A satellite pulse or a reflection is metered, but misses the window. Afterpulses and "
    "ringing look like it, and cost no light.",
    estimator="Each excess outside the window is fitted, from point to point, as light and as an "
    "echo of the clicks. If light has the chance c, then c of the excess is taken out of μ, and "
    "√(c(1 − c)) of it is the error.",
    value="What is taken off ln μ. `sizes` has `light`, `afterpulses` and, where the cause is "
    "in doubt, `either`, for each detected photon, and their delays.",
    allowances=(GROWTH_HOLDS, _UNSEEN),
    estimate=estimate,
)
