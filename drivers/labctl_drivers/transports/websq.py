"""The WebSQ of Single Quantum's Atlas: JSON over TCP, as the maker's WebSQControl.py speaks it.

Requests have no terminator. Each reply ends in 0x17, and news from other users comes unasked.
"""

import json
import math
import re
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

from pydantic import field_validator

from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError, TransientError
from labctl_drivers.options import LinkOptions
from labctl_drivers.roles import Identity
from labctl_drivers.transports.link import GarbledError, Link
from labctl_drivers.transports.wires import canonical

_ADDRESS = re.compile(r"TCPIP\d*::([\w.-]+)::(\d{1,5})::SOCKET", re.IGNORECASE)
_END = b"\x17"
_LONGEST_REPLY = 10_000_000  # the maker's buffer
_SETTINGS = ("NumberOfDetectors", "BiasCurrent", "DetectorEnable")
_ATLAS_ONLY = "labctl drives the WebSQ of an Atlas, but not that of a Retina."
_WEB_SERVER_S = 1.0  # short, since the box has already had its time to answer

UNREADABLE = object()
"""The value of a label whose last message did not parse."""


class WebSqOptions(LinkOptions):
    @field_validator("address")
    @classmethod
    def _is_a_socket(cls, address: str) -> str:
        if not (found := _ADDRESS.fullmatch(address)) or int(found[2]) > 65_535:
            raise ValueError(
                "an Atlas's address is like TCPIP0::192.168.1.1::12000::SOCKET, and labctl cannot "
                "drive a Retina"
            )
        return address


class JsonWire:
    """A plain socket: VISA would have to read these long replies a byte at a time."""

    def __init__(self, address: str, timeout_s: float) -> None:
        _, host, port, _ = address.split("::")
        self._socket = socket.create_connection((host, int(port)), timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._received, self._timeout_s = b"", timeout_s

    def write(self, message: bytes) -> None:
        self._socket.settimeout(self._timeout_s)
        self._socket.sendall(message)

    def read_line(self, timeout_s: float) -> bytes:
        """A whole reply without its terminator, or TimeoutError."""
        end_s = time.monotonic() + timeout_s
        while _END not in self._received:
            self._socket.settimeout(max(end_s - time.monotonic(), 0.0))
            try:
                data = self._socket.recv(1 << 16)
            except BlockingIOError:
                raise TimeoutError from None
            if not data or len(self._received) > _LONGEST_REPLY:
                raise ConnectionError("it hung up" if not data else "its reply never ends")
            self._received += data
        reply, _, self._received = self._received.partition(_END)
        return reply

    def read_bytes(self, count: int, timeout_s: float) -> bytes:
        """At most so many, of a reply that has no terminator."""
        self._socket.settimeout(timeout_s)
        return self._socket.recv(count)

    def close(self) -> None:
        self._socket.close()


class WebSqLink(Link[JsonWire]):
    def __init__(self, address: str, timeout_s: float) -> None:
        super().__init__("WebSQ", address, timeout_s)
        self.complaint = ""
        """The box's last error message, which may be meant for another user."""
        self._labels: dict[str, Any] = {}
        self._skipped = ""

    def identity(self) -> Identity:
        """It tells no serial number."""
        return Identity("Single Quantum", "WebSQ", f"at {self.address}")

    def first_contact(self) -> dict[str, Any]:
        """As `settings`. A Retina's software is also called WebSQ, so a failure tells of that."""
        try:
            return self.settings()
        except TransientError as error:
            if self._is_a_web_server():
                raise InstrumentError(
                    f"{self.name} answers as a web server, as a Retina does. {_ATLAS_ONLY} For an "
                    'Atlas, give port 12000. For a Retina, set the bias by hand: driver = "manual".'
                ) from None
            raise TransientError(f"{error} Note that {_ATLAS_ONLY}") from error

    def _is_a_web_server(self) -> bool:
        with self.lock:
            self.close()  # a small server may talk to one client at a time
            with suppress(OSError), closing(self._connect()) as wire:
                wire.write(b"GET /api HTTP/1.0\r\n\r\n")
                return wire.read_bytes(5, min(self.timeout_s, _WEB_SERVER_S)) == b"HTTP/"
        return False

    def settings(self, after: Mapping[str, object] | None = None) -> dict[str, Any]:
        """Send the command `after`, and give the value of every label. The bias is fresh."""
        request = {"request": "labelProps", "value": "None"}
        with self.exchange(str((after or request).get("command", "labelProps"))) as wire:
            self._ask(wire, [after, request] if after else [request], _SETTINGS)
            values = {name: label.get("value") for name, label in self._labels.items()}
            count, levels_ua, enabled = (values[name] for name in _SETTINGS)
            if not (are_numbers(levels_ua) and len(levels_ua) == count and enabled in (0, 1)):
                raise GarbledError(f"{count} detectors, bias {levels_ua}, enabled {enabled}")
            return values

    def temperature_log(self) -> dict[str, Any]:
        with self.exchange("TemperatureHistory") as wire:
            self._ask(wire, [{"request": "TemperatureHistory"}], ("temperature_long_memory",))
            return dict(self._labels["temperature_long_memory"])

    def _open(self) -> JsonWire:
        return JsonWire(self.address, self.timeout_s)

    def _get_in_step(self, wire: JsonWire, timeout_s: float) -> None:
        """A new connection holds no old replies, and only a WebSQ knows the labels asked for."""

    def _ask(
        self, wire: JsonWire, messages: list[Mapping[str, object]], labels: tuple[str, ...]
    ) -> None:
        end_s = time.monotonic() + self.timeout_s
        with suppress(TimeoutError):  # what came before the question is not its answer
            while time.monotonic() < end_s:
                self._take(wire.read_line(0.0))
        for message in messages:
            wire.write(json.dumps(message).encode())
        missing, self._skipped = set(labels), ""
        with suppress(TimeoutError):
            while missing and (left_s := end_s - time.monotonic()) > 0:
                missing -= self._take(wire.read_line(left_s))
        if missing:
            raise GarbledError(self._skipped) if self._skipped else TimeoutError

    def _take(self, reply: bytes) -> set[str]:
        """Note a reply's objects, and return the labels that it describes in full."""
        described = set()
        for message in _messages(reply.decode("utf-8", "replace")):
            match message:
                case str(skipped):
                    self._skipped = skipped
                    # An older value of its label must not pass for the present one.
                    for label in re.findall(r'"label"\W+(\w+)"', skipped):
                        self._labels[label] = {"value": UNREADABLE}
                case {"label": str(label), "value": dict(properties)}:
                    self._labels[label] = properties
                    described.add(label)
                case {"label": str(label), "value": value} if "Error" in label:
                    self.complaint = str(value)
                case {"label": str(label), "value": value} if label in self._labels:
                    self._labels[label]["value"] = value
        return described


def _messages(text: str) -> Iterator[Any]:
    """Each object of a reply. What does not parse comes as text, which the maker's client skips."""
    while text := text.strip():
        try:
            message, end = json.JSONDecoder().raw_decode(text)
        except (ValueError, RecursionError):
            end = text.index("}{") + 1 if "}{" in text else len(text)
            message = text[:end]
        yield message
        text = text[end:]


def open_websq(options: WebSqOptions, context: Context) -> WebSqLink:
    """The bench's one link to the box, which the bias and the thermometer share."""
    return WebSqLink(options.address, options.timeout_s).shared(context, canonical(options.address))


def are_numbers(values: object) -> bool:
    return isinstance(values, list) and all(
        type(value) in (int, float) and math.isfinite(value) for value in values
    )
