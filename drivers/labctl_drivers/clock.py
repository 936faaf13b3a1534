"""Time, real or simulated."""

import time
from typing import Protocol


class Clock(Protocol):
    def now_s(self) -> float:
        """Seconds since an arbitrary start; never decreases."""

    def sleep(self, duration_s: float) -> None: ...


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
        while (left_s := end_s - self.now_s()) > 0:
            time.sleep(min(left_s / self._speed, 0.05))


class VirtualClock:
    """A clock that jumps instead of waiting."""

    def __init__(self) -> None:
        self._now_s = 0.0

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        self._now_s += max(duration_s, 0.0)
