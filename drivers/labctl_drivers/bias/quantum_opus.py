"""Quantum Opus QO-AMP-SIM in a SIM900 mainframe, with the commands that QMI's driver lists."""

import re
from contextlib import suppress

from labctl_drivers.bias.sim900 import SimModule, SlotOptions
from labctl_drivers.bias.switchless import SwitchlessBias
from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError
from labctl_drivers.options import Positive
from labctl_drivers.roles import Identity, State
from labctl_drivers.transports import replies

_FULL_SCALE_V, _STEPS = 2.5, 65_535


class QuantumOpus(SwitchlessBias, SimModule):
    """Its automatic reset would hide a latch, so that is off until the bench is closed."""

    class Options(SlotOptions):
        resistance_ohm: Positive = 100_000.0

    module, identify = "Quantum Opus module", "+A?"
    any_identity = re.compile(r".*[A-Za-z].*")  # every other reply is a number

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self.range_ua = (0.0, round(_FULL_SCALE_V / options.resistance_ohm * 1e6, 9))
        self._resistance_ohm, self._owes_auto_reset = options.resistance_ohm, False
        context.cleanup.callback(self._give_back)

    def identity(self) -> Identity:
        place = f"{super().identity().serial} slot {self._slot}"
        return Identity("Quantum Opus", "QO-AMP-SIM", place, self._module_identity)

    def state(self) -> State:
        return {
            "current_ua": self.current_ua(),
            "output_on": self.output_on(),
            "resistance_ohm": self._resistance_ohm,
            "auto_reset": bool(self._ask("+E?", _whole)),
        }

    def problems(self) -> list[str]:
        resets = self._ask("+E?", _whole)
        return [f"{self.name} resets a latch by itself, which would hide it."] * bool(resets)

    def cautions(self) -> list[str]:
        if self._owes_auto_reset or self._ask("+E?", _whole):
            return []
        return [
            f"{self.name} has its automatic reset off, as a killed labctl leaves it. A latch then "
            "lasts until someone clears it. Switch it on (+E1;) if other work relies on it."
        ]

    def prepare(self, wavelength_nm: float) -> None:
        self._make_ready()

    def _make_ready(self) -> None:
        if self.problems():
            self._owes_auto_reset = True
            self._set("E", 0)

    def _give_back(self) -> None:
        if self._owes_auto_reset:
            with suppress(InstrumentError):
                self._set("E", 1)

    def _level_ua(self) -> float:
        return self._ua(self._ask("+B?", _whole))

    def _set_level_ua(self, level_ua: float) -> float:
        steps = round(level_ua / self.range_ua[1] * _STEPS)
        self._set("B", steps)
        return self._ua(steps)

    def _switch_off(self) -> None:
        self.link.insist(lambda: self._set("B", 0), self._addressed("+B0;"))

    def _ua(self, steps: int) -> float:
        return round(steps / _STEPS * self.range_ua[1], 6)

    def _set(self, letter: str, value: int) -> None:
        command = f"+{letter}{value};"
        self.confirm(command, self._ask(f"+{letter}?", _whole, after=[command]), value)


def _whole(reply: str) -> int:
    """QMI has seen it write a whole number with a point."""
    return int(replies.matching(r"(\d{1,5})(?:\.0*)?")(reply))
