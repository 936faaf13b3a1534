"""Instruments that talk in lines of text."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from labctl_drivers.errors import InstrumentError, TransientError
from labctl_drivers.transports import replies, wires
from labctl_drivers.transports.link import Link
from labctl_drivers.transports.wires import SerialSettings, Wire

T = TypeVar("T")
Complete = Callable[[list[str]], bool]

_WORKED_BEFORE = (
    "It answered rightly earlier. Check the cable, that the same instrument is still on it, and "
    "that no other program uses it."
)


def one_line(lines: list[str]) -> bool:
    return len(lines) == 1


@dataclass(frozen=True)
class Dialect:
    model: str
    identity: str
    """A pattern for the start of the reply to `identify`, which no other reply may match."""
    identify: str = "*IDN?"
    identity_complete: Complete = one_line
    terminator: str = "\n"
    serial: SerialSettings = field(default_factory=SerialSettings)
    remedy: str = "Check the address and the driver's name in the bench file."
    may_need_clearing: bool = False
    """Another program can leave it in a mode that only a device clear ends."""


class TextLink(Link[Wire]):
    """Gets back in step by asking for the identity, and passing over all that comes before."""

    def __init__(self, dialect: Dialect, address: str, timeout_s: float) -> None:
        super().__init__(dialect.model, address, timeout_s)
        self._dialect = dialect
        self._identity: list[str] = []
        self._identities_owed = 0
        self._clear_first = False

    def identify(self) -> list[str]:
        """The lines of the identity, as given on connecting."""
        if not self._identity:
            try:
                with self.exchange(self._dialect.identify):
                    pass
            except InstrumentError:
                if not self._dialect.may_need_clearing or self._clear_first:
                    raise
                self._clear_first, self._identities_owed = True, 0
                self.identify()
        return self._identity

    def tell(self, *commands: str) -> None:
        """Send commands, and pass over whatever comes of them."""
        with self.exchange("; ".join(commands)) as wire:
            self.write(wire, *commands)
            self._get_in_step(wire, self.timeout_s)

    def query(
        self,
        command: str,
        parse: Callable[[str], T],
        *,
        after: Sequence[str] = (),
        extra_s: float = 0.0,
        complete: Complete = one_line,
    ) -> T:
        """Send the silent commands `after` and then `command`, and parse its reply."""
        with self.exchange("; ".join([*after, command]), extra_s) as wire:
            self.write(wire, *after, command)
            end_s = time.monotonic() + self.timeout_s + extra_s
            while (line := self._line(wire, end_s)) == self._identity[0]:
                # Late, from an earlier attempt to get in step.
                self._rest(wire, line, self._dialect.identity_complete, end_s)
            return parse("\n".join(self._rest(wire, line, complete, end_s)))

    def knows(self, query: str) -> bool:
        """False if it twice passes over the query in silence, though it tells its identity."""
        for _ in range(2):  # one reply may be lost
            with self.exchange(query) as wire:
                self.write(wire, query)
                answered = False
                with suppress(TimeoutError):
                    answered = bool(self._line(wire, time.monotonic() + self.timeout_s))
                self._get_in_step(wire, self.timeout_s)
            if answered:
                return True
        return False

    def write(self, wire: Wire, *commands: str) -> None:
        wire.write([(command + self._dialect.terminator).encode("ascii") for command in commands])

    def insist(self, action: Callable[[], object], *commands: str) -> None:
        """For making safe: try twice, then send `commands` in case it hears but cannot answer."""
        with self.lock:
            with suppress(TransientError):
                action()
                return
            try:
                action()
            except TransientError:
                self._in_step = False
                if self._wire is not None:
                    with suppress(OSError):
                        self.write(self._wire, *commands)
                raise

    def _open(self) -> Wire:
        return wires.open_wire(self.address, self._dialect.serial, self.timeout_s)

    def _get_in_step(self, wire: Wire, timeout_s: float) -> None:
        if self._clear_first and not self._identity:
            wire.clear()
        self._identities_owed += 1
        self.write(wire, self._dialect.identify)
        end_s = time.monotonic() + timeout_s
        identity: list[str] = []
        other = ""
        with suppress(TimeoutError):
            # An identity asked for earlier may still come, and only the last one marks the end.
            while self._identities_owed:
                line = self._line(wire, end_s)
                if start := re.search(self._dialect.identity, line, re.IGNORECASE):
                    line = line[start.start() :]
                    identity = self._rest(wire, line, self._dialect.identity_complete, end_s)
                    self._identities_owed -= 1
                    other = ""
                elif line != self._dialect.identify:  # an echo
                    other = line
        if not identity and not other:
            raise TimeoutError
        self._identities_owed = self._identities_owed if other else 0
        if other or identity[0] != (self._identity or identity)[0]:
            # Closed, so that not even `insist` writes to a stranger.
            self.close()
            kind = TransientError if self._identity or not other.isascii() else InstrumentError
            expected = repr(self._identity[0]) if self._identity else f"a {self.model}"
            remedy = self._dialect.remedy
            if self._identity and not self._dialect.may_need_clearing:  # that can befall it later
                remedy = _WORKED_BEFORE
            raise kind(
                f"The instrument at {self.address} answered {self._dialect.identify!r} with "
                f"{(other or identity[0])[:120]!r}, where labctl expected {expected}. {remedy}"
            )
        for line in identity:
            replies.printable(line)
        self._identity = self._identity or identity

    def _line(self, wire: Wire, end_s: float) -> str:
        while (left_s := end_s - time.monotonic()) > 0:
            if line := wire.read_line(left_s).decode("latin-1").strip(" \t\r\n"):
                return line
        raise TimeoutError

    def _rest(self, wire: Wire, first: str, complete: Complete, end_s: float) -> list[str]:
        lines = [first]
        while not complete(lines):
            lines.append(self._line(wire, end_s))
        return lines
