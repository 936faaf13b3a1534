"""The step that measures efficiency and dark counts against bias, and chooses a working point."""

from functools import partial
from typing import Any

import numpy as np

from labctl.bench.guard import check_bias, check_light
from labctl.bench.settings import Settings
from labctl.errors import DetectorError, InputError
from labctl.measurements.bias.analysis import bias_curve
from labctl.measurements.bias.curve import BiasCurve
from labctl.measurements.bias.settings import BiasSweep
from labctl.measurements.count_rates import rate_of
from labctl.runs.record import Record
from labctl.session import acquire, single_photons
from labctl.session.dark import count_dark
from labctl.session.errands import Change, Errand
from labctl.session.session import LatchedError, Session
from labctl_drivers.roles import Request

_UNPLUG = Request("Unplug the fibre from the cryostat and cap the port.", "fibre", "unplugged")
UNPLUGGED = Change("bias", Request("Plug the fibre back into the cryostat.", "fibre", "detector"))
_FINEST_UA = 0.01


def _mu(settings: Settings) -> float:
    return single_photons.faint_mu(settings, settings.of(BiasSweep).mu)


def _biases_ua(settings: Settings) -> list[float]:
    options = settings.of(BiasSweep)
    stop_ua = options.stop_ua or settings.limits.max_bias_ua or 0.0
    check_bias(settings, stop_ua)
    start_ua = options.start_ua or stop_ua / 4
    if stop_ua - start_ua < _FINEST_UA * (options.points - 1):
        raise InputError(
            f"The bias sweep must rise by at least {_FINEST_UA:g} µA a point, but goes from "
            f"{start_ua:g} to {stop_ua:g} µA in {options.points}. Change bias_sweep.start_ua, "
            "stop_ua or points."
        )
    # Down to what sources can set, so that the last point is not past the limit.
    hundredths = np.floor(np.linspace(start_ua, stop_ua, options.points) / _FINEST_UA + 1e-6)
    return [min(round(n * _FINEST_UA, 2), stop_ua) for n in hundredths.tolist()]


def check_limits(settings: Settings) -> None:
    check_light(settings, _mu(settings))
    _biases_ua(settings)
    if settings.detector.bias_ua is not None:
        check_bias(settings, settings.detector.bias_ua)
    elif not settings.of(BiasSweep).choose_working_point:
        raise InputError("Set detector.bias_ua, or let bias_sweep.choose_working_point be true.")


def plan_s(settings: Settings, points: int | None = None) -> list[float]:
    """The whole step; or, once the sweep in light has ended after so many points, the rest."""
    options = settings.of(BiasSweep)
    seconds = options.seconds_per_point
    ending = [0.0, options.dark_seconds] + [0.0, options.dark_seconds, seconds] * options.unplugged
    if points is None:
        return [1.0, *[seconds] * 2 * options.points, *ending]
    return [*[seconds] * points, *ending]


def run(session: Session) -> None:
    settings, lit = session.settings, _sweep_in_light(session)
    live = [record for record in lit if not record["latched"]]
    session.forecast.replan(plan_s(settings, len(live)))
    records, before_cps = {record.key: record for record in lit}, 0.0
    for number, point in enumerate(live, 1):
        key, measure = f"bias/dark/{number:04d}", partial(_dark_point, session, point, before_cps)
        dark = session.take(key, measure, label=f"dark counts at {point['bias_ua']:g} µA")
        records[key] = dark
        before_cps = before_cps if dark["latched"] else rate_of(dark, "dark").value
    if not any(rate_of(record, "lit").value >= single_photons.SURE_CPS for record in live):
        raise DetectorError(
            f"The detector did not count at any bias up to {lit[-1]['bias_ua']:g} µA. Check its "
            "temperature, the fibre, the cable to input 1 and the tagger's polarity."
        )

    def choose() -> dict[str, Any]:
        return {"bias_ua": _choose(settings, bias_curve(records, settings.optics.rate_hz))}

    chosen_ua = session.take("bias/plan", choose, label="choice of bias")["bias_ua"]
    measure_working = partial(_working_point, session, chosen_ua, lit[0]["floor_v"])
    working = session.take("bias/working", measure_working, label="working point")
    session.bias_ua = working["bias_ua"]
    if settings.of(BiasSweep).unplugged:
        with UNPLUGGED.taken(session):
            unplug = partial(_unplugged, session, working, Errand(session, _UNPLUG))
            session.take("bias/unplugged", unplug, label="dark counts with the fibre unplugged")
            check = partial(_plugged_in, session, working, Errand(session, UNPLUGGED.back))
            session.take(UNPLUGGED.back_key, check, label="check of the fibre")


def _sweep_in_light(session: Session) -> list[Record]:
    noise = session.take("bias/noise", partial(single_photons.noise_floor, session), label="noise")
    points, before_cps = [], 0.0
    for number, bias_ua in enumerate(_biases_ua(session.settings), 1):
        measure = partial(_lit_point, session, bias_ua, noise["floor_v"], before_cps, number == 1)
        point = session.take(f"bias/light/{number:04d}", measure, label=f"counts at {bias_ua:g} µA")
        points.append(point)
        if point["latched"]:
            break
        before_cps = rate_of(point, "lit").value
    return points


def _lit_point(
    session: Session, bias_ua: float, floor_v: float, before_cps: float, first: bool
) -> dict[str, Any]:
    mu = _mu(session.settings)
    session.illuminate(mu, bias_ua=bias_ua, recalibrate=first)
    threshold_v = single_photons.follow_pulses(session, floor_v, mu)
    rate_cps = single_photons.count(
        session, "lit", session.settings.of(BiasSweep).seconds_per_point
    )
    latched = _has_latched(session, threshold_v, max(rate_cps, before_cps))
    return {"latched": latched, "floor_v": floor_v}


def _dark_point(session: Session, lit: Record, before_cps: float) -> dict[str, Any]:
    session.darken(bias_ua=lit["bias_ua"])
    single_photons.listen(session, lit["threshold_v"])
    rate_cps = _keep_dark(session, session.settings.of(BiasSweep).seconds_per_point)
    return {"latched": _has_latched(session, lit["threshold_v"], max(rate_cps, before_cps))}


def _keep_dark(session: Session, duration_s: float) -> float:
    """Count, add that to the record, and return the rate of all clicks."""
    dark = count_dark(session, duration_s)
    session.keep({"dark_counts": dark.counts, "dark_s": duration_s})
    session.keep({"quiet_counts": dark.quiet_counts, "quiet_s": dark.quiet_s})
    return dark.counts / duration_s


def _has_latched(session: Session, threshold_v: float, expected_cps: float) -> bool:
    """Here a latch is a result. The wire heats while it lasts, so the bias goes to zero at once."""
    if expected_cps < single_photons.SURE_CPS:
        return False
    try:
        acquire.confirm_alive(session, threshold_v, expected_cps / 2)
    except LatchedError:
        session.bench.guard.block()
        return True
    return False


def _choose(settings: Settings, curve: BiasCurve) -> float:
    given_ua = settings.detector.bias_ua
    if settings.of(BiasSweep).choose_working_point and curve.working_ua is not None:
        return curve.working_ua
    if given_ua is None:
        raise DetectorError(
            "The bias sweep shows no plateau, so labctl chooses no working point. The curve is "
            "stored. Start a new run with detector.bias_ua set, or with a finer or longer sweep."
        )
    if curve.latch_ua is not None and given_ua > curve.bias_ua[-1]:
        raise DetectorError(
            f"The detector latches {curve.latch_text()}, so it cannot work at detector.bias_ua = "
            f"{given_ua:g}. The curve is stored. Start a new run with a lower bias."
        )
    return given_ua


def _working_point(session: Session, bias_ua: float, floor_v: float) -> None:
    """The light comes last too, to prove that the detector did not latch in the dark."""
    mu, options = _mu(session.settings), session.settings.of(BiasSweep)
    session.illuminate(mu, bias_ua=bias_ua, recalibrate=False)
    threshold_v = single_photons.follow_pulses(session, floor_v, mu)
    session.darken(bias_ua=bias_ua)
    _count_dark(session, threshold_v)
    session.illuminate(mu, bias_ua=bias_ua, recalibrate=False)
    rate_cps = single_photons.count(session, "lit", options.seconds_per_point)
    acquire.confirm_alive(session, threshold_v, rate_cps)
    session.keep_states()


def _count_dark(session: Session, threshold_v: float) -> None:
    rate_cps = _keep_dark(session, session.settings.of(BiasSweep).dark_seconds)
    if rate_cps >= single_photons.SURE_CPS:
        acquire.confirm_alive(session, threshold_v, rate_cps / 2)


def _light_seen(session: Session, working: Record, errand: Errand, fibre: str) -> float:
    """The part of the working point's signal that reaches the detector now."""
    errand.ask_if_due()
    session.illuminate(_mu(session.settings), recalibrate=False, fibre=fibre)
    single_photons.listen(session, working["threshold_v"])
    rate_cps = single_photons.count(
        session, "lit", session.settings.of(BiasSweep).seconds_per_point
    )
    lit_cps, dark_cps = (rate_of(working, name).value for name in ("lit", "dark"))
    return (rate_cps - dark_cps) / max(lit_cps - dark_cps, 1.0)


def _unplugged(session: Session, working: Record, errand: Errand) -> None:
    seen = _light_seen(session, working, errand, "unplugged")
    errand.confirm(seen < 0.1, "Light still reaches the detector, so the fibre is not unplugged.")
    session.darken(fibre="unplugged")
    _count_dark(session, working["threshold_v"])


def _plugged_in(session: Session, working: Record, errand: Errand) -> None:
    seen = _light_seen(session, working, errand, "detector")
    errand.confirm(seen > 0.2, "Next to no light reaches the detector, so the fibre is not back.")
