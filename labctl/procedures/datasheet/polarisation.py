"""The step that finds the best and the worst polarisation, and leaves the paddles at the best."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

from labctl.analysis.curves.histogram import Measured
from labctl.analysis.curves.polarisation import Extreme, Plan, search
from labctl.bench.guard import check_bias, check_light
from labctl.bench.settings import Settings
from labctl.errors import InputError
from labctl.procedures import acquire
from labctl.procedures.datasheet import counting
from labctl.procedures.session import Session
from labctl.procedures.step import Step
from labctl.runs.datasheet import efficiency_of

_USUAL_MOVES = 18


def _mu(settings: Settings) -> float:
    return counting.faint_mu(settings, settings.polarisation_search.mu)


def _check(settings: Settings) -> None:
    if not settings.polarisation:
        raise InputError(
            "The polarisation step needs a [polarisation] controller in the bench file. For "
            'paddles that you turn by hand, give it driver = "manual".'
        )
    check_light(settings, _mu(settings))
    steps = settings.campaign.steps
    if "bias" not in steps[: steps.index("polarisation")]:
        if settings.detector.bias_ua is None:
            raise InputError(
                "The polarisation step needs a bias at which the detector counts. Set "
                "detector.bias_ua, or list the bias step first."
            )
        check_bias(settings, settings.detector.bias_ua)


def _plan_s(settings: Settings) -> list[float]:
    options = settings.polarisation_search
    return [1.0, *[options.seconds_per_move] * (_USUAL_MOVES + 1), 2 * options.ratio_seconds]


def _run(session: Session) -> None:
    settings, controller = session.settings, session.bench.polarisation
    numbers, rounds = itertools.count(1), itertools.count(1)
    assert controller
    noise = session.take(
        "polarisation/noise", partial(counting.noise_floor, session), label="noise"
    )
    measure_dark = partial(_dark, session, noise["floor_v"])
    dark = session.take("polarisation/dark", measure_dark, label="threshold and dark counts")

    def visit(angles_deg: tuple[float, ...]) -> Measured:
        def measure() -> None:
            seconds = settings.polarisation_search.seconds_per_move
            session.illuminate(_mu(settings), recalibrate=False)
            _count_at(session, "lit", angles_deg, dark["threshold_v"], seconds)

        number = next(numbers)
        key, label = f"polarisation/move/{number:03d}", f"polarisation move {number}"
        return efficiency_of(session.take(key, measure, label=label), dark, settings.optics.rate_hz)

    def decide(plan: Callable[[], Plan]) -> Plan:
        return session.take(
            f"polarisation/plan/{next(rounds)}", plan, label="choice of angles"
        ).data

    spec, max_moves = controller.spec(), settings.polarisation_search.max_moves
    states = search(spec.paddles, spec.max_angle_deg, max_moves, visit, decide)
    measure_ratio = partial(_ratio, session, *states, dark["threshold_v"])
    ratio = session.take("polarisation/ratio", measure_ratio, label="polarisation ratio")
    session.angles_deg = tuple(ratio["best_deg"].tolist())


def _dark(session: Session, floor_v: float) -> None:
    mu = _mu(session.settings)
    session.illuminate(mu)
    acquire.confirm_alive(session, counting.follow_pulses(session, floor_v, mu))
    session.darken()
    counting.count(session, "dark", session.settings.polarisation_search.seconds_per_move)


def _count_at(
    session: Session, name: str, angles_deg: tuple[float, ...], threshold_v: float, seconds: float
) -> None:
    session.turn(angles_deg)
    session.keep({f"{name}_deg": angles_deg})
    counting.listen(session, threshold_v)
    acquire.confirm_alive(session, threshold_v, counting.count(session, name, seconds))


def _ratio(session: Session, best: Extreme, worst: Extreme, threshold_v: float) -> dict[str, Any]:
    """Both in one record, so that they share one setting of the light."""
    seconds = session.settings.polarisation_search.ratio_seconds
    session.illuminate(_mu(session.settings), recalibrate=False)
    _count_at(session, "worst", worst.angles_deg, threshold_v, seconds)
    _count_at(session, "best", best.angles_deg, threshold_v, seconds)
    return {"best_doubt": best.doubt, "worst_doubt": worst.doubt}


STEP = Step("polarisation", _run, needs_thresholds=False, plan_s=_plan_s, check=_check)
