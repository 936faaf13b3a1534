"""A wire that holds a driver to a literal conversation. An unexpected or unused line fails."""

from contextlib import contextmanager
from unittest.mock import patch

from labctl_drivers.registry import open_instrument

NO_ERROR = ("SYST:ERR?", '+0,"No error"')


def checked(command):
    """A SCPI setting, between two looks at the error queue."""
    return [NO_ERROR, (command, None), NO_ERROR]


class Transcript:
    """Each line is (sent, reply). Text gets the terminators and bytes do not.

    A reply of None is silence, and an exception is raised in the middle of the exchange.
    """

    def __init__(self, lines, sends, replies):
        self.lines, self._sends, self._replies = list(lines), sends, replies
        self._waiting = b""

    def write(self, messages):
        for message in messages:
            assert self.lines, f"{message} was sent after the end of the transcript"
            sent, reply = self.lines.pop(0)
            assert message == (sent if isinstance(sent, bytes) else (sent + self._sends).encode())
            if isinstance(reply, BaseException):
                raise reply
            if isinstance(reply, str):
                reply = (reply + self._replies).encode("latin-1")
            self._waiting += reply or b""

    def read_line(self, timeout_s):
        return self.read_bytes(self._waiting.find(b"\n") + 1 or 10**9, timeout_s)

    def read_bytes(self, count, timeout_s):
        if count > len(self._waiting):
            raise TimeoutError
        data, self._waiting = self._waiting[:count], self._waiting[count:]
        return data

    def request(self, message, timeout_s):
        self.write([message.encode()])
        return self.read_line(timeout_s).decode().strip()

    def close(self):
        """As on a serial port, replies outlive the connection."""


@contextmanager
def transcript(context, name, lines, sends="\n", replies="\r\n", **options):
    wire = Transcript(lines, sends, replies)
    with patch("labctl_drivers.transports.wires.open_wire", return_value=wire):
        yield open_instrument(*name.split("."), {"address": "COM3", **options}, context)
    assert not wire.lines
