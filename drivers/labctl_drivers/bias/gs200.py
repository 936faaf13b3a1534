"""Yokogawa GS200, as a current source or as a voltage source behind a resistor."""

import math
from typing import Annotated, Literal

from pydantic import Field

from labctl_drivers.context import Context
from labctl_drivers.driver import Requirement, TextDriver, check_range
from labctl_drivers.errors import InstrumentError, LimitError
from labctl_drivers.options import LinkOptions, Positive
from labctl_drivers.roles import State
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect

_RANGE_A = 0.001
_LIMITER = ":SOUR:PROT:VOLT"
_STEPS_IN_RANGE = 30_000  # on its coarsest range


class Gs200(TextDriver):
    """The range is held, since changing it can glitch the output."""

    class Options(LinkOptions):
        resistance_ohm: Positive | None = None
        range_v: Literal[1, 10, 30] = 10
        limit_v: Annotated[int, Field(ge=1, le=30)] | None = None
        """The most that a current source may put on a latched wire."""
        load_ohm: Annotated[float, Field(ge=0)] = 100e3
        """What a current source drives in series with the detector, or more."""

    dialect = Dialect("Yokogawa GS200", r"YOKOGAWA, *GS21[01],")

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self._resistance_ohm = options.resistance_ohm
        self._mode = ("VOLT", options.range_v) if options.resistance_ohm else ("CURR", _RANGE_A)
        self._load_ohm = options.load_ohm
        self._limit_v = math.inf  # until prepared, so that nothing stops a ramp down
        if limit_v := options.limit_v:
            command, fault = f"{_LIMITER} {limit_v}", f"is not limited to {limit_v} V"
            need = Requirement("limit_v", f"{_LIMITER}?", replies.number, limit_v, command, fault)
            self.requirements = (need,)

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
            "limit_v": self.number(f"{_LIMITER}?"),
        }

    def problems(self) -> list[str]:
        return self._wrong_mode() + super().problems()

    def cautions(self) -> list[str]:
        if self._resistance_ohm or self.requirements:  # a voltage source, or limit_v is given
            return []
        return [
            f"{self.name} may put {self.number(f'{_LIMITER}?'):g} V on a latched wire, since that "
            "limit was left on it. Set limit_v in the bench file, just above the bias times "
            "load_ohm."
        ]

    def _wrong_mode(self) -> list[str]:
        if (mode := self._present_mode()) == self._mode:
            return []
        return [f"{self.name} is set to {_describe(mode)}, not {_describe(self._mode)}."]

    def prepare(self, wavelength_nm: float) -> None:
        if problems := self._wrong_mode():
            self._change_mode(problems[0])
        super().prepare(wavelength_nm)
        self._limit_v = self.number(f"{_LIMITER}?")

    def _change_mode(self, problem: str) -> None:
        was_on = self.output_on()
        if was_on and self.number(":SOUR:LEV?"):
            raise InstrumentError(f"{problem} Bring its level to zero, and try again.")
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
        if function == "CURR" and abs(current_ua) * self._load_ohm > self._limit_v * 1e6:
            raise LimitError(
                f"{self.name} is limited to {self._limit_v:g} V, too little for {current_ua:g} µA "
                f"through load_ohm = {self._load_ohm:g}. Correct load_ohm, or raise limit_v."
            )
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
