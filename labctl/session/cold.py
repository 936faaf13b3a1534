"""Waiting out a warm-up.

A warm-up ends the sitting. The next one starts as any resume does, and so measures the laser and
checks the thresholds again: hours may have passed.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from labctl.bench.bench import Bench
from labctl.bench.interlock import WarmError
from labctl.errors import MeasurementError
from labctl.results import duration
from labctl.runs.writer import RunWriter
from labctl.session.session import Session
from labctl_drivers.errors import TransientError

_LOOK_EVERY_S = 10.0


@contextmanager
def kept(session: Session) -> Iterator[None]:
    """A warm-up ends the block with a WarmError, but only once the stage is cold again."""
    try:
        yield
    except WarmError as warm:
        session.bench.guard.interlock.clear()
        _wait(session, warm)
        raise


def _wait(session: Session, warm: WarmError) -> None:
    """Return once the stage has stayed cold for a while. The guard has taken the bias to zero."""
    bench, options = session.bench, session.settings.campaign
    limit_k = session.settings.limits.max_temperature_k
    assert bench.thermometer
    assert limit_k
    session.tell("waiting", f"{warm} Waiting up to {duration(options.cold_wait_s)} for the cold.")
    began_s, cold_since_s = bench.clock.now_s(), math.inf
    while True:
        try:
            temperature_k = bench.thermometer.read_temperature_k()
            last = f"It is at {temperature_k:.3g} K."
        except TransientError as error:
            temperature_k, last = math.nan, str(error)
        now_s = bench.clock.now_s()
        cold_since_s = min(cold_since_s, now_s) if temperature_k <= limit_k else math.inf
        if now_s - cold_since_s >= options.cold_settle_s:
            session.tell("waiting", f"The stage is cold again after {duration(now_s - began_s)}.")
            return
        if cold_since_s == math.inf and now_s - began_s >= options.cold_wait_s:
            raise MeasurementError(
                f"The stage was not back below limits.max_temperature_k = {limit_k:g} within "
                f"campaign.cold_wait_s = {options.cold_wait_s:g}. {last} Resume once it is cold."
            )
        bench.clock.sleep(_LOOK_EVERY_S)


def through_warm_ups(bench: Bench, writer: RunWriter, sitting: Callable[[], None]) -> None:
    """Call `sitting` until it ends otherwise than by a warm-up, which it has waited out."""
    stored, in_vain = -1, 0
    while True:
        try:
            return sitting()
        except WarmError as warm:
            writer.next_sitting(str(warm))
        before = stored
        stored = sum(not key.startswith(("log/", "sittings/")) for key in writer.earlier.records)
        in_vain = in_vain + 1 if stored == before else 0
        if in_vain > bench.settings.campaign.retries:
            raise MeasurementError(
                f"The stage warmed up {in_vain} times running before anything could be stored. "
                "Check the fridge, shorten the points, or raise limits.max_temperature_k."
            )
        bench.guard.start_afresh(bench.tape.forget)
