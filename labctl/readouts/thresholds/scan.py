"""The threshold scan: which lights it takes, and which thresholds it chooses from them."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from labctl.analysis.heights import Heights, Staircase
from labctl.detector import Array
from labctl.errors import SetupError
from labctl.readouts.thresholds import causes
from labctl.readouts.thresholds.scanner import VOLT_DIGITS, Scanner
from labctl.readouts.thresholds.settings import Thresholds
from labctl.readouts.thresholds.staircase_fit import Valley, fit_heights
from labctl.readouts.thresholds.staircases import Spectrum, spectrum_of, with_light
from labctl.session import acquire
from labctl.session.session import LatchedError, Session
from labctl_drivers.errors import TransientError

# Derived: at 0.8 detected photons, two thirds of the pulses that click have one pixel, which
# the first guess relies on. A light within the range serves as it is.
_FIRST_PHOTONS, _FIRST_PHOTONS_RANGE = 0.8, (0.4, 1.2)
# A convention: if every pulse clicks, this part is taken to be empty.
_FEWEST_EMPTY = 1e-3
# A judgement: each light is so many times the last, and still shares some peaks with it.
_BRIGHTER = 3.0
# Derived: the peaks' places and the baseline's two terms need so many lights.
_FEWEST_LIGHTS = 3
# Judgements, as parts of the pulses. In the usual 200,000, 4,000 give a peak's width to about 1 %,
# and 100 its place to a tenth of that width.
_WELL_SEEN, _JUST_SEEN = 0.02, 5e-4
# Derived: a cut midway between peaks so many σ apart misreads 5 % of each.
_LEAST_SIGMAS = 3.2
# A convention: risers that miss the fit by their whole width are no peaks.
_MOST_SLACK = 1.0
# A judgement: background clicks that pile up on a pulse raise less than this part of its class.
_MOST_PILE_UP = 0.1
# Derived: with so many pulses in the top class seen, a further pixel would show too.
_NEXT_WOULD_SHOW = 0.1
# A judgement: at faster rates a usual wire may not recover, so light a tenth as bright is compared.
_FAST_HZ, _FAINTER = 20e6, 10
# A judgement: a shift of the baseline under this part of a step cannot be told from none.
_LEAST_SINKING = 0.03
# A convention: a step's flat ends so many σ from each peak.
_FLAT_SIGMAS = 2


def scan(session: Session) -> dict[str, Any]:
    """The values of the scan's record."""
    settings, given = session.settings, session.settings.of(Thresholds)
    wanted = given.how_many(settings.detector.pixels)
    pixels = settings.detector.pixels if settings.detector.model == "pixels" else None
    calibrated = session.calibrated(given.scan_mu)
    scanner = Scanner(session)
    stairs, spectrum, most_mu = _brighter_and_brighter(session, scanner, pixels, wanted)

    count, fault = _usable(spectrum, stairs, pixels, wanted)
    if fault or settings.optics.rate_hz > _FAST_HZ:
        faint = scanner.climb(stairs[0].mu / _FAINTER, stairs[0].level_v[-1])
        fault = causes.unrecovered(faint, stairs[0], settings.optics.rate_hz) or fault
    if fault:
        low_v, high_v = _flats_v(spectrum.heights, scanner.floor_v)
        session.keep({"step_low_v": low_v, "step_high_v": np.maximum(high_v, low_v)})
        raise SetupError(causes.long_pulses(scanner.fwhm_ns) or fault)

    valleys = _valleys(scanner, spectrum.heights, stairs, count)
    heights = fit_heights(spectrum.heights, stairs, valleys).heights
    session.shine(calibrated)
    acquire.confirm_alive(session, scanner.floor_v)
    values = _choices(scanner, heights, stairs, count, given.scan_mu) | {"most_mu": most_mu}
    for field in fields(Valley):
        values[f"valley_{field.name}"] = [getattr(valley, field.name) for valley in valleys]
    return values


def _brighter_and_brighter(
    session: Session, scanner: Scanner, pixels: int | None, wanted: int
) -> tuple[list[Staircase], Spectrum, float]:
    """Until the top class is well seen. Also gives the most light that may be used from now on."""
    most_mu = _most_mu(session)
    # One peak more than there are pixels would show that their number is wrong.
    most_peaks = wanted + 2 if pixels is None else min(pixels + 1, wanted + 2)
    stairs = [scanner.climb(*_first_light(session, scanner, most_mu))]
    spectrum = spectrum_of(stairs, most_peaks, None)

    while (last := stairs[-1]).mu < most_mu:
        if len(stairs) >= _FEWEST_LIGHTS and _chance(spectrum.heights, last, wanted) >= _WELL_SEEN:
            break
        mu = min(float(f"{_BRIGHTER * last.mu:.2g}"), most_mu)
        try:
            brighter = scanner.climb(mu, last.level_v[-1])
        except (LatchedError, TransientError):  # the detector or the tagger can take no more
            session.keep({"cut_short": True})
            session.bench.guard.block()
            return stairs, spectrum, last.mu
        spectrum = spectrum_of([*stairs, brighter], most_peaks, spectrum)
        if spectrum.lights == len(stairs):  # its pulses gave no believable peaks
            return stairs, spectrum, last.mu
        stairs.append(brighter)
    return stairs, spectrum, most_mu


def _most_mu(session: Session) -> float:
    """What the bench can give, and the settings allow."""
    settings = session.settings
    limits = (settings.checks.max_mu, dict(settings)["sweep"].max_mu)
    allowed = max(min(mu or math.inf for mu in limits), settings.of(Thresholds).scan_mu)
    return float(min(session.light.most_mu(), allowed))


def _first_light(session: Session, scanner: Scanner, most_mu: float) -> tuple[float, float]:
    """Its μ, and a threshold above its pulses."""
    mu = min(session.settings.of(Thresholds).scan_mu, 1.0)
    session.shine(session.light.near(mu))
    clicked, top_v = scanner.survey()
    efficiency = -math.log(max(1 - clicked, _FEWEST_EMPTY)) / mu
    fewest, most = _FIRST_PHOTONS_RANGE
    if not fewest < efficiency * mu < most:
        mu = min(_FIRST_PHOTONS / efficiency, most_mu / 2)  # with room for a second light
        mu = float(f"{mu:.2g}")
    return mu, top_v


def _chance(heights: Heights, stair: Staircase, clicks: int) -> float:
    """Of at least so many clicks."""
    return float(heights.classes(stair)[clicks - 1]) if clicks <= heights.seen else 0.0


def _usable(
    spectrum: Spectrum, stairs: list[Staircase], pixels: int | None, wanted: int
) -> tuple[int, str]:
    """How many thresholds the spectrum allows, or why it allows none."""
    heights, brightest = spectrum.heights, stairs[-1]
    count = min(heights.seen, wanted)
    crowded = np.flatnonzero(heights.sigmas_apart[:count] < _LEAST_SIGMAS)
    if crowded.size and crowded[0] < 2:
        return 0, causes.overlap(int(crowded[0]), heights.sigmas_apart[crowded[0]])
    if spectrum.slack > _MOST_SLACK or (heights.steps_v <= 0).any():
        return 0, causes.NO_STEPS
    if crowded.size:
        return int(crowded[0]), ""

    if pixels:
        top = _chance(heights, brightest, heights.seen)
        if heights.seen > pixels and top > _MOST_PILE_UP * _chance(heights, brightest, pixels):
            steps = with_light(heights, stairs, 4 * pixels).heights.seen  # only for the message
            return 0, causes.pixels(f"at least {steps}", pixels)
        if heights.seen < wanted and top > _NEXT_WOULD_SHOW and not spectrum.top_left_out:
            return 0, causes.pixels(str(heights.seen), pixels)
    while count > 1 and _chance(heights, brightest, count) < _JUST_SEEN:
        count -= 1
    return count, ""


def _cuts_v(heights: Heights, faintest: Staircase, floor_v: float) -> Array:
    """The noise may have sunk with the baseline when it was looked for."""
    sunk_v = max(heights.sinking_v(heights.mean_v(faintest)), 0)
    return heights.cuts_v(floor_v + sunk_v)


def _flats_v(heights: Heights, floor_v: float) -> tuple[Array, Array]:
    """Where the flat below each peak begins and ends."""
    centres_v, margins_v = heights.peaks.centres[:-1], _FLAT_SIGMAS * heights.peaks.widths[:-1]
    return np.append(floor_v, centres_v + margins_v)[:-1], centres_v - margins_v


def _valleys(
    scanner: Scanner, heights: Heights, stairs: list[Staircase], count: int
) -> list[Valley]:
    """Each in the faintest light that fills the peak above it half as well as the best."""
    if scanner.inputs < 2:
        return []
    weights = np.array([-np.diff(heights.classes(stair), append=0) for stair in stairs])
    lights = (weights >= 0.5 * weights.max(axis=0)).argmax(axis=0).tolist()
    cuts_v = _cuts_v(heights, stairs[0], scanner.floor_v)
    return [
        scanner.valley(lights[k], stairs[lights[k]], heights, cuts_v[k], heights.steps_v[k])
        for k in range(count)
    ]


def _choices(
    scanner: Scanner, heights: Heights, stairs: list[Staircase], count: int, scan_mu: float
) -> dict[str, Any]:
    cuts_v = _cuts_v(heights, stairs[0], scanner.floor_v)[:count]
    gains, offsets_v = heights.amplifiers()
    rows = np.arange(count) % scanner.inputs
    low_v, high_v = _flats_v(heights, scanner.floor_v)

    mus = np.array([stair.mu for stair in stairs])
    passed = np.array([heights.classes(stair)[:count] for stair in stairs])
    sinking_v = heights.sinking_v(np.array([heights.mean_v(stair) for stair in stairs]))
    if sinking_v[-1] <= _LEAST_SINKING * heights.steps_v.min():
        sinking_v = np.zeros(len(stairs))
    return {
        "chosen_v": np.round(cuts_v * gains[rows] + offsets_v[rows], VOLT_DIGITS),
        "step_low_v": np.round(np.minimum(low_v[:count], cuts_v), VOLT_DIGITS),
        "step_high_v": np.round(np.maximum(high_v[:count], cuts_v), VOLT_DIGITS),
        "floor_v": scanner.floor_v,
        "fwhm_ns": scanner.fwhm_ns,
        "look_mu": _look_mus(mus, passed, scan_mu),
        "sinking_mu": mus,
        "passed": passed,
        "sinking_v": np.round(sinking_v, VOLT_DIGITS),
        "fitted_parameters": heights.parameters,
        "fitted_root": heights.root,
    }


def _look_mus(mus: Array, passed: Array, scan_mu: float) -> Array:
    """For each level, the light in which its window is looked for first.

    That is `scan_mu` where it may serve, since it is calibrated already. Otherwise it is the
    faintest of the scan's lights that shows the level ten times as well as it must.
    """
    nearest = max(int(np.sum(mus <= scan_mu)) - 1, 0)
    too_faint = (passed < 10 * _JUST_SEEN).sum(axis=0)
    enough_mus = mus[np.minimum(too_faint, len(mus) - 1)]
    return np.where(passed[nearest] >= _JUST_SEEN, scan_mu, enough_mus)
