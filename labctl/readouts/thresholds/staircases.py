"""The staircases of a threshold scan as one spectrum of pulse heights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.analysis.heights import Heights, Staircase
from labctl.analysis.spectrum import fit_spectrum
from labctl.detector import Array

_ENOUGH_COUNTS = 60
_FEWEST_KEPT = 3
_UNSTEADY = 1e-3
_STRAY_BLINDS_S = 1e-8


@dataclass(frozen=True)
class Valley:
    """The pulses between two heights, counted by two inputs at once and so without shot noise."""

    light: int
    low_v: float
    high_v: float
    chance: float
    sigma: float


class Spectrum(NamedTuple):
    heights: Heights
    slack: float
    """The part of their width by which the risers miss the fit."""
    lights: int
    """How many of the staircases it rests on."""
    top_left_out: bool = False
    """Whether there are higher pulses, whose peaks were not believable."""


def first_guess(stair: Staircase) -> Heights:
    """From light in which most of the pulses that click have one pixel."""
    clicked = stair.chance[0, :3].mean()
    low_v, centre_v, high_v = (stair.height_v(part * clicked) for part in (0.88, 0.67, 0.55))
    width_v = max((high_v - low_v) / 1.5, np.diff(stair.level_v).min() / 2)
    areas = np.trapezoid(stair.chance, stair.level_v) + stair.chance[:, 0] * stair.level_v[0]
    gains = areas[1:] / areas[0]
    values = [centre_v, 2 * centre_v, *[math.log(width_v)] * 2, 0, 0, *gains, *0 * gains, 0, 0]
    return Heights(np.array(values), len(areas), np.zeros((len(values), 0)))


def spectrum_of(stairs: Sequence[Staircase], most: int, before: Spectrum | None) -> Spectrum:
    """Of up to `most` peaks. `before` is that of all the staircases but the last.

    Peaks that are not believable would pull the others with them, so they are left out, and so
    is a brighter light that brings them.
    """
    start = before.heights if before else first_guess(stairs[0])
    heights, slack = with_light(start, stairs, most)
    if heights.believable == heights.seen:
        return Spectrum(heights, slack, len(stairs))
    if before and start.believable == start.seen:
        return before._replace(top_left_out=True)
    if heights.believable < _FEWEST_KEPT:
        return Spectrum(heights, slack, len(stairs))
    heights, slack, _ = fit_heights(heights.lowest(heights.believable), stairs, rough=True)
    return Spectrum(heights, slack, len(stairs), top_left_out=True)


def with_light(heights: Heights, stairs: Sequence[Staircase], most: int) -> tuple[Heights, float]:
    """Take in the last staircase, and with it up to `most` peaks. Also gives the fit's slack."""
    stair = stairs[-1]
    if len(stairs) == 2:
        heights = fit_heights(_with_sinking(heights, *stairs), stairs, rough=True)[0]
    elif len(stairs) > 2:
        heights = _lined_up(heights, *stairs[-2:])
    sinking_v = heights.sinking_v(_whole_mean_v(heights, stair))
    while heights.seen < most:
        peaks, last = heights.peaks, heights.seen - 1
        gap_v = max(0.45 * heights.steps_v[-1], 2 * peaks.widths[last])
        below, middle = stair.at(peaks.centres[last] - sinking_v - np.array([gap_v, 0.0]))
        own = 2 * (below - middle)
        tail = own * peaks.above(stair.level_v + sinking_v)[:, last]
        higher = stair.level_v + sinking_v > peaks.centres[last] + gap_v
        if not higher.any():
            break
        rest = replace(
            stair, level_v=stair.level_v[higher], chance=(stair.chance - tail)[:, higher]
        )
        beyond = rest.chance[0, 0] - tail[higher][0] / 2
        if beyond * stair.pulses < _ENOUGH_COUNTS or beyond < 2e-3 * own:
            break
        # In bright light the next peak is a small part of all that lies above. But it holds at
        # least half as much as that or as the last peak, whichever is less.
        last_peak = max(below - stair.at(peaks.centres[last] - sinking_v + gap_v), 0.05 * beyond)
        into_next = 0.38 * min(rest.chance[0, 0], last_peak)
        centre_v = rest.height_v(rest.chance[0, 0] - into_next) + sinking_v
        heights = heights.with_peaks([*range(last + 1), last, last])
        heights.parameters[last + 1 : last + 3] = centre_v, 2 * centre_v - peaks.centres[last]
    heights, slack, weights = fit_heights(heights, stairs, rough=True)
    # A peak between two far greater ones was only the tail of one.
    around = np.minimum(weights[:, :-3], weights[:, 2:-1])
    ghosts = 1 + np.flatnonzero(weights[:, 1:-2].sum(axis=0) < 0.2 * around.sum(axis=0))
    if ghosts.size:
        kept = [k for k in range(heights.seen + 1) if k not in ghosts]
        heights, slack, _ = fit_heights(heights.with_peaks(kept), stairs, rough=True)
    return heights, slack


def fit_heights(
    start: Heights,
    stairs: Sequence[Staircase],
    valleys: Sequence[Valley] = (),
    *,
    rough: bool = False,
) -> tuple[Heights, float, Array]:
    """With the slack, by which part of their width the risers miss, and each light's weights."""
    inputs, means_v = start.inputs, np.array([start.mean_v(stair) for stair in stairs])
    parts = []
    for number, stair in enumerate(stairs):
        chance = stair.chance
        blinded = chance * math.hypot(_UNSTEADY, stair.stray_cps * _STRAY_BLINDS_S)
        shot = (np.abs(chance * (1 - chance)) + 2 / stair.pulses) / stair.pulses
        # Every input sees the same pulses, so together they say no more than one.
        variance = inputs * (shot + blinded**2)
        riser = np.abs(np.gradient(chance, stair.level_v, axis=1))
        rows = np.arange(inputs)[:, None]
        columns = np.broadcast_arrays(number, rows, stair.level_v, chance, variance, riser)
        parts.append(np.reshape(columns, (6, -1)))
    cells = np.hstack(parts)
    index = cells[:2].astype(np.intp)
    seen = start.height_v(cells[2], index[1], means_v[index[0]]) < start.peaks.centres[-1]
    (light, row), (level_v, chance, variance, riser) = index[:, seen], cells[2:, seen]
    count = len(light)
    # A valley is the mean of two inputs at its lower edge, less that at its upper one.
    edges_v = [edge for v in valleys for edge in (v.low_v, v.low_v, v.high_v, v.high_v)]
    lit = np.array([v.light for v in valleys], np.intp)
    mean_v = means_v[np.append(light, np.repeat(lit, 4))]
    level_v, row = np.append(level_v, edges_v), np.append(row, [0, 1] * 2 * len(lit)).astype(int)
    light, observed = np.append(light, lit), np.append(chance, [v.chance for v in valleys])

    def summed(rows: Array) -> Array:
        edges = rows[count:].reshape(len(lit), 4, rows.shape[1])
        return np.vstack([rows[:count], np.array([0.5, 0.5, -0.5, -0.5]) @ edges])

    def design(parameters: Array) -> Array:
        heights = replace(start, parameters=parameters)
        above = heights.peaks.above(heights.height_v(level_v, row, mean_v))
        return summed(np.column_stack([above, np.ones(len(above))]))

    def slopes(parameters: Array, weights: Array) -> tuple[Array, Array]:
        heights, step = replace(start, parameters=parameters), 1e-6
        peaks, at_v = heights.peaks, heights.height_v(level_v, row, mean_v)
        weight = weights[np.append(light[:count], np.repeat(lit, 4)), :-1] / step
        moves = (
            replace(peaks, centres=peaks.centres + step),
            replace(peaks, widths=peaks.widths * (1 + step)),
            replace(peaks, low=np.asarray(peaks.low) + step),
        )
        above = peaks.above(at_v)
        own = [(moved.above(at_v) - above) * weight for moved in moves]
        gains, offsets_v = heights.amplifiers()
        by_offset = (row[:, None] == np.arange(1, inputs)) / gains[row, None]
        by_gain = by_offset * ((level_v - offsets_v[row]) / gains[row])[:, None]
        shared = np.column_stack([by_gain, by_offset, -mean_v, -(mean_v**2)])
        return summed(np.hstack([*own, own[0].sum(axis=1)[:, None] * shared])), matrix

    matrix, wanted = _expectations(start, means_v.max())
    width_v, slack, values = np.median(start.peaks.widths), 0.03 if rough else 0.0, start.parameters
    for _ in range(4):
        sigma = np.sqrt(variance + inputs * (slack * width_v * riser) ** 2)
        sigma = np.append(sigma, [v.sigma for v in valleys])
        fit = fit_spectrum(
            observed, sigma, light, design, values, lambda p: matrix @ p - wanted, 25, slopes, 1e-3
        )
        values = fit.parameters
        on_risers = riser * width_v > 0.05 * np.abs(chance)
        misfit = inputs * np.mean(fit.residuals[:count][on_risers] ** 2) if on_risers.any() else 0
        if misfit < 2.5:
            break
        slack = max(slack, 0.01) * math.sqrt(misfit)
    return Heights(values, inputs, fit.root * math.sqrt(max(fit.misfit, 1))), slack, fit.weights


def _whole_mean_v(heights: Heights, stair: Staircase) -> float:
    """The mean height for each pulse, with the pulses above the peaks that are known so far."""
    known_v = mean_v = heights.mean_v(stair)
    for _ in range(5):
        above = stair.level_v > heights.peaks.centres[-2] - heights.sinking_v(mean_v)
        mean_v = known_v + float(np.trapezoid(stair.chance[0, above], stair.level_v[above]))
    return mean_v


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
    tried_v = in_proportion_v + heights.steps_v.min() * np.linspace(-0.4, 0.4, 33)
    found_v = max(tried_v, key=on_the_peaks)
    if on_the_peaks(found_v) <= 1.5 * on_the_peaks(expected_v):
        return heights
    parameters = heights.parameters.copy()
    bend, linear = np.polyfit(means_v, [dim_v, found_v] / means_v, 1)
    parameters[-2:] = linear, bend
    return replace(heights, parameters=parameters)


def _with_sinking(heights: Heights, dim: Staircase, bright: Staircase) -> Heights:
    """A first figure for the baseline, from the shift that lines two lights' risers up."""
    grid_v = dim.level_v
    shifts_v = heights.steps_v.min() * np.linspace(-0.1, 0.6, 36)

    def risers(stair: Staircase, shift_v: float) -> Array:
        return np.asarray(np.sqrt(np.maximum(-np.diff(stair.at(grid_v - shift_v)), 0)))

    shift_v = max(shifts_v, key=lambda shift_v: risers(dim, 0.0) @ risers(bright, shift_v))
    dim_v, bright_v = heights.mean_v(dim), heights.mean_v(bright)
    step = np.zeros(len(heights.parameters))
    step[-2] = shift_v / max(bright_v - dim_v, 0.1 * dim_v)
    step[: heights.seen + 1] = step[-2] * dim_v
    return heights.moved(step)


def _expectations(start: Heights, most_mean_v: float) -> tuple[Array, Array]:
    """What holds a parameter that the scan leaves open: each peak is much like the one before."""
    peaks, others, step_v = start.seen + 1, start.inputs - 1, start.peaks.centres[0]
    like_before = np.eye(peaks) - np.eye(peaks, k=-1)
    doubts = [
        (like_before @ like_before, step_v, 0.25 * step_v),
        (like_before, 2.0, 0.15),
        (like_before, 0.01, 1e-3),
    ]
    size = len(start.parameters)
    matrix = np.zeros((size, size))
    for number, (block, first, later) in enumerate(doubts):
        cells = slice(number * peaks, (number + 1) * peaks)
        matrix[cells, cells] = block / np.append(first, [later] * (peaks - 1))[:, None]
    rest = [*[0.2] * others, *[0.05 * step_v] * others, 0.2, 0.01 / most_mean_v]
    matrix[3 * peaks :, 3 * peaks :] = np.diag(1 / np.array(rest))
    wanted = np.zeros(size)
    wanted[[0, peaks]] = (matrix @ start.parameters)[[0, peaks]]
    wanted[3 * peaks : 3 * peaks + others] = 1 / 0.2
    return matrix, wanted
