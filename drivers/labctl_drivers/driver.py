"""What drivers share: limits, deadlines, read-back, error queues and leftover state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from labctl_drivers.clock import Clock
from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError, LimitError, TransientError
from labctl_drivers.options import LinkOptions
from labctl_drivers.roles import Identity, State
from labctl_drivers.transports import replies
from labctl_drivers.transports.link import GarbledError, RefusedError
from labctl_drivers.transports.text import Dialect, TextLink
from labctl_drivers.transports.wires import canonical

_LONGEST_ERROR_QUEUE = 100


def check_range(name: str, value: float, low: float, high: float, unit: str) -> None:
    if not low <= value <= high:  # also refuses NaN
        raise LimitError(
            f"{name} cannot be set to {value:g}{unit}. Choose from {low:g} to {high:g}{unit}."
        )


def wait_until(
    clock: Clock, done: Callable[[], bool], deadline_s: float, name: str, what: str
) -> None:
    start_s = clock.now_s()
    while True:
        waited_s = clock.now_s() - start_s
        if done():
            return
        if waited_s > deadline_s:
            raise InstrumentError(
                f"{name} did not finish {what} within {deadline_s:g} s. Look at its front panel "
                "for a fault, and restart it if it is stuck."
            )
        clock.sleep(min(0.005 + waited_s / 10, 0.1))


def identity_from(reply: str, address: str) -> Identity:
    """From `maker,model,serial,firmware`. The address stands in for a missing serial number."""
    maker, model, serial, firmware = [*map(str.strip, reply.split(",", 3)), "", "", ""][:4]
    return Identity(maker, model, serial if serial.strip("0") else f"at {address}", firmware)


@dataclass(frozen=True)
class Requirement:
    """A setting that someone else may have left wrong."""

    key: str
    query: str
    parse: Callable[[str], float | str | bool]
    wanted: float | str | bool
    command: str
    fault: str
    """Completes "The instrument …"."""


def must_be_off(key: str, header: str, fault: str) -> Requirement:
    return Requirement(key, f"{header}?", replies.flag, False, f"{header} 0", fault)


def must_be_zero(key: str, header: str, fault: str) -> Requirement:
    return Requirement(key, f"{header}?", replies.number, 0.0, f"{header} 0", fault)


class TextDriver:
    """An instrument that talks in lines. Errors are SCPI's, unless `send` is overridden."""

    Options: Any = LinkOptions
    dialect: Dialect
    requirements: Sequence[Requirement] = ()

    def __init__(self, options: LinkOptions, context: Context) -> None:
        link = TextLink(self.dialect, options.address, options.timeout_s)
        self.link = link.shared(context, canonical(options.address))
        self.name = self.link.name
        self.clock = context.clock
        self.link.identify()

    def identity(self) -> Identity:
        return identity_from(self.link.identify()[0], self.link.address)

    def state(self) -> State:
        return {need.key: self.link.query(need.query, need.parse) for need in self.requirements}

    def problems(self) -> list[str]:
        return [f"{self.name} {need.fault}." for need in self._unmet()]

    def prepare(self, wavelength_nm: float) -> None:
        for need in self._unmet():
            self.send(need.command)
            self.confirm(need.command, self.link.query(need.query, need.parse), need.wanted)

    def _unmet(self) -> list[Requirement]:
        return [n for n in self.requirements if self.link.query(n.query, n.parse) != n.wanted]

    def number(self, query: str) -> float:
        return self.link.query(query, replies.number)

    def integer(self, query: str) -> int:
        return self.link.query(query, replies.integer)

    def flag(self, query: str) -> bool:
        return self.link.query(query, replies.flag)

    def send(self, command: str) -> None:
        """Send a setting, and raise RefusedError if the instrument complains of it."""
        with self.link.lock:
            self.take_errors()
            self.refuse(command, self.take_errors(after=[command]))

    def take_errors(self, after: Sequence[str] = ()) -> list[tuple[int, str]]:
        """Empty the error queue."""
        errors: list[tuple[int, str]] = []
        while (error := self.link.query("SYST:ERR?", _queue_entry, after=after))[0]:
            errors.append(error)
            after = ()
            if len(errors) > _LONGEST_ERROR_QUEUE:
                raise TransientError(
                    f"{self.name} keeps answering 'SYST:ERR?' with {error[1]!r}. Restart it."
                )
        return errors

    def refuse(self, command: str, errors: Sequence[tuple[int, str]]) -> None:
        if errors:
            raise RefusedError(
                f"{self.name} refused {command!r}: {'; '.join(text for _, text in errors)}. "
                "Check that the bench entry and the value suit this model.",
                errors[0][0],
            )

    def confirm(
        self, command: str, got: float | str, wanted: float | str, tolerance: float = 0.0
    ) -> None:
        """Raise unless a setting reads back as it was sent."""
        if isinstance(got, str) or isinstance(wanted, str):
            taken = got == wanted
        else:
            taken = math.isclose(got, wanted, abs_tol=tolerance)
        if not taken:
            raise InstrumentError(
                f"{self.name} did not take {command!r}: it reads back {got!r}, not {wanted!r}. "
                "Check its front panel for an interlock, a local lock or a fault."
            )

    def set_number(self, header: str, value: float, tolerance: float = 0.0) -> float:
        """Send `header value`, and return what `header?` then gives."""
        command = f"{header} {value:.10g}"
        self.send(command)
        got = self.number(f"{header}?")
        self.confirm(command, got, value, tolerance)
        return got

    def wait(self, done: Callable[[], bool], deadline_s: float, command: str) -> None:
        wait_until(self.clock, done, deadline_s, self.name, repr(command))


def _queue_entry(reply: str) -> tuple[int, str]:
    code, comma, _ = replies.printable(reply).partition(",")
    if not comma:
        raise GarbledError(reply)
    return replies.integer(code.strip()), reply
