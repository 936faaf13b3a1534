"""SCPI: a tree of keywords, the kinds of value, chains and the error queue."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from labctl_drivers.emulators.device import Device, Stage

ERRORS = {
    0: "No error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -131: "Invalid suffix",
    -200: "Execution error",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -231: "Data questionable (StatRangeTooLow)",
    -301: "Module doesn't support this command (StatCmdUnknown)",
    -303: "Module slot empty or slot / channel invalid",
    -350: "Queue overflow",
}
DECIMAL = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
DB = {"": 1.0, "DB": 1.0}
METRES_IN_NM = {"": 1e9, "M": 1e9, "MM": 1e6, "UM": 1e3, "NM": 1.0, "PM": 1e-3}
SECONDS = {"": 1.0, "S": 1.0, "MS": 1e-3, "US": 1e-6, "NS": 1e-9}
VOLTS = {"": 1.0, "V": 1.0, "MV": 1e-3}


class Refusal(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


def spellings(keyword: str, *, loose: bool = False) -> list[str]:
    """`ATTenuation` is ATT or ATTENUATION; if `loose`, anything in between as well."""
    short = len(re.split("[a-z]", keyword)[0])
    lengths = range(short, len(keyword) + 1) if loose else (short, len(keyword))
    return [keyword[:length].upper() for length in lengths]


class Kind(Protocol):
    def parse(self, text: str) -> Any: ...
    def show(self, value: Any) -> str: ...


@dataclass
class Number:
    low: float
    high: float
    show: Callable[[Any], str]
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})

    def limit(self, text: str) -> float | None:
        ends = {"MINimum": self.low, "DEFault": self.low, "MAXimum": self.high}
        return next((end for word, end in ends.items() if text in spellings(word)), None)

    def parse(self, text: str) -> float:
        if (limit := self.limit(text)) is not None:
            return limit
        if not (found := re.fullmatch(rf"({DECIMAL})\s*([A-Z/]*)", text)):
            raise Refusal(-224 if text else -109)
        if found[2] not in self.units:
            raise Refusal(-131)
        value = float(found[1]) * self.units[found[2]]
        for end in (self.low, self.high):
            if math.isclose(value, end, rel_tol=1e-14):
                return end
        if not self.low <= value <= self.high:
            raise Refusal(-222)
        return value


@dataclass
class Choice:
    """One of several words, each with the reply that stands for it."""

    replies: Mapping[str, str]
    loose: bool = False

    def parse(self, text: str) -> str:
        for word, reply in self.replies.items():
            if text in spellings(word, loose=self.loose):
                return reply
        raise Refusal(-224 if text else -109)

    def show(self, value: str) -> str:
        return value


class OnOff:
    def parse(self, text: str) -> bool:
        return Choice({"0": "", "OFF": "", "1": "on", "ON": "on"}).parse(text) == "on"

    def show(self, value: bool) -> str:
        return str(int(value))


ON_OFF = OnOff()


@dataclass
class Setting:
    initial: Any
    value: Any


@dataclass
class Node:
    children: dict[str, "Node"] = field(default_factory=dict)
    write: Callable[[str], str | None] | None = None
    query: Callable[[str], str] | None = None


class Commands:
    """Patterns are written as in a manual: `OUTPut2[:STATe]`. A suffix of 1 may be left out."""

    def __init__(self, *, loose: bool = False) -> None:
        self._root, self._loose = Node(), loose
        self._settings: list[Setting] = []

    def add(
        self,
        pattern: str,
        write: Callable[[str], str | None] | None = None,
        query: Callable[[str], str] | None = None,
    ) -> None:
        parts = re.findall(r"(\[?):?([*A-Za-z]+)(\d*)", pattern)
        choices = [[part, None] if part[0] else [part] for part in parts]
        for path in itertools.product(*choices):
            node = self._root
            for _, keyword, suffix in filter(None, path):
                endings = (suffix, "") if suffix == "1" else (suffix,)
                names = [s + end for s in spellings(keyword, loose=self._loose) for end in endings]
                child = node.children.get(names[0]) or Node()
                node.children.update(dict.fromkeys(names, child))
                node = child
            node.write, node.query = write or node.write, query or node.query

    def action(self, pattern: str, act: Callable[[], str | None]) -> None:
        self.add(pattern, write=lambda text: _without_parameter(text, act))

    def reading(self, pattern: str, read: Callable[[], object]) -> None:
        self.add(pattern, query=lambda text: str(_without_parameter(text, read)))

    def control(
        self,
        pattern: str,
        kind: Kind | Callable[[], Number],
        get: Callable[[], Any],
        put: Callable[[Any], object],
    ) -> None:
        """A value kept elsewhere. `kind` is a function if the limits move."""

        def write(text: str) -> None:
            put((kind() if callable(kind) else kind).parse(text))

        def query(text: str) -> str:
            now = kind() if callable(kind) else kind
            if not text:
                return now.show(get())
            if isinstance(now, Number) and (limit := now.limit(text)) is not None:
                return now.show(limit)
            raise Refusal(-108)

        self.add(pattern, write, query)

    def setting(
        self,
        pattern: str,
        kind: Kind | Callable[[], Number],
        initial: Any,
        changed: Callable[[], object] = lambda: None,
    ) -> Setting:
        """A value kept here, which `reset` restores."""
        setting = Setting(initial, initial)
        self._settings.append(setting)

        def put(value: Any) -> None:
            setting.value = value
            changed()

        self.control(pattern, kind, lambda: setting.value, put)
        return setting

    def reset(self) -> None:
        for setting in self._settings:
            setting.value = setting.initial

    def find(self, header: str) -> Callable[[str], str | None] | None:
        node = self._root
        for keyword in header.removesuffix("?").split(":"):
            if keyword not in node.children:
                return None
            node = node.children[keyword]
        return node.query if header.endswith("?") else node.write


def _without_parameter(text: str, act: Callable[[], Any]) -> Any:
    if text:
        raise Refusal(-108)
    return act()


def chain(message: str) -> Iterator[tuple[str, str]]:
    """Each command's header from the root, and its parameter, in capitals."""
    level = ""
    for command in message.upper().split(";"):
        if not command.strip():
            continue
        header, *parameter = command.split(maxsplit=1)
        if not header.startswith("*"):
            header = header[1:] if header.startswith(":") else level + header
            level = header[: header.rfind(":") + 1]
        yield header, "".join(parameter).strip()


class ScpiDevice(Device):
    """Silent settings, and errors that go to a queue in place of a reply."""

    queue_length = 30

    def __init__(self, stage: Stage, identity: str) -> None:
        super().__init__(stage)
        self.commands = commands = Commands()
        self._errors: list[int] = []
        commands.reading("*IDN", lambda: identity)
        commands.reading("*OPC", self.completion)
        commands.reading("*TST", lambda: 0)
        commands.action("*WAI", self.finish)
        commands.action("*CLS", self._errors.clear)
        commands.action("*RST", self.reset)
        commands.reading(
            "SYSTem:ERRor[:NEXT]",
            lambda: self.show_error(self._errors.pop(0) if self._errors else 0),
        )

    def idle_at_s(self) -> float:
        return -math.inf

    def finish(self) -> None:
        self.stage.wait_until(self.idle_at_s())

    def completion(self) -> int:
        self.finish()
        return 1

    def reset(self) -> None:
        self.commands.reset()

    def show_error(self, code: int) -> str:
        return f'{code:+d},"{ERRORS[code]}"'

    def report(self, code: int) -> None:
        self._errors.append(code)
        if len(self._errors) > self.queue_length:
            self._errors[self.queue_length - 1 :] = [-350]

    def handler(self, header: str) -> Callable[[str], str | None]:
        if handler := self.commands.find(header):
            return handler
        raise Refusal(-113)

    def answer(self, message: str) -> str | None:
        replies = []
        try:
            for header, parameter in chain(message):
                handler = self.handler(header)
                if header.endswith("?"):
                    replies.append(str(handler(parameter)))
                elif self.obeys(f"{header} {parameter}".strip()):
                    handler(parameter)
        except Refusal as refusal:
            self.report(refusal.code)
        return ";".join(replies) if replies else None


def exponent(value: float) -> str:
    """As Keysight writes numbers: +1.55000000E-006."""
    mantissa, power = f"{value + 0.0:+.8E}".split("E")
    return f"{mantissa}E{int(power):+04d}"
