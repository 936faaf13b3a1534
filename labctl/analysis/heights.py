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
# Derived: a cut so many σ below the first peak misses 3 in a million of its pulses.
_FIRST_CUT_SIGMAS = 4.5
# From 0.3 µV to 20 V. A fit may try any width, and only its exponential must stay finite.
_LOG_WIDTH_RANGE = -15, 3
# Derived: the baseline and the mean height depend on each other only through the pulses near the
# cuts, so a few rounds settle both.
BASELINE_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Staircase:
    """One light's scan, in ascending order of threshold."""

    mu: float
    level_v: Array
    chance: Array
    """[input, level]: counts in the laser's window for each pulse, less the background."""
    pulses: float
    """At each level."""
    stray_cps: float = 0.0
    """The background clicks at the lowest level."""
    rate_hz: float = 1.0

    def at(self, level_v: Array | float) -> Any:
        """The part of the pulses that pass this threshold on input 1."""
        return np.interp(level_v, self.level_v, self.chance[0])

    def height_v(self, chance: float) -> float:
        """The height that this part of the pulses passes."""
        from_the_top = np.maximum.accumulate(self.chance[0, ::-1])  # noise must not make it fall
        return float(np.interp(chance, from_the_top, self.level_v[::-1]))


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

    @classmethod
    def of_one_peak(cls, centre_v: float, log_width: float, gains: Array) -> "Heights":
        """With no low pulses, offsets or sinking, and no errors. `gains` are from input 2 on."""
        peaks = [centre_v, 2 * centre_v, log_width, log_width, 0, 0]
        parameters = np.concatenate([peaks, gains, np.zeros(len(gains)), [0, 0]])
        return cls(parameters, len(gains) + 1, np.zeros((len(parameters), 0)))

    @property
    def seen(self) -> int:
        """The number of peaks, without the last."""
        shared = 2 * (self.inputs - 1) + 2
        return (len(self.parameters) - shared) // 3 - 1

    @property
    def _by_peak(self) -> Array:
        """[centre, ln width, part low; peak]"""
        return self.parameters[: 3 * (self.seen + 1)].reshape(3, -1)

    @property
    def _shared(self) -> Array:
        return self.parameters[3 * (self.seen + 1) :]

    @property
    def peaks(self) -> Peaks:
        centres_v, log_widths, low = self._by_peak
        return Peaks(centres_v, np.exp(np.clip(log_widths, *_LOG_WIDTH_RANGE)), low=low)

    @property
    def low_part(self) -> tuple[float, float]:
        """The part of the single clicks that come out low, and its error."""
        index = 2 * (self.seen + 1)  # after the centres and the widths
        return float(self.parameters[index]), float(np.linalg.norm(self.root[index]))

    @property
    def steps_v(self) -> Array:
        """Up to each peak that was seen."""
        return np.diff(self.peaks.centres, prepend=0)[:-1]

    @property
    def sigmas_apart(self) -> Array:
        """Of each peak from the one below."""
        widths_v = self.peaks.widths[:-1]
        below_v = np.append(widths_v[0], widths_v[:-1])  # the noise is as wide as the first peak
        return np.asarray(2 * self.steps_v / (widths_v + below_v))

    @property
    def believable(self) -> int:
        """How many peaks, from the first up, are each much like the one below."""
        widths_v, steps_v = self.peaks.widths[:-1], self.steps_v
        too_wide = widths_v[1:] > _MOST_WIDENING * widths_v[:-1]
        # Of the two steps below, since a few pixels may give uneven ones.
        usual_v = np.maximum(steps_v, np.append(0, steps_v[:-1]))[:-1]
        out_of_step = (steps_v[1:] <= 0) | (steps_v[1:] > _MOST_STEP_GROWTH * usual_v)
        unlike = np.flatnonzero(too_wide | out_of_step)
        return int(unlike[0]) + 1 if unlike.size else self.seen

    def lowest(self, count: int) -> "Heights":
        """So many peaks. The one that stands for all the others lies a step above them."""
        heights = self.with_peaks([*range(count), count - 1])
        heights.parameters[count] += self.steps_v[count - 1]
        return heights

    def with_peaks(self, which: Sequence[int]) -> "Heights":
        """These peaks, in this order. `root` no longer holds."""
        return replace(self, parameters=np.append(self._by_peak[:, which], self._shared))

    def with_peak_at(self, centre_v: float) -> "Heights":
        """One more peak, shaped like the highest so far. The last moves a step above it."""
        highest = self.seen - 1
        heights = self.with_peaks([*range(self.seen), highest, highest])
        heights.parameters[highest + 1] = centre_v
        heights.parameters[highest + 2] = 2 * centre_v - self.peaks.centres[highest]
        return heights

    def moved(self, step: Array) -> "Heights":
        return replace(self, parameters=self.parameters + step)

    def sinking_v(self, mean_v: Array | float) -> Any:
        """How far the baseline lies below zero when the mean height for each pulse is `mean_v`."""
        linear, bend = self.parameters[-2:]
        return mean_v * (linear + bend * mean_v)

    def amplifiers(self) -> tuple[Array, Array]:
        """Each input's gain and offset, against input 1."""
        gains, offsets_v = self._shared[:-2].reshape(2, -1)
        return np.append(1, gains), np.append(0, offsets_v)

    def height_v(self, threshold_v: Array, row: Any, mean_v: Array | float) -> Array:
        """The height in faint light that a threshold on input `row + 1` stands for."""
        gains, offsets_v = self.amplifiers()
        return np.asarray((threshold_v - offsets_v[row]) / gains[row] + self.sinking_v(mean_v))

    def cuts_v(self, floor_v: float) -> Array:
        """As many σ from the peak on either side. The first has only the noise below it."""
        centres_v, widths_v = self.peaks.centres[:-1], self.peaks.widths[:-1]
        first_v = min(centres_v[0] / 2, centres_v[0] - _FIRST_CUT_SIGMAS * widths_v[0])
        up_v = np.diff(centres_v) * widths_v[:-1] / (widths_v[:-1] + widths_v[1:])
        return np.append(max(first_v, floor_v), centres_v[:-1] + up_v)

    def mean_v(self, stair: Staircase) -> float:
        """The mean height for each pulse in this light, with its background clicks."""
        cuts_v, steps_v = self.cuts_v(0.0), self.steps_v
        background_v = steps_v[0] * stair.stray_cps / stair.rate_hz
        mean_v = 0.0
        for _ in range(BASELINE_ROUNDS):
            at_least = stair.at(cuts_v - self.sinking_v(mean_v))
            mean_v = float(at_least @ steps_v) + background_v
        return mean_v

    def classes(self, stair: Staircase) -> Array:
        """Roughly, the chance of at least 1, 2, ... clicks in this light."""
        sunk_v = self.sinking_v(self.mean_v(stair))
        return np.asarray(stair.at(self.cuts_v(0.0) - sunk_v))
