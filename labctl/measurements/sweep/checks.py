"""The short acquisitions with which a sweep checks its bench. They are stored under `checks/`."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

from labctl.analysis.budget import Term
from labctl.measurements.sweep import passes
from labctl.readouts.readout import Acquire
from labctl.runs.point import Point
from labctl.session.light import Setting
from labctl.session.readout import Pass
from labctl.session.session import LatchedError, Session
from labctl_drivers.errors import TransientError

# Detected photons in a pulse. Few are then empty, and how few shows the noise in their energy.
_BRIGHT = (3.6, 9.0)
_FOR_EACH_PIXEL = 2.5
_PARTS = {"bright": 0.06, "again": 0.03, "leak": 0.01, "split": 0.01}
_LEAST_S = 0.02
_LEAST_SHARE_DB = 8.0


def duration_s(kind: str, sweep_s: float) -> float:
    return max(round(_PARTS[kind] * sweep_s, 2), _LEAST_S)


def plan_s(sweep_s: float) -> list[float]:
    kinds = (*["split"] * 3, "bright", "bright", "leak", "again")
    return [duration_s(kind, sweep_s) for kind in kinds]


def run(session: Session, acquire: Acquire, points: Sequence[Point], most_mu: float) -> None:
    """Only the splits need the meter, and they are left out if that needs a person."""
    settings, light, readings = session.settings, session.light, session.readout.passes
    firsts = [point for point in points if point.input_levels[0] == 1]
    sweep_s = sum(point.data["duration_s"] for point in firsts)
    manual_bias = session.bench.identities["bias"].manual
    if manual_bias and not any(spec.has_shutter for spec in session.bench.guard.specs):
        return  # every move of a filter would take the bias down

    splits = []
    usual_mu = min((p.data["mu_target"] for p in firsts), key=lambda mu: abs(math.log(mu)))
    if not (manual_bias or settings.optics.layout == "manual"):
        splits = _splits(session, usual_mu)
    most_mu = min(most_mu, settings.checks.max_mu or math.inf, session.readout.most_mu)
    bright_mus = _bright_mus(firsts, readings, min(most_mu, light.most_mu()))

    split_s, bright_s, leak_s, again_s = (
        duration_s(kind, sweep_s) for kind in ("split", "bright", "leak", "again")
    )
    bright_passes = sum(len(passes.expected(session, mu, bright_s)) for mu in bright_mus)
    session.forecast.replan(
        [split_s] * len(splits) + [bright_s] * bright_passes + [leak_s, again_s]
    )
    last = len(splits) + len(bright_mus) * len(readings) + 2

    def take(
        number: int, name: str, setting: Callable[[], Setting], reading: Pass, seconds: float
    ) -> Mapping[str, Any]:
        measure = partial(_measure, session, acquire, name, setting, reading, seconds, [])
        return session.take(f"checks/{name}", measure, label=f"check {number}/{last}").data

    for number, split in enumerate(splits, 1):
        take(number, f"split{number}", split, readings[0], split_s)

    below = None
    jobs = product(enumerate(bright_mus, 1), enumerate(readings, 1))
    for number, ((which, mu), (turn, reading)) in enumerate(jobs, len(splits) + 1):
        if turn == 1 or passes.worth_taking(session, reading, mu, below):
            below = take(
                number, f"bright{which}_{turn}", partial(light.near, mu), reading, bright_s
            )
            if "cut_short" in below:  # the detector or the tagger can take no more
                break

    darkest_db = session.bench.guard.darkest
    take(last - 1, "leak", lambda: Setting(0.0, darkest_db, darkest_db, ()), readings[0], leak_s)
    take(last, "again", partial(_as_before, firsts[0]), readings[0], again_s)


def _measure(
    session: Session,
    acquire: Acquire,
    name: str,
    setting: Callable[[], Setting],
    reading: Pass,
    duration_s: float,
    failures: list[Exception],
) -> dict[str, Any]:
    session.shine(setting())
    try:
        acquire(reading, duration_s, name, False)
    except (LatchedError, TransientError) as error:
        failures.append(error)
        if not name.startswith("bright") or (
            isinstance(error, TransientError) and not failures[1:]
        ):
            raise
        session.bench.guard.block()  # light that the user never asked for must not stop the run
        return {"cut_short": str(error)}
    return {}


def _bright_mus(points: Sequence[Point], readings: Sequence[Pass], most_mu: float) -> list[float]:
    point = min(points, key=lambda point: abs(point.clicks[0] / point.pulses - 0.5))
    if not (point.mu and point.levels[1] == 1 and 0 < point.clicks[0] < point.pulses):
        return []
    efficiency = -math.log(point.clicks[0] / point.pulses) / point.mu
    top_mu = min(_BRIGHT[-1] / efficiency, most_mu)
    mus = [top_mu * exposure / _BRIGHT[-1] for exposure in _BRIGHT]
    # Many pixels need more light before they are told apart.
    if (
        many_mu := min(_FOR_EACH_PIXEL * readings[-1].levels[-1] / efficiency, most_mu)
    ) > 1.5 * top_mu:
        mus.append(many_mu)
    mus = [min(float(f"{mu:.2g}"), most_mu) for mu in mus]
    return [mu for mu in mus if mu > 1.3 * max(point.data["mu_target"] for point in points)]


def _splits(session: Session, mu: float) -> list[Callable[[], Setting]]:
    """One μ with each attenuator in turn far in. One visit to the meter calibrates them all."""
    light = session.light
    even_db, most_db = light.shares_db(mu), light.reach_db()[1]
    total_db, others = sum(even_db), len(even_db) - 1
    deep_db = min(min(most_db) - 1, total_db - _LEAST_SHARE_DB * others, light.quiet_db())
    if not others or deep_db < max(even_db) + 3:
        return []
    rest_db = (total_db - deep_db) / others

    turns = range(others + 1)
    found: dict[int, list[Setting]] = {}

    def setting(turn: int) -> Setting:
        if min(found, default=turn) == turn:  # the first to be measured, at each attempt
            light.measure_full()
            shares_db = [[deep_db if i == k else rest_db for i in turns] for k in turns]
            found[turn] = [light.find(mu, uneven_db) for uneven_db in shares_db]
        return found[min(found)][turn]

    return [partial(setting, turn) for turn in turns]


def _as_before(point: Point) -> Setting:
    terms: Sequence[Term] = point.budget.terms if point.budget else ()
    return Setting(
        point.data["mu_target"],
        tuple(point.data["dials_db"].tolist()),
        tuple(point.data["losses_db"].tolist()),
        tuple(term for term in terms if term.name.endswith((" calibration", " dark reading"))),
    )
