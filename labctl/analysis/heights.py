"""The spectrum of a detector's pulse heights, as a threshold scan shows it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.analysis.spectrum import Peaks
from labctl.detector import Array

# Derived: pixels of unequal gain widen the second peak by √2 at most, and later ones by less. One
# peak that stands for two, 4 σ apart, is 2.2 times as wide as either.
_MOST_WIDENING = 2.0
# A judgement: steps shrink as an amplifier saturates, and a peak that is lost doubles one.
_MOST_STEP_GROWTH = 1.8


@dataclass(frozen=True, eq=False)
class Staircase:
    """One light's scan, in ascending order of threshold."""

    mu: float
    level_v: Array
    chance: Array
    """[input, level]: counts in the laser's window for each pulse, less the background."""
    pulses: float
    stray_cps: float = 0.0
    rate_hz: float = 1.0

    def at(self, level_v: Array | float) -> Any:
        return np.interp(level_v, self.level_v, self.chance[0])

    def height_v(self, chance: float) -> float:
        """The height that this part of the pulses passes."""
        falling = np.maximum.accumulate(self.chance[0, ::-1])
        return float(np.interp(chance, falling, self.level_v[::-1]))


@dataclass(frozen=True, eq=False)
class Heights:
    """The peaks as input 1 sees them in faint light. The last stands for all that were not seen.

    `parameters` has each peak's centre, the logarithm of each width, and each part that comes out
    low; a gain and an offset for each further input; and the two terms of the baseline's sinking.
    """

    parameters: Array
    inputs: int
    root: Array
    """root @ root.T is the parameters' covariance."""

    @property
    def seen(self) -> int:
        return (len(self.parameters) - 2 * self.inputs) // 3 - 1

    @property
    def peaks(self) -> Peaks:
        centres, widths, low = self.parameters[: 3 * self.seen + 3].reshape(3, -1)
        return Peaks(centres, np.exp(np.clip(widths, -15, 3)), low=low)

    @property
    def low_part(self) -> tuple[float, float]:
        """The part of the single clicks that come out low, and its error."""
        index = 2 * (self.seen + 1)
        return float(self.parameters[index]), float(np.linalg.norm(self.root[index]))

    @property
    def steps_v(self) -> Array:
        return np.diff(self.peaks.centres, prepend=0)[:-1]

    @property
    def sigmas_apart(self) -> Array:
        """Of each peak from the one below."""
        widths_v = self.peaks.widths[:-1]
        return np.asarray(2 * self.steps_v / (widths_v + np.append(widths_v[0], widths_v[:-1])))

    @property
    def believable(self) -> int:
        """How many peaks, from the first up, are each much like the one below."""
        widths_v, steps_v = self.peaks.widths[:-1], self.steps_v
        too_wide = widths_v[1:] > _MOST_WIDENING * widths_v[:-1]
        out_of_step = (steps_v[1:] <= 0) | (steps_v[1:] > _MOST_STEP_GROWTH * steps_v[:-1])
        unlike = np.flatnonzero(too_wide | out_of_step)
        return int(unlike[0]) + 1 if unlike.size else self.seen

    def lowest(self, count: int) -> "Heights":
        """So many peaks. The one that stands for all the others lies a step above them."""
        heights = self.with_peaks([*range(count), count - 1])
        heights.parameters[count] += self.steps_v[count - 1]
        return heights

    def with_peaks(self, which: Sequence[int]) -> "Heights":
        own, shared = np.split(self.parameters, [3 * self.seen + 3])
        return replace(self, parameters=np.append(own.reshape(3, -1)[:, which], shared))

    def moved(self, step: Array) -> "Heights":
        return replace(self, parameters=self.parameters + step)

    def sinking_v(self, mean_v: Array | float) -> Any:
        """How far the baseline lies below zero when the mean height for each pulse is `mean_v`."""
        linear, bend = self.parameters[-2:]
        return mean_v * (linear + bend * mean_v)

    def amplifiers(self) -> tuple[Array, Array]:
        gains, offsets_v = self.parameters[3 * self.seen + 3 : -2].reshape(2, -1)
        return np.append(1, gains), np.append(0, offsets_v)

    def height_v(self, threshold_v: Array, row: Any, mean_v: Array | float) -> Array:
        """The height in faint light that a threshold on input `row + 1` stands for."""
        gains, offsets_v = self.amplifiers()
        return np.asarray((threshold_v - offsets_v[row]) / gains[row] + self.sinking_v(mean_v))

    def cuts_v(self, floor_v: float) -> Array:
        """As many σ from the peak on either side. The first has only the noise below it."""
        centres, widths = self.peaks.centres[:-1], self.peaks.widths[:-1]
        between = centres[:-1] + np.diff(centres) * widths[:-1] / (widths[:-1] + widths[1:])
        return np.append(max(min(centres[0] / 2, centres[0] - 4.5 * widths[0]), floor_v), between)

    def mean_v(self, stair: Staircase) -> float:
        mean_v = 0.0
        for _ in range(5):
            cuts_v = self.cuts_v(0.0) - self.sinking_v(mean_v)
            mean_v = float(stair.at(cuts_v) @ self.steps_v)
            mean_v += self.steps_v[0] * stair.stray_cps / stair.rate_hz
        return mean_v

    def classes(self, stair: Staircase) -> Array:
        """Roughly, the chance of at least 1, 2, ... clicks in this light."""
        return np.asarray(stair.at(self.cuts_v(0.0) - self.sinking_v(self.mean_v(stair))))
