"""Loopback sockets, ptys and ZeroMQ in front of the instruments."""

import os
import select
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Protocol

import zmq

from labctl_drivers.emulators.device import Device, HangUp, Stage
from labctl_drivers.emulators.faults import REPLY_FAULTS

HOST = "127.0.0.1"
_LONGEST_MESSAGE = 1 << 16
# A serial line cannot tell that its client has died, so half a command must expire.
_FRAGMENT_LIFE_S = 0.5


class _Line(Protocol):
    def fileno(self) -> int: ...
    def read(self) -> bytes: ...
    def write(self, data: bytes) -> None: ...


class _Connection:
    def __init__(self, connection: socket.socket) -> None:
        self._socket, self.fileno = connection, connection.fileno
        connection.settimeout(1.0)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read(self) -> bytes:
        data = self._socket.recv(4096)
        # Else a client's query waits 40 ms for the acknowledgement of its silent setting.
        if quick := getattr(socket, "TCP_QUICKACK", None):
            self._socket.setsockopt(socket.IPPROTO_TCP, quick, 1)
        return data

    def write(self, data: bytes) -> None:
        self._socket.sendall(data)


class _Pty:
    def __init__(self, descriptor: int, their_end: int) -> None:
        self._descriptor, self._their_end = descriptor, their_end

    def fileno(self) -> int:
        return self._descriptor

    def read(self) -> bytes:
        self._forget_speed()
        return os.read(self._descriptor, 4096)

    def _forget_speed(self) -> None:
        """Leave the next client something to change.

        A pty has no parity, and Linux refuses a request for it that changes nothing else.
        """
        if sys.platform != "win32":
            import termios

            settings = termios.tcgetattr(self._their_end)
            settings[4:6] = termios.B50, termios.B50  # in and out; no instrument is so slow
            termios.tcsetattr(self._their_end, termios.TCSANOW, settings)

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # nobody is reading, and a serial line does not wait
            os.write(self._descriptor, data)


class Servers:
    """Each `on_…` starts serving an instrument and returns its address."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._threads: list[threading.Thread] = []
        self._cleanup = ExitStack()
        self._stop_signal, self._stop_button = socket.socketpair()

    def close(self) -> None:
        self._stage.stop()
        self._stop_button.close()
        while self._threads:
            self._threads.pop(0).join()
        self._stop_signal.close()
        self._cleanup.close()

    def on_visa(self, device: Device) -> str:
        return f"TCPIP0::{HOST}::{self._listen(device)}::SOCKET"

    def on_serial(self, device: Device, *, ptys: bool) -> str:
        if sys.platform != "win32" and ptys:
            import tty

            try:
                ours, theirs = os.openpty()
            except OSError:  # some containers have none
                return self.on_serial(device, ptys=False)
            # Their end stays open here too, so that the line outlives each client.
            self._cleanup.callback(os.close, ours)
            self._cleanup.callback(os.close, theirs)
            tty.setraw(theirs)
            os.set_blocking(ours, False)
            self._start(lambda: self._serve_pty(device, _Pty(ours, theirs)))
            return os.ttyname(theirs)
        return f"socket://{HOST}:{self._listen(device)}"

    def on_zeromq(self, device: Device, port: int) -> str:
        router = _bind(f"tcp://{HOST}:{port or '*'}")
        address = router.getsockopt_string(zmq.LAST_ENDPOINT)
        self._start(lambda: self._serve_zeromq(device, router, address))
        return address

    def _start(self, work: Callable[[], None]) -> None:
        thread = threading.Thread(target=work, name="emulator", daemon=True)
        thread.start()
        self._threads.append(thread)

    def _readable(self, source: _Line | socket.socket, timeout_s: float | None = None) -> bool:
        ready, _, _ = select.select([source, self._stop_signal], [], [], timeout_s)
        if self._stage.stopping.is_set():
            raise HangUp
        return bool(ready)

    def _listen(self, device: Device) -> int:
        listener = self._cleanup.enter_context(socket.create_server((HOST, 0)))
        listener.setblocking(False)

        def talk(connection: socket.socket) -> None:
            with connection, suppress(HangUp, OSError):
                self._converse(device, _Connection(connection), None)

        def accept() -> None:
            with suppress(OSError):  # the client has gone already
                connection, _ = listener.accept()
                self._start(lambda: talk(connection))

        def serve() -> None:
            with suppress(HangUp):
                while self._readable(listener):
                    accept()

        self._start(serve)
        return int(listener.getsockname()[1])

    def _serve_pty(self, device: Device, line: _Pty) -> None:
        while not self._stage.stopping.is_set():
            with suppress(HangUp):
                self._converse(device, line, _FRAGMENT_LIFE_S)

    def _converse(self, device: Device, line: _Line, fragment_life_s: float | None) -> None:
        received = ""
        while len(received) < _LONGEST_MESSAGE:
            next_s = self._send_unasked(device, line)
            if self._readable(line, next_s or (fragment_life_s if received else None)):
                if not (data := line.read()):
                    return
                received += data.decode("latin-1")
            elif next_s is None:
                received = ""
            while parts := device.cut(received):
                message, received = parts
                self._deliver(device, message, device.exchange(message), line.write)

    def _send_unasked(self, device: Device, line: _Line) -> float | None:
        """Send what is due, and return the real time until the next is."""
        with device.world.lock:
            now_s = self._stage.now_s()
            due = sorted(item for item in device.unasked if item[0] <= now_s)
            device.unasked = [item for item in device.unasked if item[0] > now_s]
            next_s = min((time_s - now_s for time_s, _ in device.unasked), default=None)
        for _, reply in due:
            self._deliver(device, reply, reply, line.write)
        speed = device.world.simulation.speed
        return next_s / speed if next_s and speed else None

    def _deliver(
        self, device: Device, message: str, reply: str, write: Callable[[bytes], object]
    ) -> None:
        if not reply:
            return
        fault = device.due(REPLY_FAULTS, device.describe(message))
        kind = fault.kind if fault else ""
        data = (device.garble(reply) if kind == "garbled" else reply).encode("latin-1", "replace")
        if kind == "split":
            middle = max((len(data) - len(device.reply_end)) // 2, 1)
            write(data[:middle])
            data = data[middle:]
        if fault and kind in ("late", "split") and self._stage.stopping.wait(fault.delay_s):
            raise HangUp
        if kind != "missing":
            write(data)

    def _serve_zeromq(self, device: Device, router: "zmq.Socket[bytes]", address: str) -> None:
        while True:
            try:
                self._route(device, router)
            except HangUp:
                pass
            finally:
                router.context.destroy(linger=0)
            if self._stage.stopping.is_set():
                return
            router = _bind(address)

    def _route(self, device: Device, router: "zmq.Socket[bytes]") -> None:
        poller = zmq.Poller()
        poller.register(router, zmq.POLLIN)
        poller.register(self._stop_signal, zmq.POLLIN)
        while poller.poll() and not self._stage.stopping.is_set():
            *envelope, request = router.recv_multipart()
            message = request.decode("latin-1")
            parts: list[bytes] = []
            self._deliver(device, message, device.exchange(message), parts.append)
            if parts:  # ZeroMQ delivers whole frames only, so a split reply is a late one
                router.send_multipart([*envelope, b"".join(parts)])


def _bind(address: str) -> "zmq.Socket[bytes]":
    """A ROUTER, since a REP socket could not leave a request unanswered."""
    context = zmq.Context()
    router: zmq.Socket[bytes] = context.socket(zmq.ROUTER)
    try:
        router.bind(address)
    except zmq.ZMQError as error:
        context.destroy(linger=0)
        raise OSError(f"Cannot serve the tagger on {address}: {error}. Use another port.") from None
    return router
