"""Bare clients, so that these tests owe nothing to the drivers."""

import json
import math
import socket
from contextlib import closing

import serial
import zmq


class Wire:
    """A socket or a serial port."""

    def __init__(self, address, end="\n"):
        self.end = end
        if address.startswith("TCPIP"):
            self._socket = socket.create_connection(("127.0.0.1", int(address.split("::")[2])), 5)
            self._port = None
        else:
            self._port = serial.serial_for_url(address, timeout=5, exclusive=True)

    def close(self):
        (self._port or self._socket).close()

    def write(self, data):
        (self._port.write if self._port else self._socket.sendall)(data)

    def read(self, count, timeout_s=5):
        if self._port:
            self._port.timeout = timeout_s
            return self._port.read(count)
        self._socket.settimeout(timeout_s)
        data = b""
        try:
            while len(data) < count:
                if not (more := self._socket.recv(count - len(data))):
                    raise ConnectionError
                data += more
        except TimeoutError:
            pass
        return data

    def send(self, command):
        self.write((command + self.end).encode("latin-1"))

    def line(self):
        data = b""
        while not data.endswith(b"\n"):
            byte = self.read(1)
            assert byte, f"silence after {data}"
            data += byte
        return data.decode("latin-1")

    def ask(self, command):
        self.send(command)
        return self.line().strip()

    def until(self, command, reply):
        assert any(self.ask(command) == reply for _ in range(100_000))

    def expect(self, *steps):
        """A step is a silent command, or a command and its exact reply."""
        for step in steps:
            command, reply = (step, "") if isinstance(step, str) else step
            self.send(command)
            assert self.read(len(reply)).decode("latin-1") == reply, command


class Requester:
    def __init__(self, address):
        self._socket = zmq.Context.instance().socket(zmq.REQ)
        self._socket.linger = 0
        self._socket.connect(address)

    def close(self):
        self._socket.close()

    def ask(self, command, timeout_s=5):
        self._socket.send_string(command)
        answered = self._socket.poll(timeout_s * 1000)
        return self._socket.recv().decode("latin-1") if answered else None

    def set(self, *commands):
        for command in commands:
            assert "Error" not in self.ask(command), command

    def histogram(self, number=1):
        return json.loads(self.ask(f"HIST{number}:DATA?"))


def connect(address, end="\n"):
    return closing(Requester(address) if address.startswith("tcp:") else Wire(address, end))


def illuminate(world, attenuation_db=22):
    """Returns the rate of clicks that Poisson's law gives."""
    with world.lock:
        world.set_emitting(True)
        for attenuator in world.filters:
            attenuator.move(attenuation_db)
            attenuator.set_shutter(True)
        world.clock.sleep(0.2)
        world.set_bias_ua(10)
        seen = world.photon_rate_hz() / world.rate_hz * sum(world.simulation.pixel_efficiencies)
        return world.rate_hz * -math.expm1(-seen)
