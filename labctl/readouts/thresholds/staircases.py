"""Finding the peaks in the staircases of a threshold scan, one light after another."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.analysis.heights import BASELINE_ROUNDS, Heights, Staircase
from labctl.detector import Array
from labctl.readouts.thresholds.staircase_fit import Fitted, fit_heights

# Derived: two thirds of the first light's clicks have one pixel. So these parts of all its clicks
# lie above that peak's middle, and above two points about 1.5 σ apart on its flanks.
ON_FIRST_PEAK = 0.67
_ON_FLANKS, _FLANKS_SIGMAS = (0.88, 0.55), 1.5
# A judgement: a peak ends this part of a step from its centre, or so many σ if that is more.
_PEAK_ENDS_STEPS, _PEAK_ENDS_SIGMAS = 0.45, 2
# Judgements: a further peak needs so many pulses, and this part of the one below.
_FEWEST_PULSES, _LEAST_PART = 60, 2e-3
# Derived: the chances of 1, 2, ... clicks are log-concave. So the next peak holds at least half as
# much as the last one, or as all that lies above, whichever is less. This is well within it.
_INTO_NEXT_PEAK = 0.38
# A judgement: in bright light the last peak known may be empty, and then counts as this part.
_LEAST_LAST_PEAK = 0.05
# A judgement: a peak with under this part of each neighbour's pulses was only the tail of one.
_GHOST = 0.2
# A judgement: a fault among the lowest peaks is the detector's, and the scan must name its cause.
_FEWEST_KEPT = 3
# Conventions: the shifts of the baseline that are tried, in steps, first and in later lights.
_FIRST_SHIFTS, _LATER_SHIFTS = np.linspace(-0.1, 0.6, 36), np.linspace(-0.4, 0.4, 33)
# A judgement: a shift is taken if it puts so many times as many pulses on the known peaks.
_MUCH_BETTER = 1.5


class Spectrum(NamedTuple):
    heights: Heights
    slack: float
    """The part of their width by which the risers miss the fit."""
    lights: int
    """How many of the staircases it rests on."""
    top_left_out: bool = False
    """Whether there are higher pulses, whose peaks were not believable."""


def spectrum_of(stairs: Sequence[Staircase], most: int, before: Spectrum | None) -> Spectrum:
    """Of up to `most` peaks. `before` is that of all the staircases but the last.

    Peaks that are not believable would pull the others with them, so they are left out, and so
    is a brighter light that brings them.
    """
    start = before.heights if before else first_guess(stairs[0])
    heights, slack, _ = with_light(start, stairs, most)
    if heights.believable == heights.seen:
        return Spectrum(heights, slack, len(stairs))
    if before and start.believable == start.seen:
        return before._replace(top_left_out=True)
    if heights.believable < _FEWEST_KEPT:
        return Spectrum(heights, slack, len(stairs))
    heights, slack, _ = fit_heights(heights.lowest(heights.believable), stairs, rough=True)
    return Spectrum(heights, slack, len(stairs), top_left_out=True)


def first_guess(stair: Staircase) -> Heights:
    """One peak, from light in which most of the pulses that click have one pixel."""
    clicked = stair.chance[0, :3].mean()  # at the lowest levels
    centre_v = stair.height_v(ON_FIRST_PEAK * clicked)
    low_v, high_v = (stair.height_v(part * clicked) for part in _ON_FLANKS)
    width_v = max((high_v - low_v) / _FLANKS_SIGMAS, np.diff(stair.level_v).min() / 2)
    # The area under an input's staircase is the mean height as that input sees it.
    areas_v = np.trapezoid(stair.chance, stair.level_v) + stair.chance[:, 0] * stair.level_v[0]
    return Heights.of_one_peak(centre_v, math.log(width_v), gains=areas_v[1:] / areas_v[0])


def with_light(heights: Heights, stairs: Sequence[Staircase], most: int) -> Fitted:
    """Take in the last staircase, and with it up to `most` peaks."""
    stair = stairs[-1]
    if len(stairs) == 2:
        heights = fit_heights(_with_sinking(heights, *stairs), stairs, rough=True).heights
    elif len(stairs) > 2:
        heights = _lined_up(heights, *stairs[-2:])

    sinking_v = heights.sinking_v(_whole_mean_v(heights, stair))
    while heights.seen < most:
        centre_v = _next_centre_v(heights, stair, sinking_v)
        if centre_v is None:
            break
        heights = heights.with_peak_at(centre_v)

    fitted = fit_heights(heights, stairs, rough=True)
    if ghosts := _ghosts(fitted.weights):
        kept = [peak for peak in range(heights.seen + 1) if peak not in ghosts]
        fitted = fit_heights(fitted.heights.with_peaks(kept), stairs, rough=True)
    return fitted


def _next_centre_v(heights: Heights, stair: Staircase, sinking_v: float) -> float | None:
    """A height within the peak above those that are known; None if this light shows none."""
    peaks, last = heights.peaks, heights.seen - 1
    reach_v = max(_PEAK_ENDS_STEPS * heights.steps_v[-1], _PEAK_ENDS_SIGMAS * peaks.widths[last])
    higher = stair.level_v + sinking_v > peaks.centres[last] + reach_v
    if not higher.any():
        return None

    # The last peak's upper half may hold some of the next, so its tail is sized by the lower one.
    at_v = peaks.centres[last] - sinking_v
    below, middle, above = stair.at(at_v + np.array([-reach_v, 0.0, reach_v]))
    own = 2 * (below - middle)
    tail = own * peaks.above(stair.level_v + sinking_v)[:, last]
    rest = replace(stair, level_v=stair.level_v[higher], chance=(stair.chance - tail)[:, higher])
    all_above = rest.chance[0, 0]
    surely_above = all_above - tail[higher][0] / 2
    if surely_above * stair.pulses < _FEWEST_PULSES or surely_above < _LEAST_PART * own:
        return None

    last_peak = max(below - above, _LEAST_LAST_PEAK * surely_above)
    into_next = _INTO_NEXT_PEAK * min(all_above, last_peak)
    return rest.height_v(all_above - into_next) + sinking_v


def _ghosts(weights: Array) -> list[int]:
    """The peaks between two far greater ones. The last two columns are not of seen peaks."""
    below, own, above = weights[:, :-3], weights[:, 1:-2], weights[:, 2:-1]
    neighbours = np.minimum(below, above).sum(axis=0)
    return [1 + int(k) for k in np.flatnonzero(own.sum(axis=0) < _GHOST * neighbours)]


def _whole_mean_v(heights: Heights, stair: Staircase) -> float:
    """The mean height for each pulse, with the pulses above the peaks that are known so far."""
    known_v = mean_v = heights.mean_v(stair)
    for _ in range(BASELINE_ROUNDS):
        above = stair.level_v > heights.peaks.centres[-2] - heights.sinking_v(mean_v)
        mean_v = known_v + float(np.trapezoid(stair.chance[0, above], stair.level_v[above]))
    return mean_v


def _with_sinking(heights: Heights, dim: Staircase, bright: Staircase) -> Heights:
    """A first figure for the baseline, from the shift that lines two lights' risers up."""

    def risers(stair: Staircase, shift_v: float) -> Array:
        """The root evens out peaks of unlike weight."""
        return np.asarray(np.sqrt(np.maximum(-np.diff(stair.at(dim.level_v - shift_v)), 0)))

    tried_v = heights.steps_v.min() * _FIRST_SHIFTS
    shift_v = max(tried_v, key=lambda shift_v: risers(dim, 0.0) @ risers(bright, shift_v))
    dim_v, bright_v = heights.mean_v(dim), heights.mean_v(bright)
    slope = shift_v / max(bright_v - dim_v, 0.1 * dim_v)  # one pixel may be saturated in both

    step = np.zeros(len(heights.parameters))
    step[-2] = slope
    step[: heights.seen + 1] = slope * dim_v  # the peaks were found on the dim light's baseline
    return heights.moved(step)


def _lined_up(heights: Heights, dim: Staircase, bright: Staircase) -> Heights:
    """With the baseline at which a new light's risers meet the known peaks, if they miss them.

    The baseline's bend can be far off in light three times as bright as any that it was fitted to.
    """
    means_v = np.array([heights.mean_v(dim), _whole_mean_v(heights, bright)])
    dim_v, expected_v = heights.sinking_v(means_v)
    centres_v = heights.peaks.centres[:-1]
    width_v = max(np.median(heights.peaks.widths), np.diff(bright.level_v).min())

    def on_the_peaks(sinking_v: float) -> float:
        at_v = centres_v - sinking_v
        return float(np.sum(bright.at(at_v - width_v / 2) - bright.at(at_v + width_v / 2)))

    in_proportion_v = dim_v * means_v[1] / means_v[0]
    found_v = max(in_proportion_v + heights.steps_v.min() * _LATER_SHIFTS, key=on_the_peaks)
    if on_the_peaks(found_v) <= _MUCH_BETTER * on_the_peaks(expected_v):
        return heights
    bend, linear = np.polyfit(means_v, np.array([dim_v, found_v]) / means_v, 1)
    return replace(heights, parameters=np.append(heights.parameters[:-2], [linear, bend]))
