"""Thorlabs' binary APT messages, which have a length and no terminator."""

import struct
import time
from collections.abc import Sequence

from labctl_drivers.transports import wires
from labctl_drivers.transports.link import GarbledError, Link
from labctl_drivers.transports.wires import SerialSettings, Wire

_HOST, _DEVICE, _DATA_FOLLOWS = 0x01, 0x50, 0x80
_REQUEST_INFO = 0x0005
_INFO_HEADER = bytes.fromhex("06 00 54 00 81 50")
_INFO_BYTES = 84
_SERIAL_AND_MODEL = slice(0, 12)


def short_message(message_id: int, first: int = 0, second: int = 0) -> bytes:
    return struct.pack("<HBBBB", message_id, first, second, _DEVICE, _HOST)


def long_message(message_id: int, data: bytes) -> bytes:
    return struct.pack("<HHBB", message_id, len(data), _DEVICE | _DATA_FOLLOWS, _HOST) + data


class AptLink(Link[Wire]):
    _info = b""

    def identify(self) -> bytes:
        """The data of the device's answer to "request info"."""
        with self.exchange("request info"):
            return self._info

    def send(self, what: str, messages: Sequence[bytes]) -> None:
        with self.exchange(what) as wire:
            wire.write(messages)

    def query(
        self, what: str, messages: Sequence[bytes], reply_id: int, start: bytes, length: int
    ) -> bytes:
        """The data of the next message with this id and start. Others can come unasked."""
        with self.exchange(what) as wire:
            wire.write(messages)
            end_s = time.monotonic() + self.timeout_s
            while True:
                header = _read(wire, 6, end_s)
                message_id, size, destination, source = struct.unpack("<HHBB", header)
                if destination & ~_DATA_FOLLOWS != _HOST or source != _DEVICE:
                    raise GarbledError(header.hex(" "))
                data = _read(wire, size, end_s) if destination & _DATA_FOLLOWS else b""
                if message_id == reply_id and data.startswith(start):
                    if len(data) != length:
                        raise GarbledError((header + data).hex(" "))
                    return data

    def _open(self) -> Wire:
        return wires.open_wire(self.address, SerialSettings(115_200, rtscts=True), self.timeout_s)

    def _get_in_step(self, wire: Wire, timeout_s: float) -> None:
        wire.write([short_message(_REQUEST_INFO)])
        end_s = time.monotonic() + timeout_s
        header = _read(wire, 6, end_s)
        while header != _INFO_HEADER:
            header = header[1:] + _read(wire, 1, end_s)
        info = _read(wire, _INFO_BYTES, end_s)
        if info[_SERIAL_AND_MODEL] != (self._info or info)[_SERIAL_AND_MODEL]:
            raise GarbledError(info[_SERIAL_AND_MODEL].hex(" "))
        self._info = info


def _read(wire: Wire, count: int, end_s: float) -> bytes:
    if (left_s := end_s - time.monotonic()) <= 0:
        raise TimeoutError
    return wire.read_bytes(count, left_s)
