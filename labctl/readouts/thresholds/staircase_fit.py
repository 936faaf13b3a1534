"""The fit of one spectrum of pulse heights to all the staircases of a scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from labctl.analysis.heights import Heights, Staircase
from labctl.analysis.spectrum import fit_spectrum
from labctl.detector import Array

# Judgements of what moves a count besides shot noise: the light, from one level to the next, and
# the time for which a background click blinds an input.
_UNSTEADY, _BACKGROUND_BLINDS_S = 1e-3, 1e-8
# Judgements, as parts of a riser's width: a rough fit lets it lie so far off, and any fit that
# misses is first given this much.
_ROUGH_SLACK, _LEAST_SLACK = 0.03, 0.01
# Conventions: the slack grows until the risers' χ² for each cell is under this, in so many rounds.
_GOOD_MISFIT, _ROUNDS = 2.5, 4
# A convention: a cell is on a riser if the count changes by this part within a peak's width.
_ON_RISER = 0.05
# Conventions of the search: its steps in each round, where it stops, and its finite difference.
_MOST_STEPS, _TOLERANCE, _NUDGE = 25, 1e-3, 1e-6

# Judgements of what holds a parameter that the scan leaves open, each as one σ. A step is like the
# one before to this part of the first, and an input's offset is zero to this part.
_STEP_CHANGES, _OFFSET = 0.25, 0.05
# The first peak's ln width and its part that comes out low, and their change from peak to peak.
_FIRST_LOG_WIDTH, _LOG_WIDTH_CHANGES = 2.0, 0.15
_FIRST_LOW, _LOW_CHANGES = 0.01, 1e-3
# An input's gain; the baseline over the mean height; and how the brightest light bends that.
_GAIN, _SINKING, _BEND = 0.2, 0.2, 0.01

# A valley is the mean of two inputs at its lower edge, less that at its upper one.
_VALLEY_ROWS, _VALLEY_SIGNS = (0, 1, 0, 1), np.array([0.5, 0.5, -0.5, -0.5])


@dataclass(frozen=True)
class Valley:
    """The pulses between two heights, counted by two inputs at once and so without shot noise."""

    light: int
    low_v: float
    high_v: float
    chance: float
    sigma: float


class Fitted(NamedTuple):
    heights: Heights
    slack: float
    """The part of their width by which the risers miss."""
    weights: Array
    """[light, peak], and last the pulses that pass every threshold."""


def fit_heights(
    start: Heights,
    stairs: Sequence[Staircase],
    valleys: Sequence[Valley] = (),
    *,
    rough: bool = False,
) -> Fitted:
    cells = _Cells(start, stairs, valleys)
    prior, expected = _expectations(start, cells.most_mean_v)
    width_v = np.median(start.peaks.widths)
    on_risers = cells.riser * width_v > _ON_RISER * np.abs(cells.chance)

    slack, parameters = _ROUGH_SLACK if rough else 0.0, start.parameters
    for _ in range(_ROUNDS):
        sigma = np.sqrt(cells.variance + start.inputs * (slack * width_v * cells.riser) ** 2)
        fit = fit_spectrum(
            observed=np.append(cells.chance, [valley.chance for valley in valleys]),
            sigma=np.append(sigma, [valley.sigma for valley in valleys]),
            light=cells.light,
            design=cells.design,
            start=parameters,
            doubts=lambda parameters: prior @ parameters - expected,
            steps=_MOST_STEPS,
            slopes=partial(_with_prior, cells, prior),
            tolerance=_TOLERANCE,
        )
        parameters = fit.parameters
        misses = fit.residuals[: len(on_risers)][on_risers]
        misfit = start.inputs * np.mean(misses**2) if misses.size else 0.0
        if misfit < _GOOD_MISFIT:
            break
        slack = max(slack, _LEAST_SLACK) * math.sqrt(misfit)
    root = fit.root * math.sqrt(max(fit.misfit, 1))
    return Fitted(Heights(parameters, start.inputs, root), slack, fit.weights)


class _Cells:
    """What is fitted: each input's count at each level of each light, and then the valleys.

    The model is worked out at thresholds: one for each count, and four for each valley.
    """

    def __init__(
        self, start: Heights, stairs: Sequence[Staircase], valleys: Sequence[Valley]
    ) -> None:
        self._start = start
        means_v = np.array([start.mean_v(stair) for stair in stairs])
        self.most_mean_v = means_v.max()

        table = np.hstack([_table(number, stair) for number, stair in enumerate(stairs)])
        light, row = table[:2].astype(np.intp)
        level_v = table[2]
        # Above the peak that stands for all that were not seen, the model says nothing.
        modelled = start.height_v(level_v, row, means_v[light]) < start.peaks.centres[-1]
        light, row, level_v = light[modelled], row[modelled], level_v[modelled]
        self.chance, self.variance, self.riser = table[3:, modelled]

        valley_light = np.array([valley.light for valley in valleys], np.intp)
        edges_v = [edge for v in valleys for edge in (v.low_v, v.low_v, v.high_v, v.high_v)]
        self.light = np.append(light, valley_light)
        self._threshold_v = np.append(level_v, edges_v)
        self._threshold_row = np.append(row, _VALLEY_ROWS * len(valleys)).astype(int)
        self._threshold_light = np.append(light, np.repeat(valley_light, len(_VALLEY_ROWS)))
        self._mean_v = means_v[self._threshold_light]

    def design(self, parameters: Array) -> Array:
        """[cell, peak], and last a column for the pulses that pass every threshold."""
        heights = replace(self._start, parameters=parameters)
        above = heights.peaks.above(self._at_v(heights))
        return self._by_cell(np.column_stack([above, np.ones(len(above))]))

    def slopes(self, parameters: Array, weights: Array) -> Array:
        """[cell, parameter], at fixed weights."""
        heights = replace(self._start, parameters=parameters)
        peaks, at_v = heights.peaks, self._at_v(heights)
        above = peaks.above(at_v)
        scale = weights[self._threshold_light, :-1] / _NUDGE
        by_centre, by_width, by_low = (
            (nudged.above(at_v) - above) * scale
            for nudged in (
                replace(peaks, centres=peaks.centres + _NUDGE),
                replace(peaks, widths=peaks.widths * (1 + _NUDGE)),
                replace(peaks, low=np.asarray(peaks.low) + _NUDGE),
            )
        )

        # The other parameters lower a threshold's height, which is like raising all the peaks.
        row, mean_v = self._threshold_row, self._mean_v
        gains, offsets_v = heights.amplifiers()
        by_offset = (row[:, None] == np.arange(1, heights.inputs)) / gains[row, None]
        by_gain = by_offset * ((self._threshold_v - offsets_v[row]) / gains[row])[:, None]
        lowering = np.column_stack([by_gain, by_offset, -mean_v, -(mean_v**2)])
        by_shared = by_centre.sum(axis=1)[:, None] * lowering
        return self._by_cell(np.hstack([by_centre, by_width, by_low, by_shared]))

    def _at_v(self, heights: Heights) -> Array:
        return heights.height_v(self._threshold_v, self._threshold_row, self._mean_v)

    def _by_cell(self, by_threshold: Array) -> Array:
        counts, edges = np.split(by_threshold, [len(self.chance)])
        edges = edges.reshape(-1, len(_VALLEY_SIGNS), by_threshold.shape[1])
        return np.vstack([counts, _VALLEY_SIGNS @ edges])


def _with_prior(
    cells: _Cells, prior: Array, parameters: Array, weights: Array
) -> tuple[Array, Array]:
    return cells.slopes(parameters, weights), prior


def _table(light: int, stair: Staircase) -> Array:
    """[light, input, level, chance, variance, steepness; cell]"""
    chance, inputs = stair.chance, len(stair.chance)
    unsteady = chance * math.hypot(_UNSTEADY, stair.stray_cps * _BACKGROUND_BLINDS_S)
    # Two counts are added, so that a cell with none or all of the pulses has an error too.
    shot_variance = (np.abs(chance * (1 - chance)) + 2 / stair.pulses) / stair.pulses
    # Every input sees the same pulses, so together they say no more than one.
    variance = inputs * (shot_variance + unsteady**2)
    riser = np.abs(np.gradient(chance, stair.level_v, axis=1))
    rows = np.arange(inputs)[:, None]
    columns = np.broadcast_arrays(light, rows, stair.level_v, chance, variance, riser)
    return np.reshape(columns, (len(columns), -1))


def _expectations(start: Heights, most_mean_v: float) -> tuple[Array, Array]:
    """A matrix and a vector: matrix @ parameters − vector is each one's distance in σ."""
    peaks, other_inputs, step_v = start.seen + 1, start.inputs - 1, start.peaks.centres[0]
    change = np.eye(peaks) - np.eye(peaks, k=-1)

    def held(differences: Array, first_sigma: float, later_sigma: float) -> Array:
        sigmas = np.append(first_sigma, [later_sigma] * (peaks - 1))
        return np.asarray(differences / sigmas[:, None])

    shared_sigmas = [
        *[_GAIN] * other_inputs,
        *[_OFFSET * step_v] * other_inputs,
        _SINKING,
        _BEND / most_mean_v,
    ]
    matrix = block_diag(
        held(change @ change, step_v, _STEP_CHANGES * step_v),
        held(change, _FIRST_LOG_WIDTH, _LOG_WIDTH_CHANGES),
        held(change, _FIRST_LOW, _LOW_CHANGES),
        np.diag(1 / np.array(shared_sigmas)),
    )
    # The first peak's centre and width stay near their start, each gain near 1, and all else at 0.
    expected = np.zeros(len(start.parameters))
    expected[[0, peaks]] = (matrix @ start.parameters)[[0, peaks]]
    expected[3 * peaks : 3 * peaks + other_inputs] = 1 / _GAIN
    return matrix, expected
