"""Yokogawa AQ2200-2xx power sensors."""

import math

from pydantic import field_validator

from labctl_drivers.context import Context
from labctl_drivers.driver import Requirement, check_range, must_be_zero
from labctl_drivers.meters.base import ZERO_S, Meter, reading
from labctl_drivers.roles import State
from labctl_drivers.transports import replies
from labctl_drivers.yokogawa import ModuleOptions, YokogawaModule

_COMMON_RANGE_DBM = -10
_AVERAGING_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)


def _full_scale_w(range_dbm: float) -> float:
    """The range's own name: how far past it a sensor reads is not known."""
    return 1e-3 * math.pow(10, range_dbm / 10)


def _is_not_normal(reply: str) -> bool:
    """Keysight's sensors give a flag here. A client of the AQ2200 lists three modes, 0 to 2."""
    return reply.removeprefix("+") == "2" or replies.flag(reply)


class YokogawaMeter(YokogawaModule, Meter):
    class Options(ModuleOptions):
        averaging_s: float = 0.1

        @field_validator("averaging_s")
        @classmethod
        def _is_a_step(cls, averaging_s: float) -> float:
            if averaging_s not in _AVERAGING_S:
                raise ValueError("it goes from 0.001 to 10 in steps of 1, 2 and 5")
            return averaging_s

    kind = "a power sensor"
    models = r"AQ2200-2\d\d"

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self._averaging_s, self._sense = options.averaging_s, f"SENS{self.place}"
        self._ranges_dbm: list[int] = []
        unit = f"{self._sense}:POW:UNIT"
        self.requirements = (
            Requirement("in_watts", f"{unit}?", replies.flag, True, f"{unit} 1", "reads in dBm"),
            must_be_zero("correction_db", f"{self._sense}:CORR", "scales its readings"),
        )
        # Only one client has this command, and does not use it. So a sensor may lack it.
        mode = f"{self._sense}:POW:REF:STAT"
        self._tells_mode = self.link.knows(f"{mode}?")
        if self._tells_mode:
            fault = "is in relative mode, or another that is not the normal one"
            normal = Requirement("relative", f"{mode}?", _is_not_normal, False, f"{mode} 0", fault)
            self.requirements = (*self.requirements, normal)

    def cautions(self) -> list[str]:
        if self._tells_mode:
            return []
        return [f"{self.name} does not say if it is in relative mode. See that it is not."]

    def state(self) -> State:
        return {
            "wavelength_nm": self._nm("WAV?"),
            "averaging_s": self.number(f"{self._sense}:POW:ATIM?"),
            "auto_range": self.flag(f"{self._sense}:POW:RANG:AUTO?"),
            "range_w": self._full_scale_w(),
            **super().state(),
        }

    def prepare(self, wavelength_nm: float) -> None:
        check_range(self.name, wavelength_nm, self._nm("WAV? MIN"), self._nm("WAV? MAX"), " nm")
        super().prepare(wavelength_nm)
        command = f"{self._sense}:POW:WAV {wavelength_nm:.7g}NM"
        self.send(command)
        self.confirm(command, self._nm("WAV?"), wavelength_nm, 0.51)
        self.set_number(f"{self._sense}:POW:ATIM", self._averaging_s, self._averaging_s / 100)

    def _nm(self, query: str) -> float:
        return round(self.number(f"{self._sense}:POW:{query}") * 1e9, 3)

    def zero(self) -> None:
        self.send(f"{self._sense}:CORR:COLL:ZERO", ZERO_S)

    def _hold_range(self, power_w: float) -> None:
        self.set_number(f"{self._sense}:POW:RANG:AUTO", 0)
        self._ranges_dbm = ranges_dbm = self._ranges_dbm or self._find_ranges_dbm()
        self._insist_on(
            next((r for r in ranges_dbm if power_w <= _full_scale_w(r)), ranges_dbm[-1])
        )

    def _find_ranges_dbm(self) -> list[int]:
        """Only a setting that does not take tells where this sensor's ranges end."""
        self._insist_on(_COMMON_RANGE_DBM)
        found_dbm = [_COMMON_RANGE_DBM]
        for outwards in (range(-20, -100, -10), range(0, 40, 10)):
            for range_dbm in outwards:
                if self._try_range(range_dbm) != range_dbm:
                    break
                found_dbm.append(range_dbm)
        return sorted(found_dbm)

    def _insist_on(self, range_dbm: int) -> None:
        self.confirm(f"POW:RANG {range_dbm}DBM", self._try_range(range_dbm), range_dbm)

    def _try_range(self, range_dbm: int) -> float:
        self.send(f"{self._sense}:POW:RANG {range_dbm}DBM")
        return self.number(f"{self._sense}:POW:RANG?")

    def _full_scale_w(self) -> float:
        return _full_scale_w(self.number(f"{self._sense}:POW:RANG?"))

    def _measure(self) -> str:
        # If it runs freely, its last result must not predate this call.
        self.clock.sleep(2 * self._averaging_s)
        return self.link.query(f"READ{self.place}:POW?", reading, extra_s=2 * self._averaging_s)
