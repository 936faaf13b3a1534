"""Yokogawa GS200, as a current source or as a voltage source behind a resistor."""

import math
from typing import Literal

from labctl_drivers.context import Context
from labctl_drivers.driver import TextDriver, check_range
from labctl_drivers.errors import InstrumentError
from labctl_drivers.options import LinkOptions, Positive
from labctl_drivers.roles import State
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect

_RANGE_A = 0.001
_STEPS_IN_RANGE = 30_000  # on its coarsest range


class Gs200(TextDriver):
    """The range is held, since changing it can glitch the output."""

    class Options(LinkOptions):
        resistance_ohm: Positive | None = None
        range_v: Literal[1, 10, 30] = 10

    dialect = Dialect("Yokogawa GS200", r"YOKOGAWA, *GS21[01],")

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self._resistance_ohm = options.resistance_ohm
        self._mode = ("VOLT", options.range_v) if options.resistance_ohm else ("CURR", _RANGE_A)

    def _present_mode(self) -> tuple[str, float]:
        function = self.link.query(":SOUR:FUNC?", replies.matching("(VOLT|CURR)(?:AGE|ENT)?"))
        return function.upper(), self.number(":SOUR:RANG?")

    def _ua_per_unit(self, function: str) -> float:
        return 1e6 if function == "CURR" else 1e6 / (self._resistance_ohm or math.nan)

    def state(self) -> State:
        function, source_range = self._present_mode()
        return {
            "current_ua": self.current_ua(),
            "output_on": self.output_on(),
            "function": function,
            "range_a" if function == "CURR" else "range_v": source_range,
        }

    def problems(self) -> list[str]:
        if (mode := self._present_mode()) == self._mode:
            return []
        return [f"{self.name} is set to {_describe(mode)}, not {_describe(self._mode)}."]

    def prepare(self, wavelength_nm: float) -> None:
        if not (problems := self.problems()):
            return
        was_on = self.output_on()
        if was_on and self.number(":SOUR:LEV?"):
            raise InstrumentError(f"{problems[0]} Bring its level to zero, and try again.")
        self.set_output_on(False)
        function, source_range = self._mode
        self.send(f":SOUR:FUNC {function}")
        self.confirm(f":SOUR:FUNC {function}", self._present_mode()[0], function)
        self.set_number(":SOUR:LEV", 0)
        self.set_number(":SOUR:RANG", source_range)
        self.set_output_on(was_on)

    def set_current_ua(self, current_ua: float) -> float:
        function, source_range = self._present_mode()
        if current_ua == 0:
            self.set_number(":SOUR:LEV", 0)
            return 0.0
        scale = self._ua_per_unit(function)
        if math.isnan(scale):
            raise InstrumentError(
                f"{self.name} is a voltage source now, so its current is unknown and only zero "
                "can be set. Give resistance_ohm, or let a campaign make it a current source."
            )
        check_range(self.name, current_ua, -source_range * scale, source_range * scale, " µA")
        level = self.set_number(":SOUR:LEV", current_ua / scale, source_range / _STEPS_IN_RANGE)
        return round(level * scale, 9)

    def current_ua(self) -> float:
        level = self.number(":SOUR:LEV?")
        return round(level * self._ua_per_unit(self._present_mode()[0]), 9) if level else 0.0

    def set_output_on(self, output_on: bool) -> None:
        def switch_off() -> None:
            self.confirm("OUTP 0", self.link.query("OUTP?", replies.flag, after=["OUTP 0"]), False)

        if output_on:
            self.set_number("OUTP", 1)
        else:
            self.link.insist(switch_off, "OUTP 0")

    def output_on(self) -> bool:
        return self.flag("OUTP?")


def _describe(mode: tuple[str, float]) -> str:
    return f"its {mode[1]:g} {'A' if mode[0] == 'CURR' else 'V'} range"
