"""The acquisitions of a threshold scan, which keep out of the noise.

They count only within the laser's peak, so ringing, afterpulses and background make no steps.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from labctl.analysis.heights import Heights, Staircase
from labctl.analysis.windows import Integers, find_window, peak_bins, window_bins
from labctl.detector import Array
from labctl.readouts.thresholds import causes
from labctl.readouts.thresholds.settings import Thresholds, dwell_s
from labctl.readouts.thresholds.staircase_fit import Valley
from labctl.readouts.thresholds.staircases import ON_FIRST_PEAK
from labctl.session import acquire
from labctl.session.readout import coarse_bin_ps
from labctl.session.session import LatchedError, Session
from labctl_drivers.errors import TransientError

# A convention: thresholds are asked for to 0.1 mV, which is finer than a tagger sets them.
VOLT_DIGITS = 4
# A judgement: no amplifier's noise is lower.
_LOWEST_V = 0.002
# A convention: each level of the survey is so much of the one before. 2 V to 2 mV takes 31.
_SURVEY_RATIO = 0.8
# Judgements: a level is in the noise if its flat background passes this rate, plus so many
# counts for each one in the peak. Once the noise is known, bright light may bring more.
_NOISE_CPS = 3e5
_BACKGROUND_IN_SURVEY, _BACKGROUND_LATER = 0.3, 3.0
# Judgements: the floor is so many times the last clean level, and at least this part of one click.
_FLOOR_OVER_CLEAN, _CLICK_OVER_FLOOR = 1.7, 10
# A judgement: a step of so many levels shows both its flat and its riser.
_LEVELS_IN_A_STEP = 12
# Conventions: the first top lies so far above the highest pulse seen, and is raised by such a
# factor while more than a few pulses pass it.
_TOP_MARGIN, _TOP_RAISE, _FEW_PULSES = 1.25, 1.15, 3
# Conventions: a staircase ends once all but 1e-4 of the pulses have passed so many levels.
_EVERY_PULSE, _FULL_LEVELS = 0.9999, 4
# Derived: a step needs a level above it, one on its riser, and two to show a flat.
_FEWEST_LEVELS = 4
# A judgement: so many steps either side of a cut lie in the valley, clear of peaks 7 σ apart.
_VALLEY_HALF_WIDTH = 0.15
# A convention: the two inputs change places so often, which gives their scatter.
_SWAPS = 4

Level = tuple[float, Integers]
"""A threshold in volts, and [input, bin] the counts at it."""


class Scanner:
    """Call `survey` first, then `climb` for each light."""

    def __init__(self, session: Session) -> None:
        settings, spec = session.settings, session.tagger.spec()
        self._session = session
        self._highest_v = spec.max_threshold_v
        self._period_ps = settings.optics.period_ps
        self._bin_ps = coarse_bin_ps(settings, spec)
        self._dwell_s = dwell_s(settings)
        self._pulses = self._dwell_s * settings.optics.rate_hz
        self._step_v = settings.of(Thresholds).scan_step_v
        self._windows: list[Integers] = []
        self._stored: dict[str, list[Any]] = {}
        self.inputs = spec.inputs
        self.fwhm_ns = 0.0
        """Of the clicks' delays, at the least."""
        self.floor_v = 0.0
        """The lowest threshold that is clear of the noise."""

    def survey(self) -> tuple[float, float]:
        """Find the peaks in time and the noise. Gives the chance of a click, and the top."""
        count = math.log(_LOWEST_V / self._highest_v, _SURVEY_RATIO)
        levels_v = self._highest_v * _SURVEY_RATIO ** np.arange(count)
        found = list(self._descend(levels_v))
        self._place_windows(found, noisy=len(found) < len(levels_v))

        stair = self._staircase(0.0, found)[0]
        clicked = float(stair.chance[0].max())
        single_v, clean_v = stair.height_v(ON_FIRST_PEAK * clicked), found[-1][0]
        above_noise_v = min(_FLOOR_OVER_CLEAN * clean_v, (clean_v + single_v) / 2)
        self.floor_v = round(max(above_noise_v, single_v / _CLICK_OVER_FLOOR), VOLT_DIGITS)
        self._step_v = min(self._step_v, float(f"{single_v / _LEVELS_IN_A_STEP:.2g}"))
        return clicked, _TOP_MARGIN * stair.height_v(1 / self._pulses)

    def climb(self, mu: float, top_v: float) -> Staircase:
        """One light's staircase, from above its highest pulses down. It joins the record."""
        self._session.shine(self._session.light.near(mu))
        while top_v < self._highest_v and self._in_window(self._look(top_v)).max() > _FEW_PULSES:
            top_v *= _TOP_RAISE
        steps = int(min(top_v, self._highest_v) / self._step_v)
        levels_v = np.arange(steps, 0, -1) * self._step_v

        found, full_levels = [], 0
        for level_v, counts in self._descend(levels_v[levels_v >= self.floor_v]):
            found.append((round(level_v, VOLT_DIGITS), counts))
            if self._in_window(counts).min() > _EVERY_PULSE * self._pulses:
                full_levels += 1
            if full_levels == _FULL_LEVELS:
                break
        if len(found) < _FEWEST_LEVELS or not self._in_window(found[-1][1]).all():
            raise LatchedError(
                f"The detector has stopped counting at μ = {mu:.3g}: it has latched."
            )
        stair, columns = self._staircase(mu, found)
        self._keep(columns)
        return stair

    def valley(
        self, light: int, stair: Staircase, heights: Heights, cut_v: float, step_v: float
    ) -> Valley:
        """Two inputs count either side of a cut, and then change places."""
        self._session.shine(self._session.light.near(stair.mu))
        half_v = _VALLEY_HALF_WIDTH * step_v
        low_v = max(cut_v - half_v - heights.sinking_v(heights.mean_v(stair)), self.floor_v)
        high_v = round(low_v + 2 * half_v, VOLT_DIGITS)
        low_v = round(low_v, VOLT_DIGITS)

        between = np.zeros((_SWAPS, 2))
        for swap in range(_SWAPS):
            between[swap, 0] = self._first_less_second(low_v, high_v)
            between[swap, 1] = -self._first_less_second(high_v, low_v)
        means = between.mean(axis=1)  # what one input loses and the other does not cancels
        shot_variance = np.abs(between).mean() / 2 + 1 / _SWAPS
        variance = max(shot_variance, means.var(ddof=1)) / _SWAPS
        chance, sigma = means.mean() / self._pulses, math.sqrt(variance) / self._pulses
        return Valley(light, low_v, high_v, chance, sigma)

    def _first_less_second(self, first_v: float, second_v: float) -> float:
        counts = self._count(first_v, second_v)
        in_window, background = self._in_window(counts), self._background(counts)
        return float((in_window[0] - background[0]) - (in_window[1] - background[1]))

    def _count(self, *thresholds_v: float) -> Integers:
        acquire.set_thresholds(self._session, [round(float(v), VOLT_DIGITS) for v in thresholds_v])
        return self._session.tagger.histogram(self._dwell_s, self._bin_ps, self._period_ps).counts

    def _look(self, level_v: float) -> Integers:
        """Every input at one threshold; a few at a time, if the tagger cannot take them all."""
        turns = np.arange(self.inputs) // acquire.inputs_at_once(self._session)
        taken = [
            self._count(*np.where(turns == turn, level_v, self._highest_v))
            for turn in range(turns[-1] + 1)
        ]
        return np.array([taken[turn][row] for row, turn in enumerate(turns)])

    def _descend(self, levels_v: Iterable[float]) -> Iterator[Level]:
        """Ends at the noise. An overloaded input may even read low, so none below is believed."""
        for level_v in levels_v:
            try:
                counts = self._look(level_v)
            except TransientError:
                try:  # a flood of counts comes again, and a passing fault does not
                    counts = self._look(level_v)
                except TransientError:
                    if self.floor_v or level_v == self._highest_v:
                        raise
                    self._session.keep({"cut_short": True})
                    return
            if self._is_noise(counts):
                return
            yield level_v, counts

    def _is_noise(self, counts: Integers) -> bool:
        flat = np.median(counts, axis=1) * counts.shape[1]
        in_peak = counts.sum(axis=1) - flat
        for_each = _BACKGROUND_LATER if self.floor_v else _BACKGROUND_IN_SURVEY
        return bool((flat > _NOISE_CPS * self._dwell_s + for_each * in_peak).any())

    def _place_windows(self, found: list[Level], *, noisy: bool) -> None:
        if not found:
            raise causes.no_pulses(1, others_count=False, noisy=noisy)
        summed = np.sum([counts for _, counts in found], axis=0)
        for row, counts in enumerate(summed):
            # A window of two bins needs as many outside it, to stand out from.
            if len(counts) < 4 or find_window(counts, 2) is None:
                raise causes.no_pulses(row + 1, bool(summed.any()), noisy)
            self._windows.append(window_bins(len(counts), *peak_bins(counts)))
        over_half = int(np.sum(summed[0] > summed[0].max() / 2))
        self.fwhm_ns = max(over_half - 2, 0) * self._bin_ps / 1e3  # the outer two may be slivers

    def _in_window(self, counts: Integers) -> Array:
        """For each input."""
        pairs = zip(counts, self._windows, strict=True)
        return np.array([row[bins].sum() for row, bins in pairs], float)

    def _background(self, counts: Integers) -> Array:
        """For each input, the background clicks in a window's time."""
        pairs = zip(counts, self._windows, strict=True)
        return np.array([np.median(row) * len(bins) for row, bins in pairs])

    def _staircase(self, mu: float, found: list[Level]) -> tuple[Staircase, dict[str, Any]]:
        """With the columns that the record keeps of it."""
        rising = found[::-1]
        level_v = np.array([level_v for level_v, _ in rising])
        counts = np.column_stack([self._in_window(counts) for _, counts in rising])
        background = np.column_stack([self._background(counts) for _, counts in rising])
        # Beside a pulse of the laser, a background click adds no tag.
        background *= np.maximum(1 - counts / self._pulses, 0)
        lowest = rising[0][1][0]
        stray_cps = float(np.median(lowest)) * len(lowest) / self._dwell_s
        rate_hz = self._pulses / self._dwell_s
        chance = (counts - background) / self._pulses
        columns = {
            "level_v": level_v,
            "counts": counts.astype(int),
            "background": background,
            "pulses": np.full(len(level_v), self._pulses),
            "light_mu": np.full(len(level_v), float(mu)),
            "strays": np.full(len(level_v), stray_cps / rate_hz),
        }
        return Staircase(mu, level_v, chance, self._pulses, stray_cps, rate_hz), columns

    def _keep(self, columns: dict[str, Any]) -> None:
        """After each light, so that a scan which fails can still be drawn."""
        for name, values in columns.items():
            self._stored.setdefault(name, []).append(values)
        kept = {name: np.concatenate(parts, axis=-1) for name, parts in self._stored.items()}
        axes: dict[str, tuple[str, ...]] = {
            "counts": ("input", "level_v"),
            "background": ("input", "level_v"),
            **dict.fromkeys(("pulses", "light_mu", "strays"), ("level_v",)),
        }
        self._session.keep(kept | {"input": np.arange(1, self.inputs + 1)}, axes)
