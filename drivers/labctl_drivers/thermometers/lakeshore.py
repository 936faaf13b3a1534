"""Lake Shore 335, 336 and 218. Only queries are sent, so a control loop is never disturbed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from labctl_drivers.context import Context
from labctl_drivers.driver import TextDriver
from labctl_drivers.errors import InstrumentError, TransientError
from labctl_drivers.options import LinkOptions
from labctl_drivers.roles import State
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect
from labctl_drivers.transports.wires import SerialSettings

T = TypeVar("T")
_Numbered = Annotated[int, Field(ge=1, le=8)]
_INPUTS = {
    "335": ("A", "B"),
    "336": ("A", "B", "C", "D", "D1", "D2", "D3", "D4", "D5"),  # D1 to D5 with a scanner card
    "218": tuple(range(1, 9)),
}
_PAUSE_S = 0.05  # after every reply (218 manual, 6.2.5)
_INVALID, _BELOW_CURVE, _ABOVE_CURVE = 1, 16, 32


class LakeShore(TextDriver):
    class Options(LinkOptions):
        input: Literal["A", "B", "C", "D", "D1", "D2", "D3", "D4", "D5"] | _Numbered
        baud: Literal[300, 1200, 9600, 57_600] | None = None

    dialect = Dialect("Lake Shore 335, 336 or 218", r"LSCI, *MODEL(335|336|218)", terminator="\r\n")

    def __init__(self, options: Options, context: Context) -> None:
        # Only the 218 numbers its inputs, and so the input tells the speed.
        baud = options.baud or (9600 if isinstance(options.input, int) else 57_600)
        self.dialect = replace(self.dialect, serial=SerialSettings(baud, seven_odd=True))
        super().__init__(options, context)
        self._replied_at_s = self.clock.now_s()
        model = self.identity().model[5:8]
        self._input = options.input
        self.name = f"Input {self._input} of the Lake Shore {model} at {options.address}"
        if self._input not in _INPUTS[model]:
            known = ", ".join(map(str, _INPUTS[model]))
            raise InstrumentError(f"{self.name} does not exist. Choose from {known}.")

    def state(self) -> State:
        return {"input": self._input, "curve": self._ask("INCRV?", replies.integer)}

    def read_temperature_k(self) -> float:
        with self.link.lock:
            temperature_k = self._ask("KRDG?", replies.number)
            status = self._ask("RDGST?", replies.integer)
        if status & _ABOVE_CURVE:
            return math.inf
        if status == _INVALID:  # as while it changes range
            raise TransientError(f"{self.name} has no valid reading. If that lasts, check it.")
        if status & _BELOW_CURVE:
            raise InstrumentError(
                f"{self.name} is below the end of its sensor's curve, so the temperature is "
                "unknown. Use a sensor whose curve reaches lower."
            )
        # An input that is off, unplugged or without a curve reads 0 K, which would pass for cold.
        if status or temperature_k <= 0:
            raise InstrumentError(
                f"{self.name} reads {temperature_k:g} K with status {status}. Check that the "
                "input is on and has a curve, and check the sensor's wires."
            )
        return temperature_k

    def _ask(self, header: str, parse: Callable[[str], T]) -> T:
        with self.link.lock:
            if not self.link.in_step:  # connecting asks for the identity, which is a reply too
                with self._after_a_pause(), self.link.exchange(self.dialect.identify):
                    pass
            with self._after_a_pause():
                return self.link.query(f"{header} {self._input}", parse)

    @contextmanager
    def _after_a_pause(self) -> Iterator[None]:
        # A loop, since the guard may read the thermometer during any sleep.
        while self.clock.now_s() < (end_s := self._replied_at_s + _PAUSE_S):
            self.clock.sleep(end_s - self.clock.now_s())
        try:
            yield
        finally:
            self._replied_at_s = self.clock.now_s()
