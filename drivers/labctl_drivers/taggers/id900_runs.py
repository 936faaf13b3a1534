"""Timed counts and histograms on a Time Controller that is already wired for them."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from labctl_drivers.clock import Clock
from labctl_drivers.driver import wait_until
from labctl_drivers.errors import InstrumentError, TransientError
from labctl_drivers.taggers import base
from labctl_drivers.taggers.time_controller import Settings, TimeController
from labctl_drivers.transports import replies

LONGEST_GATE_MS = 65_535
SYNC_GATE_MS = 100
_OLD_TIMER_MARGIN_S = 0.1


class Runs:
    def __init__(self, box: TimeController, clock: Clock) -> None:
        self._box = box
        self._name = box.name
        self._clock = clock

    def count(self, blocks: Sequence[str], gate_ms: int) -> NDArray[np.int64]:
        """Count for one interval of the instrument's own clock."""
        counter: Settings = {"MODE": "CYCL", "INTE": gate_ms}
        self._box.apply(
            {f"{b}:COUN:{key}": value for b in blocks for key, value in counter.items()}
        )
        for block in blocks:
            self._box.send(f"{block}:COUN:RESE")
        self._clock.sleep(_outlasting_s(gate_ms))
        return np.array(self._box.read([f"{b}:COUN" for b in blocks], replies.integer), np.int64)

    def record(
        self, duration_s: float, bins: Sequence[int], sync: str = "", period_ps: int = 0
    ) -> tuple[list[NDArray[np.int64]], int]:
        """Run the first histograms on the hardware timer. Also gives the pulses on `sync`."""
        self._box.stop()
        self._box.apply(self._box.timer(base.duration_ps(self._name, duration_s)))
        for n, length in enumerate(bins, 1):
            self._box.send(f"HIST{n}:FLUS")
            if self._box.data(n, length).any():
                raise self._spoilt(f"kept old counts after 'HIST{n}:FLUS'")
        # Some 10 000 pulses to a reading, so that the last digit does not matter.
        gate_ms = min(max(SYNC_GATE_MS, period_ps // 100_000), LONGEST_GATE_MS)
        readings = [int(self.count([sync], gate_ms)[0])] if sync else []

        def watch() -> None:
            if sync:
                readings.append(self._box.ask(f"{sync}:COUN?", replies.integer))
                self._check_sync(sync, readings[0], readings[-1], gate_ms)

        watch()
        try:
            played = self._play(duration_s, watch, gate_ms / 2000)
        finally:
            with suppress(InstrumentError):
                self._box.stop()
        counts = [self._box.data(n, length) for n, length in enumerate(bins, 1)]
        if not played and not any(row.any() for row in counts):
            raise self._spoilt("did not record after 'REC:PLAY'")
        if not sync:
            return counts, 0
        self._clock.sleep(_outlasting_s(gate_ms))
        watch()
        return counts, round(float(np.mean(readings)) * 1000 / gate_ms * duration_s)

    def _play(self, duration_s: float, watch: Callable[[], None], poll_s: float) -> bool:
        """False if the timer was seen to be idle when it should have been running."""
        asked_s = self._clock.now_s()
        self._box.start()
        end_s = self._clock.now_s() + duration_s
        playing = self._box.playing()
        played = playing is not False or self._clock.now_s() >= asked_s + duration_s
        if playing is None:
            end_s += _OLD_TIMER_MARGIN_S + 1e-4 * duration_s
        while (left_s := end_s - self._clock.now_s()) > 0:
            self._clock.sleep(min(left_s, poll_s))
            watch()
        deadline_s = 5 + duration_s / 100
        wait_until(self._clock, lambda: not self._box.playing(), deadline_s, self._name, "its run")
        return played

    def _check_sync(self, sync: str, first: int, latest: int, gate_ms: int) -> None:
        # The instrument itself says nothing of a missing sync.
        if not first or abs(latest - first) > 2 + 1e-4 * first:
            raise TransientError(
                f"{self._name} has no steady sync: '{sync}:COUN?' gave {first} and then {latest} "
                f"pulses in {gate_ms} ms. Check the laser, the sync cable and sync_threshold_v."
            )

    def _spoilt(self, what: str) -> TransientError:
        return TransientError(f"{self._name} {what}. Close other programs that use it.")


def _outlasting_s(gate_ms: int) -> float:
    """A wait that is longer than the gate although the two clocks differ."""
    return gate_ms / 1000 * 1.001 + 0.002
