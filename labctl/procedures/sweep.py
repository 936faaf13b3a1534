"""The step that measures click statistics at a series of mean photon numbers."""

from collections.abc import Sequence
from functools import partial
from itertools import product

from labctl.analysis.counts import Sample
from labctl.bench.guard import check_light
from labctl.bench.settings import Settings
from labctl.procedures.acquire import acquire_point
from labctl.procedures.readout import Pass
from labctl.procedures.session import Session
from labctl.procedures.step import Step
from labctl.runs.point import Point


def _check(settings: Settings) -> None:
    check_light(settings, max(settings.sweep.mu))


def _plan_s(settings: Settings) -> list[float]:
    return [duration_s for _, duration_s in settings.sweep.points]


def _run(session: Session) -> None:
    take_points(session, session.settings.sweep.points)


def take_points(
    session: Session, points: Sequence[tuple[float, float]], done: int = 0
) -> list[Sample]:
    """Measure each (μ, seconds) in every pass, numbering on from `done` earlier points."""
    for mu, _ in points:  # now, not in the small hours
        session.light.shares_db(mu)
    jobs = list(product(points, session.readout.passes))
    session.forecast.replan([duration_s for (_, duration_s), _ in jobs])
    taken = []
    for number, ((mu, duration_s), reading) in enumerate(jobs, done + 1):
        measure = partial(_measure, session, mu, duration_s, reading, f"point {number}")
        label = f"point {number}/{done + len(jobs)}"
        record = session.take(f"sweep/{number:04d}", measure, label=label)
        taken.append(Point(f"point {number}", record.data).sample())
    return taken


def _measure(session: Session, mu: float, duration_s: float, reading: Pass, label: str) -> None:
    session.illuminate(mu)
    acquire_point(session, reading, duration_s, label)


STEP = Step("sweep", _run, plan_s=_plan_s, check=_check)
