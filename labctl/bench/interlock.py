"""What stops a bench in the middle of its work: a warm or unknown temperature, or a signal.

The bias arms the interlock as it rises, so no command has to. On a real clock a thread then reads
the thermometer and takes the bias off, whatever the program is waiting for. A virtual clock moves
only while someone sleeps on it, so there the reading is taken inside the sleep.

A trip is latched. Until it is cleared, every call to an instrument and every sleep raises it.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar, cast

from labctl.bench.settings import Settings
from labctl.bench.signals import obey_signals, signals_held
from labctl.bench.tape import NotRecordedError
from labctl.errors import SafetyError
from labctl_drivers.clock import Clock, RealClock, watched
from labctl_drivers.errors import TransientError
from labctl_drivers.roles import Thermometer

T = TypeVar("T")
_READ_EVERY_S = 2.0
_NAP_S = 0.05  # the thread ends this soon after the bias is off
_LAST_READING_S = 15.0  # three of the usual time-outs; the thread is waited for no longer
_UNCHECKED_CALLS = ("identity", "spec", "now_s")  # they neither set nor measure anything


class TripError(SafetyError):
    """The interlock has tripped."""


class WarmError(TripError):
    """The detector's stage is above its limit. A campaign waits for the cold."""


class UnknownTemperatureError(TripError):
    """The thermometer gives no reading. A campaign tries again, as after any passing fault."""


class UnobeyedError(TripError):
    """After a trip, the bias or the light could not be taken off. Nothing waits or goes on."""


class _SilentBenchError(UnobeyedError, TransientError):
    """The thermometer is silent too, as when both are one box. A campaign tries again."""


class _ThisThread(threading.local):
    unchecked = False


class Interlock:
    def __init__(self, settings: Settings, clock: Clock, thermometer: Thermometer | None) -> None:
        self._limit_k = settings.limits.max_temperature_k
        self._clock, self._thermometer = clock, thermometer
        self._locks = _locks(settings)
        self.trip: TripError | None = None
        self.cut_bias: Callable[[], None] = lambda: None
        """Set by the guard. The thread calls it after a trip."""
        self.block: Callable[[], None] = lambda: None
        """Set by the guard. It leaves neither light nor bias, before a trip is raised."""
        self._blocked = self._armed = False
        self._due_s = math.inf
        self._thread: threading.Thread | None = None
        self._here = _ThisThread()

    def checked(self, name: str, instrument: T) -> T:
        """The instrument or clock, with `check` before each call and during its waits."""
        call = partial(self._call, self._locks.get(name, nullcontext()))
        return cast(T, _Checked(instrument, call))

    @contextmanager
    def unchecked(self) -> Iterator[None]:
        """For making safe, which neither a trip nor a standing request to stop may cut short."""
        before, self._here.unchecked = self._here.unchecked, True
        try:
            yield
        finally:
            self._here.unchecked = before

    @contextmanager
    def demanding(self, what: str) -> Iterator[None]:
        """For what must be done after a trip, so that a failure to do it does not hide the trip."""
        try:
            yield
        except NotRecordedError:  # a replay's own affair
            raise
        except Exception as error:
            unknown = isinstance(self.trip, UnknownTemperatureError)
            may_pass = unknown and isinstance(error, TransientError)
            kind = _SilentBenchError if may_pass else UnobeyedError
            reason = str(error) or repr(error)
            raise kind(f"{self.trip} labctl could not {what}. {reason}") from error

    def check(self) -> None:
        """Raise a request to stop, or a trip, that stands."""
        if not self._here.unchecked:
            obey_signals()
            self._raise_trip()

    def check_cold(self, temperature_k: float) -> None:
        """Trip on a reading that someone else has taken."""
        self._latch(self._judge(temperature_k))
        self._raise_trip()

    def clear(self) -> None:
        """Let the bench be used again. Bias still rises only on a cold reading."""
        self.trip, self._blocked = None, False

    def clear_if_raised(self) -> None:
        """A trip that nobody has heard of yet goes on standing."""
        if self._blocked:
            self.clear()

    def arm(self) -> None:
        """Before the bias rises: raise unless the stage is cold, and watch it from now on."""
        if self._thermometer is None:
            return
        self._due_s = self._clock.now_s() + _READ_EVERY_S
        self._latch(self._read())
        self._raise_trip()
        watching = self._armed and self._thread is not None and self._thread.is_alive()
        with signals_held():
            self._armed = True
            if isinstance(self._clock, RealClock) and not watching:
                self._thread = threading.Thread(
                    target=self._watch, name="labctl interlock", daemon=True
                )
                self._thread.start()

    def disarm(self) -> None:
        """Once the bias is at zero."""
        self._armed = False

    def close(self) -> None:
        """Disarm, and let the thread finish its reading before the links are closed."""
        self.disarm()
        if self._thread and self._thread.is_alive():
            self._thread.join(_LAST_READING_S)

    def _call(
        self, lock: AbstractContextManager[Any], function: Callable[..., T], *arguments: Any
    ) -> T:
        if self._here.unchecked:
            with lock:
                return function(*arguments)
        self.check()
        try:
            with lock, watched(self._look):
                answer = function(*arguments)
        except Exception:
            self._raise_trip()  # it matters more than another instrument's fault
            raise
        self._raise_trip()  # or counts would pass that were taken with the bias cut
        return answer

    def _latch(self, found: TripError | None) -> None:
        if found and not self.trip:
            self.trip = found

    def _raise_trip(self) -> None:
        if (trip := self.trip) is None:
            return
        if not self._blocked:
            with self.unchecked():
                self.block()
            self._blocked = True
        raise type(trip)(*trip.args) from trip.__cause__

    def _look(self) -> float:
        """Called inside a sleep. Returns how long the sleep may go on before the next look."""
        obey_signals()
        reads_here = self._armed and self._thread is None
        if reads_here and not self.trip and self._clock.now_s() >= self._due_s:
            self._latch(self._read())
            self._due_s = self._clock.now_s() + _READ_EVERY_S
        if self.trip:
            raise self.trip  # out of the driver first, which may be that of the bias
        return self._due_s - self._clock.now_s() if reads_here else math.inf

    def _watch(self) -> None:
        """The thread. It ends when the bias is at zero."""
        self._here.unchecked = True

        def on_duty() -> bool:
            return self._armed and self._thread is threading.current_thread()

        while on_duty():
            if self._clock.now_s() < self._due_s:
                self._clock.sleep(_NAP_S)
                continue
            self._due_s = self._clock.now_s() + _READ_EVERY_S
            if not self.trip and (found := self._read()) and on_duty():
                self._latch(found)
            if self.trip:
                with suppress(Exception):  # a person has been called, and it is tried again
                    self.cut_bias()

    def _read(self) -> TripError | None:
        assert self._thermometer
        try:
            with self._locks["thermometer"]:
                try:
                    return self._judge(self._thermometer.read_temperature_k())
                except TransientError:  # one glitch is not worth a long point
                    return self._judge(self._thermometer.read_temperature_k())
        except (Exception, SystemExit) as error:  # a maker's library must not end the thread
            text = str(error) or repr(error)
            unknown = UnknownTemperatureError(f"The stage's temperature is unknown. {text}")
            unknown.__cause__ = error
            return unknown

    def _judge(self, temperature_k: float) -> WarmError | None:
        if self._limit_k is None or temperature_k <= self._limit_k:
            return None
        found = f"at {temperature_k:.4g} K" if temperature_k < math.inf else "off the scale"
        return WarmError(
            f"The stage is {found}, above limits.max_temperature_k = {self._limit_k:g}."
        )


def _locks(settings: Settings) -> dict[str, AbstractContextManager[Any]]:
    """The two instruments that the thread uses take one call at a time.

    If they are one box, as a WebSQ is, they share the lock, so that a trace of it still replays.
    Otherwise a silent thermometer must not hold up a ramp.
    """
    entries = [settings.bias, settings.thermometer]
    addresses = [entry.model_dump().get("address") if entry else None for entry in entries]
    bias = threading.RLock()
    one_box = addresses[0] is not None and addresses[0] == addresses[1]
    return {"bias": bias, "thermometer": bias if one_box else threading.RLock()}


class _Checked:
    def __init__(self, instrument: object, call: Callable[..., Any]) -> None:
        self._instrument, self._call = instrument, call

    def __getattr__(self, method: str) -> Any:
        function = getattr(self._instrument, method)
        return function if method in _UNCHECKED_CALLS else partial(self._call, function)
