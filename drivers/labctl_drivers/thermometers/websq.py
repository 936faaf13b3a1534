"""The cold stage of a Single Quantum cryostat, from the log that its WebSQ keeps."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low
from typing import Any

from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError, TransientError
from labctl_drivers.options import Positive
from labctl_drivers.roles import Identity, State
from labctl_drivers.transports.websq import WebSqOptions, are_numbers, open_websq

_DAY_S = 86_400
# A log has stopped once it is later than so many of its intervals, and this long.
_MISSED_ENTRIES, _GRACE_S = 3, 10.0
_LOOK_EVERY_S = 1.0


@dataclass(frozen=True)
class _Entry:
    temperature_k: float
    stamp: str
    interval_s: float
    """The median gap in the log, so that one pause in it does not count."""


class WebSqThermometer:
    """A reading is the log's last entry, so it is up to `log_interval_s` old.

    The box's clock may be set to anything. An entry is therefore known to be recent only if it
    was not there a short while ago, and the first reading waits for a new one.
    """

    class Options(WebSqOptions):
        max_interval_s: Positive = 120.0
        """A slower log is refused. The stage could be warm, and biased, for that long."""

    def __init__(self, options: Options, context: Context) -> None:
        self._link, self._clock = open_websq(options, context), context.clock
        self._max_interval_s = options.max_interval_s
        # The last entry was logged between these two times of our own clock.
        self._logged_after_s = self._first_seen_s = -math.inf
        self._stamp, self._looked_at_s = "", -math.inf
        self._link.first_contact()

    def identity(self) -> Identity:
        return self._link.identity()

    def state(self) -> State:
        return {"log_interval_s": round(self._last_entry().interval_s)}

    def problems(self) -> list[str]:
        """Raises if the log cannot be relied on, since no campaign could set that right."""
        self.read_temperature_k()
        return []

    def prepare(self, wavelength_nm: float) -> None:
        """Nothing is set."""

    def read_temperature_k(self) -> float:
        while (entry := self._recent_entry()) is None:
            self._clock.sleep(_LOOK_EVERY_S)  # without the link, which the bias shares
        if entry.temperature_k <= 0:
            raise InstrumentError(
                f"{self._link.name} reads {entry.temperature_k:g} K. Check its cable to the "
                "cryostat."
            )
        return entry.temperature_k

    def _recent_entry(self) -> _Entry | None:
        """None while it is not yet known whether the log is running."""
        with self._link.lock:
            asked_at_s = self._clock.now_s()
            entry = self._last_entry()
            now_s = self._clock.now_s()
            if entry.stamp != self._stamp:
                self._stamp = entry.stamp
                self._logged_after_s, self._first_seen_s = self._looked_at_s, now_s
            self._looked_at_s = asked_at_s
            greatest_age_s, least_age_s = now_s - self._logged_after_s, now_s - self._first_seen_s
        if entry.interval_s > self._max_interval_s:
            raise InstrumentError(
                f"{self._link.name} logs its temperature only every {entry.interval_s:.0f} s. Use "
                "another thermometer, or raise max_interval_s if the detector can be left biased "
                "for so long while it warms."
            )
        allowed_s = _MISSED_ENTRIES * entry.interval_s + _GRACE_S
        if least_age_s > allowed_s:
            raise InstrumentError(
                f"{self._link.name} has logged no temperature since {entry.stamp}. Restart it."
            )
        return entry if greatest_age_s <= allowed_s else None

    def _last_entry(self) -> _Entry:
        match log := self._link.temperature_log():
            case {"T": [*_, kelvin], "x": [*earlier, last]} if are_numbers([kelvin]):
                times_s = [t for t in map(_time_of_day_s, [*earlier, last]) if t is not None]
                gaps_s = [(later - sooner) % _DAY_S for sooner, later in pairwise(times_s)]
                if gaps_s:
                    return _Entry(float(kelvin), str(last), median_low(gaps_s))
        raise TransientError(
            f"{self._link.name} has no temperature in its log: {str(log)[:120]}. If it has just "
            "been started, wait a few minutes."
        )


def _time_of_day_s(stamp: Any) -> float | None:
    """From 21-Mar-24 16:02:15.250000. The month is in English, whatever this computer's is."""
    found = re.fullmatch(r"\S+ (\d\d):(\d\d):(\d\d\.\d+)", str(stamp))
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else None
