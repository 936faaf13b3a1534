"""The step that finds thresholds, windows and dark counts, and checks them on resuming."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labctl.analysis.windows import find_window, fitting_width
from labctl.bench.guard import check_bias, check_light
from labctl.bench.settings import Settings
from labctl.errors import DetectorError, InputError, SetupError
from labctl.readouts.thresholds.causes import long_pulses
from labctl.readouts.thresholds.scan import scan
from labctl.readouts.thresholds.settings import Thresholds, dwell_s
from labctl.runs.point import Point
from labctl.runs.record import Record
from labctl.session import acquire
from labctl.session.dark import count_dark
from labctl.session.readout import Discriminators, Pass, bin_width_ps, level_groups
from labctl.session.session import Session
from labctl.session.single_photons import SURE_CPS
from labctl_drivers.roles import Histograms

# A judgement: the fit takes dark counts for a pixel's, and more than this are more likely noise.
_MOST_DARK_PROBABILITY = 1e-3
# Judgements of the efficiency on resuming: it counts as the same within this part, since each μ
# is known to about 0.4 %, and the sweep's fit can allow for a step of up to that.
_SAME, _MOST_DRIFT = 0.02, 0.1
# A convention, above the usual 4 σ since a run has many thresholds and a false alarm stops it.
_SIGMAS = 5
# Judgements: a threshold is on a flat if the rates this part of a step either side of it differ
# by no more than that part, beyond their noise.
_FLAT_STEPS, _FLAT_CHANGE = 0.1, 0.002
# In dwells: a usual scan, and the histogram of a look. A look also counts on either side.
_SCAN_DWELLS, _LOOK_DWELLS = 300, 10
# Derived: a narrow peak may straddle two bins.
_FEWEST_WINDOW_BINS = 2
_LOOK = "the look at the windows"


class _NoPeakError(SetupError):
    """An input counts too few pulses for a window to be placed."""


def check_limits(settings: Settings) -> None:
    given = settings.of(Thresholds)
    count = given.how_many(settings.detector.pixels)
    too_many = settings.detector.model == "pixels" and count > settings.detector.pixels
    if too_many or given.count not in (None, count):
        raise InputError(
            f"{count} thresholds do not suit detector.pixels = {settings.detector.pixels} and "
            "thresholds.count. Give one threshold for each pixel at most."
        )
    if given.window_centres_ns is not None and len(given.window_centres_ns) != count:
        raise InputError(f"thresholds.window_centres_ns needs {count} values, one a threshold.")
    period_ns = settings.optics.period_ps / 1e3
    if max((2 * given.window_ns, *(given.window_centres_ns or ()))) > period_ns:
        raise InputError(
            f"thresholds.window_centres_ns must lie within the laser's period of {period_ns:g} ns, "
            "and thresholds.window_ns be at most half of it."
        )
    check_light(settings, given.scan_mu)
    if "bias" not in settings.campaign.steps:
        if settings.detector.bias_ua is None:
            raise InputError("Set detector.bias_ua in the bench file, or list the bias step first.")
        check_bias(settings, settings.detector.bias_ua)


def plan_s(settings: Settings) -> list[float]:
    given, one_s = settings.of(Thresholds), dwell_s(settings)
    scan_s = [] if given.levels_v else [_SCAN_DWELLS * one_s]
    return [*scan_s, (_LOOK_DWELLS + 2) * one_s, given.dark_seconds]


def run(session: Session, widest_bin_ps: float = math.inf) -> None:
    """`widest_bin_ps` is for a readout whose points have finer bins than a whole period gets."""
    given, spec = session.settings.of(Thresholds), session.tagger.spec()
    thresholds_v, scanned = _thresholds_v(session)
    bin_ps = bin_width_ps(session.settings, spec)
    width = max(math.ceil(round(given.window_ns * 1e3 / bin_ps, 6)), _FEWEST_WINDOW_BINS)
    passes = tuple(
        Pass(levels, tuple(float(thresholds_v[level - 1]) for level in levels), width)
        for levels in level_groups(len(thresholds_v), spec.inputs)
    )
    session.readout = _before_the_windows(session, passes, scanned)
    _place_windows(session, scanned)

    window_ps = session.readout.passes[0].window_bins * min(bin_ps, widest_bin_ps)
    dark = session.take("thresholds/dark", partial(_dark, session, window_ps), label="dark counts")
    session.readout = replace(session.readout, dark_probability=dark["dark_probability"])


def _before_the_windows(
    session: Session, passes: tuple[Pass, ...], scanned: Mapping[str, Any]
) -> Discriminators:
    """Thresholds that were given come with no scan, and older scans stored less."""
    lights_mu = scanned.get("sinking_mu", ())
    return Discriminators(
        passes,
        dwell_s=dwell_s(session.settings),
        floor_v=scanned.get("floor_v", 0.0),
        most_mu=scanned.get("most_mu", math.inf),
        sinking=tuple(zip(lights_mu, scanned.get("sinking_v", ()), strict=True)),
        passed=tuple(zip(lights_mu, scanned.get("passed", ()), strict=False)),
    )


def _place_windows(session: Session, scanned: Mapping[str, Any]) -> None:
    """One look for each pass. A later sitting looks again, and compares."""
    given = session.settings.of(Thresholds)
    placed, drift = [], 0.0
    for number, reading in enumerate(session.readout.passes, 1):
        mu = given.scan_mu
        if "look_mu" in scanned:
            mu = float(scanned["look_mu"][reading.levels[-1] - 1])
        look = partial(_first_look, session, reading, mu, max(scanned.get("sinking_mu", [mu])))
        first = session.take(f"thresholds/windows{number}", look, label="windows")
        mu = first.data.get("mu_target", mu)
        starts = tuple(first["window_starts"].tolist())
        placed.append(replace(reading, window_bins=first["window_bins"], window_starts=starts))
        if number == 1:
            session.readout = replace(session.readout, mu=mu, efficiency=_rough_efficiency(first))

        if first.sitting < session.sitting:
            key = f"sittings/{session.sitting}/recheck{number}"
            look = partial(_look, session, placed[-1], mu)
            again = session.take(key, look, label="check of thresholds and windows")
            if number == 1:
                drift = _drift(session, first, again)
            _compare(first, again, drift)
        elif given.levels_v:
            _warn_of_slopes(session, first)
    session.readout = replace(session.readout, passes=tuple(placed))


def _warn_of_slopes(session: Session, look: Record) -> None:
    if sloping := look["levels"][look["flat"] == 0].tolist():
        session.warn(
            "threshold_on_slope",
            f"The count rate is not flat round the thresholds for {sloping} clicks, so pulses "
            "may be put in the wrong class. Check thresholds.levels_v against a scan.",
        )


def acquire_in_sweep(
    session: Session, reading: Pass, duration_s: float, label: str, checked: bool
) -> Point:
    if session.mu:
        return acquire.acquire_point(session, reading, duration_s, label, checked=checked)
    # With next to no light there are too few counts to tell a latch.
    taken = acquire.histogram(session, reading.thresholds_v, duration_s)
    return acquire.keep_point(session, taken, reading, label)


def _thresholds_v(session: Session) -> tuple[Sequence[float], Mapping[str, Any]]:
    """With the values of the scan, if they come from one."""
    given, pixels = session.settings.of(Thresholds), session.settings.detector.pixels
    if given.levels_v:
        return given.levels_v, {}
    looks = [r for r in session.earlier.below("thresholds") if "window_starts" in r.data]
    if looks and "thresholds/scan" in session.earlier.damaged:
        # A new scan might choose otherwise than the stored points were measured with.
        return [level_v for look in looks for level_v in look["thresholds_v"].tolist()], {}
    found = session.take("thresholds/scan", partial(scan, session), label="threshold scan")
    if found.sitting == session.sitting:
        count = len(found["chosen_v"])
        if count < given.how_many(pixels):
            session.warn(
                "fewer_thresholds",
                f"Pulses of more than {count} clicks are too rare or too alike to have a threshold "
                f"of their own, so the last class is {count} or more.",
            )
        if pixels > 1 and (text := long_pulses(found.data.get("fwhm_ns", 0.0))):
            session.warn("long_pulses", text)
    return list(found["chosen_v"]), found.data


def _first_look(session: Session, reading: Pass, mu: float, brightest_mu: float) -> dict[str, Any]:
    """If a class is too rare at μ, look again in the scan's brightest light, which showed it."""
    try:
        return _look(session, reading, mu)
    except _NoPeakError:
        if brightest_mu <= mu:
            raise
    return _look(session, reading, float(brightest_mu))


def _look(session: Session, reading: Pass, mu: float) -> dict[str, Any]:
    """Find the windows if `reading` has none, and see whether each threshold is on a flat."""
    one_s, inputs = session.readout.dwell_s, len(reading.levels)
    session.illuminate(mu, recalibrate=False)
    thresholds_v = session.readout.thresholds_v(reading, mu)
    taken = acquire.histogram(session, thresholds_v, _LOOK_DWELLS * one_s)

    margin_v = _FLAT_STEPS * float(np.abs(np.diff([0, *reading.thresholds_v])).min())
    acquire.set_thresholds(session, [round(v - margin_v, 6) for v in thresholds_v])
    below = session.tagger.count(one_s)[:inputs]
    acquire.set_thresholds(session, [round(v + margin_v, 6) for v in thresholds_v])
    above = session.tagger.count(one_s)[:inputs]
    acquire.confirm_alive(session, session.readout.single_photon_v)

    if not reading.window_starts:
        reading = _with_windows(session, reading, taken, thresholds_v)
    acquire.check_point(session, acquire.keep_point(session, taken, reading, _LOOK))
    return {"flat": abs(below - above) <= _SIGMAS * np.sqrt(below + above) + _FLAT_CHANGE * below}


def _with_windows(
    session: Session, reading: Pass, taken: Histograms, thresholds_v: Sequence[float]
) -> Pass:
    """Where the settings put them, or else round each input's peak."""
    width, bins = reading.window_bins, taken.counts.shape[1]
    if centres_ns := session.settings.of(Thresholds).window_centres_ns:
        middles = [centres_ns[level - 1] * 1e3 / taken.bin_ps for level in reading.levels]
        return replace(reading, window_starts=tuple(round(m - width / 2) % bins for m in middles))

    rows = taken.counts[: len(reading.levels)]
    width = max(fitting_width(counts, width) for counts in rows)
    starts = [find_window(counts, width) for counts in rows]
    reading = replace(reading, window_bins=width, window_starts=tuple(s or 0 for s in starts))
    if None in starts:
        acquire.keep_point(session, taken, reading, _LOOK)  # for the report to draw
        row = starts.index(None)
        raise _NoPeakError(
            f"Input {row + 1} shows no peak at {thresholds_v[row]:g} V. Check that threshold and "
            "cable, or raise thresholds.scan_mu."
        )
    return reading


def _rough_efficiency(look: Record) -> float:
    """From the empty pulses. If there were none, it is taken as 1."""
    empty = 1 - look["at_least"][0] / look["pulses"]
    return -math.log(empty) / look["mu"] if empty > 0 else 1.0


def _drift(session: Session, first: Record, again: Record) -> float:
    """A small change of efficiency, as the polarisation gives. A checked sweep can allow for it."""
    empty_then, empty_now = (1 - look["at_least"][0] / look["pulses"] for look in (first, again))
    if not (session.settings.checks.sweep and 0 < empty_then < 1 and 0 < empty_now < 1):
        return 0.0
    drift = math.log(_rough_efficiency(again) / _rough_efficiency(first))
    if not _SAME < abs(drift) <= _MOST_DRIFT:
        return 0.0
    session.warn(
        "efficiency_changed",
        f"The efficiency had changed by {math.expm1(drift):+.1%} when the run went on. The sweep's "
        "fit allows for that, and other steps do not.",
    )
    return drift


def _compare(first: Record, again: Record, drift: float) -> None:
    """Refuse to add points to a run whose detector or readout is no longer the same."""
    for row, level in enumerate(first["levels"]):
        # One is added, since a rare class may be empty.
        then, now = (int(record["at_least"][row]) + 1 for record in (first, again))
        change = math.log(now / again["pulses"] * first["pulses"] / then)
        # The rate of k clicks goes as μ^k at most.
        allowed = level * (_SAME + abs(drift) + abs(math.log(again["mu"] / first["mu"])))
        allowed += _SIGMAS * math.sqrt(1 / then + 1 / now)
        moved = first["flat"][row] and not again["flat"][row]
        if moved or abs(change) > allowed:
            raise DetectorError(
                f"The threshold for {level} clicks no longer holds: its rate has changed by "
                f"{math.expm1(change):+.1%}{', and it is on a slope' if moved else ''}. Restore "
                "the bias, fibres and amplifier, or start a new run."
            )


def _dark(session: Session, window_ps: float) -> dict[str, Any]:
    settings, threshold_v = session.settings, session.readout.single_photon_v
    session.darken()
    acquire.set_thresholds(session, [threshold_v])
    duration_s = settings.of(Thresholds).dark_seconds
    dark = count_dark(session, duration_s)
    if dark.counts <= SURE_CPS * duration_s:  # only light can tell a latch from a quiet detector
        session.illuminate(session.readout.mu, recalibrate=False)
    acquire.confirm_alive(session, threshold_v)
    dark_cps = dark.quiet_counts / dark.quiet_s
    session.keep(
        {
            "dark_counts": dark.quiet_counts,
            "duration_s": dark.quiet_s,
            "dark_cps": dark_cps,
            "leak_cps": dark.counts / duration_s - dark_cps,
        }
    )
    probability = -math.expm1(-dark_cps * window_ps * 1e-12)
    if probability > _MOST_DARK_PROBABILITY:
        raise SetupError(
            f"Input 1 counts {dark_cps:.3g} a second in the dark. Its threshold is in "
            "the electrical noise, the bias is too high, or stray light reaches the detector."
        )
    return {"dark_probability": probability}
