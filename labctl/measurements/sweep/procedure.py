"""The step that measures click statistics at a series of mean photon numbers."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import chain, count
from statistics import fmean
from typing import Any

from labctl.analysis.planning.plan_errors import Conditions, check_thresholds, rounded
from labctl.analysis.planning.plan_next import Decision, Points, decide, first_look
from labctl.bench.guard import check_light
from labctl.bench.settings import Settings
from labctl.effects import drift
from labctl.measurements.sweep import checks, passes
from labctl.measurements.sweep.analysis import counts_of
from labctl.measurements.sweep.settings import Sweep
from labctl.readouts.kinds import readout_of
from labctl.readouts.readout import Acquire
from labctl.runs.point import Point
from labctl.runs.run import load_run
from labctl.session.readout import Pass
from labctl.session.session import Session

_LONG_POINT_S = 100.0
_CLOSING_SETUPS, _LEAST_CLOSING_S = 2.2, 10.0


def check_limits(settings: Settings) -> None:
    sweep, readout = settings.of(Sweep), readout_of(settings)
    check_light(settings, sweep.max_mu or max(mu for mu, _ in sweep.points))
    readout.check(settings, len(sweep.points))
    if sweep.precision and settings.detector.model == "pixels":
        check_thresholds(readout.levels(settings), settings.detector.pixels)


def put_back(session: Session) -> None:
    readout_of(session.settings).put_back(session)


def with_closing(conditions: Conditions, *, bright: bool = True) -> Conditions:
    """With the time of the checks. A sweep that comes near `max_mu` leaves no `bright` ones."""
    counting_s = sum(checks.plan_s(1000.0)) - 2 * checks.duration_s("bright", 1000.0) * (not bright)
    closing_s = max(rounded(_CLOSING_SETUPS * conditions.setup_s, 2), _LEAST_CLOSING_S)
    return replace(conditions, closing_part=counting_s / 1000, closing_s=closing_s)


def _first_points(settings: Settings) -> Points:
    sweep = settings.of(Sweep)
    if sweep.max_mu and sweep.time_limit_s:
        return first_look(sweep.max_mu, settings.optics.rate_hz, sweep.time_limit_s)
    return sweep.points


def plan_s(settings: Settings) -> list[float]:
    durations_s = [duration_s for _, duration_s in _first_points(settings)]
    return durations_s + checks.plan_s(sum(durations_s)) * settings.checks.sweep


def _sweep(session: Session, acquire: Acquire) -> None:
    if max_mu := session.settings.of(Sweep).max_mu:
        session.light.shares_db(max_mu)
        points = _to_precision(session, acquire)
    else:
        points = _take_points(session, acquire, session.settings.of(Sweep).points)
    if session.settings.checks.sweep:
        checks.run(session, acquire, points, max_mu or math.inf)


def run(session: Session) -> None:
    with readout_of(session.settings).acquiring(session) as acquire:
        _sweep(session, acquire)
    if _drift_could_hide(session):
        session.take(
            f"sittings/{session.sitting}/closing",
            lambda: {"full_power_w": session.light.measure_full()},
            label="laser power after the sweep",
        )


def _drift_could_hide(session: Session) -> bool:
    """Whether P_0 is worth a last look, and can have one with nobody at the bench."""
    settings = session.settings
    if (
        settings.monitor
        or settings.optics.layout == "manual"
        or session.bench.identities["bias"].manual
    ):
        return False
    longest_s = max((seconds for _, seconds in settings.of(Sweep).points), default=_LONG_POINT_S)
    return bool(session.light.curves) or longest_s >= _LONG_POINT_S


def _to_precision(session: Session, acquire: Acquire) -> list[Point]:
    """Measure, fit and plan in turn. Each decision is a record, which a later sitting follows."""
    asked: Points = []
    taken: list[Point] = []
    for number in count():
        plan = session.take(
            f"plan/{number}",
            partial(_decide, session, asked, taken) if taken else partial(_look, session),
            label=f"plan {number}" if taken else "plan of the first look",
        )
        if not (points := list(zip(plan["mu"].tolist(), plan["seconds"].tolist(), strict=True))):
            break
        taken += _take_points(session, acquire, points, len(asked), plan["later_s"])
        asked += points
    if not plan["reached"]:
        session.warn(
            "precision_not_reached",
            f"sweep.precision = {session.settings.of(Sweep).precision:g} was not reached. "
            + plan["note"],
        )
    return taken


def _look(session: Session) -> dict[str, Any]:
    return _values(Decision(_first_points(session.settings), 0.0, False, "A first look."))


def _decide(session: Session, asked: Points, taken: Sequence[Point]) -> dict[str, Any]:
    settings, sweep = session.settings, session.settings.of(Sweep)
    assert sweep.precision
    assert sweep.max_mu
    assert sweep.time_limit_s
    counts = counts_of(load_run(session.earlier.path))
    setup_s = fmean(point.data["took_s"] - point.data["duration_s"] for point in taken)
    conditions = Conditions(
        sweep.max_mu,
        rounded(fmean(sample.mu_scatter or 0.0 for sample in counts.samples), 2),
        settings.optics.rate_hz,
        rounded(max(1.1 * setup_s, 0.01), 2),
        sweep.time_limit_s,
        tuple(reading.levels for reading in session.readout.passes),
    )
    if settings.checks.sweep:
        bright = sweep.max_mu > max(mu for mu, _ in asked)
        conditions = with_closing(conditions, bright=bright)
        counts = replace(counts, evidence=counts.evidence and drift.as_if_checked(counts.evidence))
    spent_s = sum(point.data["took_s"] for point in taken)
    return _values(decide(counts, asked, sweep.precision, conditions, spent_s))


def _values(decision: Decision) -> dict[str, Any]:
    values = asdict(decision)
    points = values.pop("points")
    return values | {"mu": [mu for mu, _ in points], "seconds": [s for _, s in points]}


def _take_points(
    session: Session, acquire: Acquire, points: Points, done: int = 0, later_s: float = 0.0
) -> list[Point]:
    """Measure each (μ, seconds), after `done` earlier lights. A skipped pass keeps its number."""
    for mu in dict(points):  # now, not in the small hours
        session.light.shares_db(mu)
    readings = session.readout.passes
    plans_s = [[seconds] * len(passes.expected(session, mu, seconds)) for mu, seconds in points]
    after_s = [later_s] if later_s else []
    if session.settings.checks.sweep:
        after_s += checks.plan_s(sum(seconds for _, seconds in points))

    taken = []
    last = (done + len(points)) * len(readings)
    for index, (mu, duration_s) in enumerate(points):
        if index == 0 or len(readings) > 1:  # the light before may have taken other passes
            session.forecast.replan([*chain.from_iterable(plans_s[index:]), *after_s])
        below = None
        for number, reading in enumerate(readings, (done + index) * len(readings) + 1):
            key, name = f"sweep/{number:04d}", f"point {number}"
            if key in session.earlier.records or passes.worth_taking(session, reading, mu, below):
                measure = partial(_measure, session, acquire, mu, duration_s, reading, name)
                below = session.take(key, measure, label=f"{name}/{last}").data
                taken.append(Point(name, below))
    return taken


def _measure(
    session: Session, acquire: Acquire, mu: float, duration_s: float, reading: Pass, label: str
) -> None:
    started_s = session.bench.clock.now_s()
    session.illuminate(mu)
    acquire(reading, duration_s, label, True)
    session.keep({"took_s": session.bench.clock.now_s() - started_s})
