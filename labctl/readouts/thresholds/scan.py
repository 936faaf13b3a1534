"""The threshold scan, which picks its own light and keeps out of the noise.

It counts only within the laser's peak, so that ringing, afterpulses and stray clicks make no steps.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from labctl.analysis.heights import Heights, Staircase
from labctl.analysis.windows import Integers, find_window, peak_bins, window_bins
from labctl.detector import Array
from labctl.errors import SetupError
from labctl.readouts.thresholds import causes, staircases
from labctl.readouts.thresholds.settings import Thresholds, dwell_s
from labctl.readouts.thresholds.staircases import Valley
from labctl.session import acquire
from labctl.session.readout import coarse_bin_ps
from labctl.session.session import LatchedError, Session
from labctl_drivers.errors import TransientError

_LOWEST_V = 0.002
_BRIGHTER = 3.0
_WELL_SEEN, _JUST_SEEN = 0.02, 5e-4
_EVERY_PULSE = 0.9999
_SWAPS = 4
_LEAST_SIGMAS = 3.2
_FAST_HZ = 20e6


class _Scan:
    def __init__(self, session: Session) -> None:
        self.session, spec = session, session.tagger.spec()
        self.inputs, self.top_v = spec.inputs, spec.max_threshold_v
        self.period_ps, self.dwell_s = session.settings.optics.period_ps, dwell_s(session.settings)
        self.bin_ps = coarse_bin_ps(session.settings, spec)
        self.pulses = self.dwell_s * session.settings.optics.rate_hz
        self.windows: list[Integers] = []
        self.fwhm_ns = self.floor_v = 0.0
        self.step_v = session.settings.of(Thresholds).scan_step_v
        self.stairs: list[Staircase] = []
        self._cells: dict[str, list[Any]] = {}

    def count(self, *thresholds_v: float) -> Integers:
        acquire.set_thresholds(self.session, [round(float(v), 4) for v in thresholds_v])
        return self.session.tagger.histogram(self.dwell_s, self.bin_ps, self.period_ps).counts

    def look(self, level_v: float) -> Integers:
        """Every input at one threshold; a few at a time, if the tagger cannot take them all."""
        at_once = acquire.inputs_at_once(self.session)
        turns = np.arange(self.inputs) // at_once
        taken = [
            self.count(*np.where(turns == n, level_v, self.top_v)) for n in range(turns[-1] + 1)
        ]
        return np.array([taken[turn][row] for row, turn in enumerate(turns)])

    def descend(self, levels_v: Iterable[float]) -> Iterator[tuple[float, Integers]]:
        """Ends at the noise. An overloaded input may even read low, so none below is believed."""
        for level_v in levels_v:
            try:
                counts = self.look(level_v)
            except TransientError:
                try:  # a flood of counts comes again, and a passing fault does not
                    counts = self.look(level_v)
                except TransientError:
                    if self.floor_v or level_v == self.top_v:
                        raise
                    self.session.keep({"cut_short": True})
                    return
            typical = np.median(counts, axis=1) * counts.shape[1]
            # Bright light has more strays for each pulse, and the noise is known by then.
            usual = (3.0 if self.floor_v else 0.3) * (counts.sum(axis=1) - typical)
            if (typical > 3e5 * self.dwell_s + usual).any():
                return
            yield level_v, counts

    def survey(self) -> tuple[float, float]:
        """Find the peaks in time and the noise. Gives the chance of a click, and the top."""
        levels_v = self.top_v * 0.8 ** np.arange(math.log(_LOWEST_V / self.top_v, 0.8))
        found = list(self.descend(levels_v))
        summed = sum((counts for _, counts in found), np.zeros((self.inputs, 4), np.int64)[:, :1])
        for row, counts in enumerate(summed):
            if len(counts) < 4 or find_window(counts, 2) is None:
                raise causes.no_pulses(row + 1, bool(summed.any()), len(found) < len(levels_v))
            self.windows.append(window_bins(len(counts), *peak_bins(counts)))
        self.fwhm_ns = max(int(np.sum(summed[0] > summed[0].max() / 2)) - 2, 0) * self.bin_ps / 1e3
        stair = self._staircase(0.0, found)[0]
        clicked = float(stair.chance[0].max())
        single_v, clean_v = stair.height_v(0.67 * clicked), found[-1][0]
        self.floor_v = round(max(min(1.7 * clean_v, (clean_v + single_v) / 2), single_v / 10), 4)
        self.step_v = min(self.step_v, float(f"{single_v / 12:.2g}"))
        return clicked, 1.25 * stair.height_v(1 / self.pulses)

    def climb(self, mu: float, top_v: float) -> Staircase:
        """One light's staircase, from above its highest pulses down."""
        self.session.shine(self.session.light.near(mu))
        while top_v < self.top_v and self._inside(self.look(top_v))[0].max() > 3:
            top_v *= 1.15
        steps = np.arange(int(min(top_v, self.top_v) / self.step_v), 0, -1)
        found, full = [], 0
        for level_v, counts in self.descend(v for v in steps * self.step_v if v >= self.floor_v):
            found.append((round(level_v, 4), counts))
            if (full := full + (self._inside(counts)[0].min() > _EVERY_PULSE * self.pulses)) > 3:
                break
        if len(found) < 4 or not self._inside(found[-1][1])[0].all():
            raise LatchedError(
                f"The detector has stopped counting at μ = {mu:.3g}: it has latched."
            )
        stair, cells = self._staircase(mu, found)
        for name, values in cells.items():
            self._cells.setdefault(name, []).append(values)
        kept = {name: np.concatenate(parts, axis=-1) for name, parts in self._cells.items()}
        axes = {name: ("input", "level_v")[-kept[name].ndim :] for name in set(kept) - {"level_v"}}
        self.session.keep(kept | {"input": np.arange(1, self.inputs + 1)}, axes)
        return stair

    def cuts_v(self, heights: Heights) -> Array:
        """The noise may have sunk with the baseline when it was looked for."""
        return heights.cuts_v(
            self.floor_v + max(heights.sinking_v(heights.mean_v(self.stairs[0])), 0)
        )

    def valleys(self, heights: Heights, count: int) -> list[Valley]:
        """Two inputs count either side of each cut, and then change places."""
        weights = [-np.diff(heights.classes(stair), append=0) for stair in self.stairs]
        best = (weights >= 0.5 * np.max(weights, axis=0)).argmax(axis=0)
        found = []
        for k, cut_v in enumerate(self.cuts_v(heights)[:count] if self.inputs > 1 else ()):
            stair, half_v = self.stairs[best[k]], 0.15 * heights.steps_v[k]
            self.session.shine(self.session.light.near(stair.mu))
            low_v = max(cut_v - half_v - heights.sinking_v(heights.mean_v(stair)), self.floor_v)
            low_v, high_v = round(low_v, 4), round(low_v + 2 * half_v, 4)
            pairs = [(low_v, high_v), (high_v, low_v)] * _SWAPS
            counts = np.array([self._inside(self.count(*pair))[:, :2] for pair in pairs])
            between = (np.diff(counts[:, 1] - counts[:, 0]).reshape(-1, 2)) * [1, -1]
            each = between.mean(axis=1)
            variance = max(np.abs(between).mean() / 2 + 1 / _SWAPS, each.var(ddof=1)) / _SWAPS
            figures = np.array([each.mean(), math.sqrt(variance)]) / self.pulses
            found.append(Valley(int(best[k]), low_v, high_v, *figures))
        return found

    def _inside(self, counts: Integers) -> Array:
        """[the counts in the window, and the background among them; input]"""
        pairs = list(zip(counts, self.windows, strict=True))
        return np.array([(row[bins].sum(), np.median(row) * len(bins)) for row, bins in pairs]).T

    def _staircase(
        self, mu: float, found: list[tuple[float, Integers]]
    ) -> tuple[Staircase, dict[str, Any]]:
        level_v = np.array([level_v for level_v, _ in found[::-1]])
        counts, background = np.stack([self._inside(counts) for _, counts in found[::-1]], axis=-1)
        background *= np.maximum(1 - counts / self.pulses, 0)  # beside a pulse, a stray adds no tag
        stray_cps = float(np.median(found[-1][1][0])) * found[-1][1].shape[1] / self.dwell_s
        stair = Staircase(
            mu,
            level_v,
            (counts - background) / self.pulses,
            self.pulses,
            stray_cps,
            self.pulses / self.dwell_s,
        )
        cells = {"level_v": level_v, "counts": counts.astype(int), "background": background}
        same = {"pulses": self.pulses, "light_mu": mu, "strays": stray_cps / stair.rate_hz}
        return stair, cells | {name: 0 * level_v + value for name, value in same.items()}


def scan(session: Session) -> dict[str, Any]:
    settings, given = session.settings, session.settings.of(Thresholds)
    wanted = given.how_many(settings.detector.pixels)
    pixels = settings.detector.pixels if settings.detector.model == "pixels" else None
    calibrated = session.calibrated(given.scan_mu)
    limits = (settings.checks.max_mu, dict(settings)["sweep"].max_mu)
    most_mu = min(session.light.most_mu(), max(min(mu or math.inf for mu in limits), given.scan_mu))
    work, mu = _Scan(session), min(given.scan_mu, 1.0)
    session.shine(session.light.near(mu))
    clicked, top_v = work.survey()
    exposure = -math.log(max(1 - clicked, 1e-3)) / mu
    if not 0.4 < exposure * mu < 1.2:
        mu = float(f"{min(0.8 / exposure, most_mu / 2):.2g}")
    work.stairs.append(work.climb(mu, top_v))
    most = min((pixels or wanted + 1) + 1, wanted + 2)
    spectrum = staircases.spectrum_of(work.stairs, most, None)
    while mu < most_mu and (
        len(work.stairs) < 3 or _chance(spectrum.heights, work, wanted) < _WELL_SEEN
    ):
        mu = min(float(f"{_BRIGHTER * mu:.2g}"), most_mu)
        try:
            work.stairs.append(work.climb(mu, work.stairs[-1].level_v[-1]))
        except (LatchedError, TransientError):  # the detector or the tagger can take no more
            session.keep({"cut_short": True})
            session.bench.guard.block()
            most_mu = work.stairs[-1].mu
            break
        spectrum = staircases.spectrum_of(work.stairs, most, spectrum)
        if spectrum.lights < len(work.stairs):
            work.stairs.pop()
            most_mu = work.stairs[-1].mu
            break

    heights, slack = spectrum.heights, spectrum.slack
    if spectrum.top_left_out:
        wanted = min(wanted, heights.seen)
    count, fault = _usable(heights, work, pixels, wanted, slack)
    if fault or settings.optics.rate_hz > _FAST_HZ:
        faint = work.climb(work.stairs[0].mu / 10, work.stairs[0].level_v[-1])
        fault = causes.unrecovered(faint, work.stairs[0], settings.optics.rate_hz) or fault
    if fault:
        centres_v, margins_v = heights.peaks.centres[:-1], 2 * heights.peaks.widths[:-1]
        low_v = np.append(work.floor_v, centres_v + margins_v)[:-1]
        session.keep({"step_low_v": low_v, "step_high_v": np.maximum(centres_v - margins_v, low_v)})
        raise SetupError(causes.long_pulses(work.fwhm_ns) or fault)
    valleys = work.valleys(heights, count)
    heights = staircases.fit_heights(heights, work.stairs, valleys)[0]
    session.shine(calibrated)
    acquire.confirm_alive(session, work.floor_v)
    columns = {f"valley_{n}": [vars(v)[n] for v in valleys] for n in Valley.__dataclass_fields__}
    return columns | _choices(heights, work, count, given.scan_mu) | {"most_mu": most_mu}


def _chance(heights: Heights, work: _Scan, clicks: int) -> float:
    """Of at least so many clicks in the brightest light."""
    return float(heights.classes(work.stairs[-1])[clicks - 1]) if clicks <= heights.seen else 0.0


def _usable(
    heights: Heights, work: _Scan, pixels: int | None, wanted: int, slack: float
) -> tuple[int, str]:
    """How many thresholds the spectrum allows, or why it allows none."""
    count, top = min(heights.seen, wanted), _chance(heights, work, heights.seen)
    crowded = np.flatnonzero(heights.sigmas_apart[:count] < _LEAST_SIGMAS)
    if crowded.size and crowded[0] < 2:
        return 0, causes.overlap(int(crowded[0]), heights.sigmas_apart[crowded[0]])
    if slack > 1 or (heights.steps_v <= 0).any():
        return 0, causes.NO_STEPS
    if crowded.size:
        return int(crowded[0]), ""
    # Stray clicks that pile up on a pulse give a faint peak above the last.
    if pixels and heights.seen > pixels and top > 0.1 * _chance(heights, work, pixels):
        steps = staircases.with_light(heights, work.stairs, 4 * pixels)[0].seen
        return 0, causes.pixels(f"at least {steps}", pixels)
    if pixels and heights.seen < wanted and top > 5 * _WELL_SEEN:
        return 0, causes.pixels(str(heights.seen), pixels)
    while count > 1 and _chance(heights, work, count) < _JUST_SEEN:
        count -= 1
    return count, ""


def _choices(heights: Heights, work: _Scan, count: int, scan_mu: float) -> dict[str, Any]:
    rows = np.arange(count) % work.inputs
    gains, offsets_v = (values[rows] for values in heights.amplifiers())
    cuts_v, peaks = work.cuts_v(heights)[:count], heights.peaks
    mus = np.array([stair.mu for stair in work.stairs])
    chances = np.array([heights.classes(stair)[:count] for stair in work.stairs])
    usual = chances[max(int(np.sum(mus <= scan_mu)) - 1, 0)] >= _JUST_SEEN
    enough = np.minimum((chances < 10 * _JUST_SEEN).sum(axis=0), len(mus) - 1)
    means_v = np.array([heights.mean_v(stair) for stair in work.stairs])
    # The sinking that the scan cannot tell from none is not followed.
    real = heights.sinking_v(means_v[-1]) > 0.03 * heights.steps_v.min()
    edges_v = np.append(work.floor_v, peaks.centres + 2 * peaks.widths)[:count]
    return {
        "chosen_v": np.round(cuts_v * gains + offsets_v, 4),
        "step_low_v": np.round(np.minimum(edges_v, cuts_v), 4),
        "step_high_v": np.round(np.maximum((peaks.centres - 2 * peaks.widths)[:count], cuts_v), 4),
        "floor_v": work.floor_v,
        "fwhm_ns": work.fwhm_ns,
        "look_mu": np.where(usual, scan_mu, mus[enough]),
        "sinking_mu": mus,
        "passed": chances,
        "sinking_v": np.round(real * heights.sinking_v(means_v), 4),
        "fitted_parameters": heights.parameters,
        "fitted_root": heights.root,
    }
