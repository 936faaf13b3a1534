"""The two things that every calibration of μ assumes, measured at the start of a sitting."""

import math
from collections import Counter
from contextlib import suppress
from itertools import combinations, pairwise

import numpy as np

from labctl.analysis.calibration.attenuation import RELATIVE_PER_DB
from labctl.analysis.calibration.linearity import Linearity, Pair, fit_range_steps
from labctl.bench.bench import Bench
from labctl.session.calibrate import reach_db
from labctl.session.photometer import Photometer, Reading
from labctl_drivers.errors import OverRangeError
from labctl_drivers.roles import PowerMeter

_LEVELS = (0.7, 0.2)
_PARTS = (0.45, 0.29, 0.19, 0.095, 0.009)
_LEAST_NOISE = 1e-4
_PAIR_DB = 26.0, 36.0
_ORDINARY_INTERACTION = 0.02


def range_steps(bench: Bench, photometer: Photometer, full: Reading) -> Linearity | None:
    """One light on two ranges. A second, fainter light tells a step from a bent scale."""
    ranges_w, pairs, count = _ranges_w(bench.meter), list[Pair](), len(bench.guard.zero)
    if not ranges_w:
        return None
    faintest_w = full.shown_w * 10 ** (-max(reach_db(bench, full.shown_w)) / 10)
    top_w = max(full.shown_w, bench.settings.corrections.certificate_power_w)
    for upper_w, lower_w in pairwise(ranges_w):
        if not 1.2 * faintest_w <= lower_w < 1.2 * top_w:
            continue
        for level in _LEVELS[: 1 if len(pairs) >= 4 else 2]:
            loss_db = max(10 * math.log10(full.shown_w / (level * lower_w)), 0.0)
            for extra_db in (0.0, 3.0):  # the dials may give more light than they say
                dials_db = dict.fromkeys(range(count), round((loss_db + extra_db) / count, 1))
                with suppress(OverRangeError):  # dark current takes part of a range, or all
                    upper = photometer.read(dials_db, level * lower_w, range_w=upper_w)
                    if upper.shown_w < 0.92 * lower_w:
                        pairs.append(
                            _pair(upper, photometer.read(dials_db, upper.shown_w, range_w=lower_w))
                        )
                        break
    return fit_range_steps(np.array(ranges_w[::-1]), pairs)


def interaction_db(bench: Bench, photometer: Photometer, full: Reading) -> tuple[float, float]:
    """How much more the attenuators lose together than one at a time, with its error.

    Reflections between two of them fade as either moves in. Each keeps its place from being read
    alone to being read with the other, so that its repeatability drops out.
    """
    quiet_db = 10 * math.log10(full.shown_w / (300 * photometer.noise_w + 1e-30))
    dial_db = round(min(float(np.clip(quiet_db, *_PAIR_DB)), *reach_db(bench, full.shown_w)) / 2, 1)
    alone_w, both_w = (full.shown_w * 10 ** (-n * dial_db / 10) for n in (1, 2))
    # Each pair gives ln(first × second / (both × full)). Some readings serve more than one pair.
    exponents: Counter[Reading] = Counter()
    alone: dict[int, Reading] = {}
    pairs = sorted(combinations(range(len(bench.guard.zero)), 2), key=lambda p: p[1] - p[0])
    for one, other in pairs:
        if other in alone:
            one, other = other, one
        first = alone.get(one) or photometer.read({one: dial_db}, alone_w)
        both = photometer.read({one: dial_db, other: dial_db}, both_w)
        alone = {other: photometer.read({other: dial_db}, alone_w)}
        exponents.update([first, alone[other]])
        exponents.subtract([both, full])
    if not pairs:
        return 0.0, 0.0
    excess = sum(n * math.log(reading.power_w) for reading, n in exponents.items())
    noises = np.array([math.hypot(reading.noise, _LEAST_NOISE) for reading in exponents])
    counts = np.array(list(exponents.values()))
    of_dark = (len(pairs) * both.dark_noise) ** 2

    # A noisy meter must not make a correction larger than any that attenuators need.
    trust = 1 / (1 + (np.abs(counts) @ noises**2 + of_dark) / _ORDINARY_INTERACTION**2)
    variance = counts**2 @ noises**2 + of_dark
    if photometer.linearity:  # the readings lie on three ranges, whose steps are known only so well
        shown_w = [reading.shown_w for reading in exponents]
        variance += photometer.linearity.uncertainty(shown_w, counts.tolist(), full.shown_w) ** 2
    not_faded = 0.03 + 2 * 10 ** (-dial_db / 10)
    sigma = math.hypot(math.sqrt(trust * variance), not_faded * excess)
    return float(trust * excess) / RELATIVE_PER_DB, sigma / RELATIVE_PER_DB


def _ranges_w(meter: PowerMeter) -> list[float]:
    """Full scales, descending. There are none if the meter takes any that is asked for."""
    ranges_w = [meter.set_range_w(1e3)]
    for _ in range(30):
        asked_w = (meter.set_range_w(part * ranges_w[-1]) for part in _PARTS)
        if not (lower_w := next((w for w in asked_w if w < ranges_w[-1]), None)):
            return ranges_w
        ranges_w.append(lower_w)
    return []


def _pair(first: Reading, second: Reading) -> Pair:
    noises = (first.noise, first.dark_noise, second.noise, second.dark_noise, 2 * _LEAST_NOISE)
    # `power_w` has the laser's drift divided out.
    same_w = second.power_w * first.shown_w / first.power_w
    return Pair(
        (first.shown_w, first.range_w), (same_w, second.range_w), False, math.hypot(*noises)
    )
