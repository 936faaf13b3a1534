"""One request, one reply, over ZeroMQ."""

import time
from collections.abc import Callable
from typing import TypeVar

import zmq

from labctl_drivers.transports.link import Link

T = TypeVar("T")


class RequestSocket:
    def __init__(self, address: str) -> None:
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.REQ)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.connect(address)

    def request(self, message: str, timeout_s: float) -> str:
        end_s = time.monotonic() + timeout_s
        try:
            self._socket.send(message.encode("ascii"), zmq.NOBLOCK)
            # In slices, so that signals are handled promptly on Windows.
            while not self._socket.poll(50):
                if time.monotonic() > end_s:
                    raise TimeoutError
            return self._socket.recv().decode("latin-1").strip(" \r\n")
        except zmq.ZMQError as error:
            raise OSError(str(error)) from error

    def close(self) -> None:
        self._socket.close()


class ZmqLink(Link[RequestSocket]):
    def query(self, command: str, parse: Callable[[str], T]) -> T:
        with self.exchange(command) as socket:
            return parse(socket.request(command, self.timeout_s))

    def _open(self) -> RequestSocket:
        try:
            return RequestSocket(self.address)
        except zmq.ZMQError as error:
            raise OSError(str(error)) from error

    def _get_in_step(self, wire: RequestSocket, timeout_s: float) -> None:
        """A new socket never receives the replies to an old one."""
