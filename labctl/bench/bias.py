"""The bias: the one place that moves it, always by a ramp and never without the interlock."""

import math
import sys
import threading

from labctl.bench.interlock import Interlock, TripError
from labctl.bench.output import write
from labctl_drivers.clock import Clock
from labctl_drivers.roles import BiasSource

_RAMP_TICK_S = 0.05


class Bias:
    """The interlock's thread uses it too, so one ramp ends before another begins."""

    def __init__(
        self, source: BiasSource, max_ramp_ua_per_s: float, clock: Clock, interlock: Interlock
    ) -> None:
        self.source, self.manual = source, source.identity().manual
        self.level_ua: float | None = None
        """None during a ramp and after a fault."""
        self._max_ramp_ua_per_s, self._clock, self._interlock = max_ramp_ua_per_s, clock, interlock
        self._commanded_ua = 0.0
        self._ramping = threading.RLock()
        self._announced: TripError | None = None

    def ramp(self, target_ua: float) -> None:
        with self._ramping:
            self._interlock.check()
            if target_ua and target_ua != self.level_ua:
                self._interlock.arm()
            start_ua, self.level_ua = self.level_ua, None
            if start_ua is None and not self.manual:
                start_ua = self.source.current_ua()
                # With the output off nothing jumps, and from an unknown level there is no ramp.
                if start_ua and (math.isnan(start_ua) or not self.source.output_on()):
                    start_ua = self.source.set_current_ua(0.0)
            if start_ua != target_ua:
                if start_ua is None or self.manual:
                    self.source.set_current_ua(target_ua)
                else:
                    self._step(start_ua, target_ua)
            self.level_ua = target_ua
            if not target_ua:
                self._interlock.disarm()

    def switch_off(self) -> None:
        """Ramp to zero, and then switch the output off."""
        with self._ramping:
            self._to_zero()
            if not self.manual:
                self.source.set_output_on(False)

    def cut(self) -> None:
        """For the interlock's thread, which cannot wait for a person and so only calls one."""
        if self.manual:
            self._call_a_person("Bring the bias current slowly to zero NOW.")
            return
        with self._ramping:
            if self._interlock.trip:  # or it was dealt with meanwhile, and the bias may be back
                self.force_to_zero()

    def force_to_zero(self) -> None:
        """After a trip. If no ramp works, this switches the output off, and still raises."""
        with self._ramping:
            if self.manual:
                self.ramp(0.0)
                return
            try:
                self._to_zero()
            except Exception as error:
                # Now, since each further try may take several time-outs.
                self._call_a_person(
                    f"The bias does not go down, and labctl keeps trying. {error}\n"
                    ">>> Bring the bias current to zero by hand NOW."
                )
                self._ramp_or_jump()

    def _ramp_or_jump(self) -> None:
        try:
            self._to_zero()  # one glitch is no reason for a jump
        except Exception:
            self.source.set_output_on(False)  # a jump is better than no zero at all
            self._commanded_ua = 0.0  # or a later ramp down would start by raising it
            raise

    def _call_a_person(self, text: str) -> None:
        """Once for each trip."""
        trip = self._interlock.trip
        if trip and trip is not self._announced:
            self._announced = trip
            write(sys.stderr, f"\n>>> {trip} {text}\n")

    def _to_zero(self) -> None:
        try:
            self.ramp(0.0)
        except Exception:
            if not self._commanded_ua:
                raise
            self.level_ua = self._commanded_ua  # it will not say where it is, but it may obey
            self.ramp(0.0)

    def _step(self, start_ua: float, target_ua: float) -> None:
        if not start_ua:
            self.source.set_output_on(True)
        # 10 % below the limit, because the source rounds each step.
        step_ua = 0.9 * self._max_ramp_ua_per_s * _RAMP_TICK_S
        steps = math.ceil(abs(target_ua - start_ua) / max(step_ua, 0.1))
        tick_s = abs(target_ua - start_ua) / steps / step_ua * _RAMP_TICK_S
        for done in range(1, steps + 1):
            self._clock.sleep(max(tick_s, _RAMP_TICK_S))
            level_ua = round(start_ua + (target_ua - start_ua) * done / steps, 6)
            self.source.set_current_ua(level_ua)
            self._commanded_ua = level_ua
