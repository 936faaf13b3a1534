"""Noticing that the process stood still, as when the computer sleeps."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from labctl.bench.signals import signals_held
from labctl.results import duration
from labctl_drivers.errors import TransientError

FROZEN_S = 10.0
_BEAT_S = 0.1
_BUSY_SHARE = 0.1


class FrozenError(TransientError):
    """Laser and detector went unwatched, so the record's calibration may no longer hold."""


def _now_s() -> float:
    """A clock that nobody sets, and that runs on while the computer sleeps."""
    if sys.platform == "win32":
        return time.monotonic()
    else:  # noqa: RET505
        return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


@contextmanager
def unfrozen(real_time: bool) -> Iterator[None]:
    """Raise FrozenError at the block's end if the process stood still in it for FROZEN_S.

    A thread keeps the beat, so waiting for an instrument or a person is not standing still.
    """
    if not real_time:
        yield
        return
    done, gaps_s = threading.Event(), []

    def beat(then_s: float, then_cpu_s: float) -> None:
        last = False
        while not last:
            last = done.wait(_BEAT_S)
            now_s, cpu_s = _now_s(), time.process_time()
            gap_s = now_s - then_s
            # A long call into compiled code keeps this thread waiting too, but uses the processor.
            if gap_s >= FROZEN_S and cpu_s - then_cpu_s < _BUSY_SHARE * gap_s:
                gaps_s.append(gap_s)
            then_s, then_cpu_s = now_s, cpu_s

    heart = threading.Thread(target=beat, args=(_now_s(), time.process_time()), daemon=True)
    failure = None
    try:
        with signals_held():  # an exception inside threading's locks comes out as another
            heart.start()
        yield
    except Exception as error:  # after a sleep, an instrument's error is only the symptom
        failure = error
    finally:
        with signals_held():
            done.set()
    heart.join()
    if gaps_s:
        raise FrozenError(
            f"labctl stood still for {duration(round(sum(gaps_s)))}: the computer slept, or the "
            "program was suspended. Light and bias stayed as they were. Switch sleep off."
        ) from failure
    if failure:
        raise failure
