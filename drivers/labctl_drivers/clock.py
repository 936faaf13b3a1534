"""Time, real or simulated."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class Clock(Protocol):
    def now_s(self) -> float:
        """Seconds since an arbitrary start; never decreases."""

    def sleep(self, duration_s: float) -> None: ...


_look: ContextVar[Callable[[], float] | None] = ContextVar("look", default=None)


@contextmanager
def watched(look: Callable[[], float]) -> Iterator[None]:
    """Whenever this thread sleeps on a clock, `look` is called. It may raise.

    So a driver's long wait can be cut short, as by Ctrl-C, without the driver's knowing why.
    `look` returns the most seconds that may pass before it is called again.
    """
    token = _look.set(look)
    try:
        yield
    finally:
        _look.reset(token)


def _wake_s(clock: Clock, end_s: float) -> float:
    """Have a look, and return the time until which a sleep that ends at `end_s` may go on."""
    if (look := _look.get()) is None:
        return end_s
    token = _look.set(None)  # the look may sleep too
    try:
        wait_s = look()
    finally:
        _look.reset(token)
    return min(end_s, clock.now_s() + wait_s)


class RealClock:
    """The computer's clock, running `speed` times as fast."""

    def __init__(self, speed: float = 1.0) -> None:
        self._speed = speed
        self._start_s = time.perf_counter()

    def now_s(self) -> float:
        return (time.perf_counter() - self._start_s) * self._speed

    def sleep(self, duration_s: float) -> None:
        end_s = self.now_s() + duration_s
        # In slices: on Windows only Ctrl-C wakes a sleeper, and other signals must not wait.
        while self.now_s() < end_s:
            left_s = _wake_s(self, end_s) - self.now_s()
            time.sleep(min(max(left_s, 0.0) / self._speed, 0.05))


class VirtualClock:
    """A clock that jumps instead of waiting."""

    def __init__(self) -> None:
        self._now_s = 0.0

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        end_s = self._now_s + duration_s
        while self._now_s < end_s:
            wake_s = _wake_s(self, end_s)
            self._now_s = max(self._now_s, wake_s)
