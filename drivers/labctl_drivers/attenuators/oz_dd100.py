"""OZ Optics DD-100-MC. It has no shutter, and must be homed after power-up."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

from labctl_drivers.context import Context
from labctl_drivers.driver import TextDriver, check_range
from labctl_drivers.errors import InstrumentError, LimitError
from labctl_drivers.options import LinkOptions
from labctl_drivers.roles import AttenuatorSpec, Identity, State
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect

T = TypeVar("T")
_MOVE_S = 40.0
_WAVELENGTH_TOLERANCE_NM = 30.0


def _complete(lines: list[str]) -> bool:
    return lines[-1] == "Done" or "Error" in lines[-1]


def _attenuation_db(reply: str) -> float:
    value = replies.matching(rf"(?:A\?\s*)?Atten: *({replies.NUMBER}|unknown) *(?:\(dB\))?\nDone")
    text = value(reply)
    return math.nan if text.lower() == "unknown" else float(text)


class OzDd100(TextDriver):
    dialect = Dialect(
        "OZ DD-100", r"DD-?100", identify="CD", identity_complete=_complete, terminator="\r"
    )

    def __init__(self, options: LinkOptions, context: Context) -> None:
        super().__init__(options, context)
        self._spec = AttenuatorSpec(
            float(self._configured("IL", replies.NUMBER)),
            float(self._configured("MAX ATTEN", replies.NUMBER)),
            step_db=0.01,
            has_shutter=False,
        )

    def _configured(self, label: str, pattern: str) -> str:
        for line in self.link.identify():
            if match := re.fullmatch(rf"{label}: *({pattern})( *nm)?", line, re.IGNORECASE):
                return match[1]
        raise InstrumentError(
            f"{self.name} answered 'CD' with no {label}: {self.link.identify()}. Check the cable."
        )

    def identity(self) -> Identity:
        model, firmware, *_ = self.link.identify()
        return Identity("OZ Optics", model, self._configured("NO", ".+"), firmware)

    def spec(self) -> AttenuatorSpec:
        return self._spec

    def state(self) -> State:
        return {"attenuation_db": self.attenuation_db(), "wavelength_nm": self._wavelength_nm()}

    def problems(self) -> list[str]:
        return [f"{self.name} has not been homed."] if math.isnan(self.attenuation_db()) else []

    def prepare(self, wavelength_nm: float) -> None:
        if not abs(wavelength_nm - self._wavelength_nm()) <= _WAVELENGTH_TOLERANCE_NM:
            raise LimitError(
                f"{self.name} is calibrated for {self._wavelength_nm():g} nm, not "
                f"{wavelength_nm:g} nm. Choose another of its wavelengths, or another attenuator."
            )
        if self.problems():
            # Homing ends at little attenuation, which is no place to leave it.
            self.set_attenuation_db(self._spec.max_db)

    def _wavelength_nm(self) -> float:
        return float(self._configured("WAVELENGTH", replies.NUMBER))

    def set_attenuation_db(self, attenuation_db: float) -> float:
        check_range(self.name, attenuation_db, self._spec.min_db, self._spec.max_db, " dB")
        if math.isnan(self.attenuation_db()):
            self.send("H")
        command = f"A{attenuation_db:.2f}"
        self.send(command)
        got_db = self.attenuation_db()
        # It reports the nearest step of its motor.
        self.confirm(command, got_db, attenuation_db, 0.03)
        return got_db

    def attenuation_db(self) -> float:
        return self._ask("A?", _attenuation_db)

    def set_shutter_open(self, shutter_open: bool) -> None:
        raise LimitError(f"{self.name} has no shutter. Block the light elsewhere.")

    def shutter_open(self) -> bool:
        return True

    def send(self, command: str) -> None:
        self._ask(command, str, _MOVE_S)

    def _ask(self, command: str, parse: Callable[[str], T], extra_s: float = 0.0) -> T:
        def read(reply: str) -> T:
            # Raised inside the exchange, since a "Done" may or may not follow an error.
            self.refuse(command, [(0, line) for line in reply.split("\n") if "Error" in line])
            return parse(reply)

        return self.link.query(command, read, extra_s=extra_s, complete=_complete)
