"""The Thorlabs switch, and the polarisation controllers."""

import math
import struct

from labctl_drivers.emulators.device import Device, Stage
from labctl_drivers.emulators.scpi import Number, Refusal, ScpiDevice


class Osw(Device):
    reply_end = "\r\n"

    def __init__(self, stage: Stage, section: str, serial: str) -> None:
        super().__init__(stage)
        self._serial = serial
        self._left_port, self._arrives_at_s = self.world.port, -math.inf

    def answer(self, message: str) -> str | None:
        command, now_s = message.strip(), self.stage.now_s()
        port = self._left_port if now_s < self._arrives_at_s else self.world.port
        if command in ("S 1", "S 2") and self.obeys(command):
            self._left_port, self._arrives_at_s = port, now_s + 0.01
            self.world.set_port(int(command[-1]))
        replies = {"S?": str(port), "I?": f"OSW22-1310E {self._serial}", "T?": "OSW22-1310E"}
        return replies.get(command)


class _Paddles:
    _DEG_PER_S = 2000.0

    def __init__(self, stage: Stage, paddles: int, step_deg: float) -> None:
        self._stage, self._step_deg = stage, step_deg
        stage.world.angles_deg = (0.0,) * paddles
        self.arrives_at_s = [-math.inf] * paddles
        self._origins = [0] * paddles

    def moving(self, index: int) -> bool:
        return self._stage.now_s() < self.arrives_at_s[index]

    def steps(self, index: int) -> int:
        if self.moving(index):
            return self._origins[index]
        return round(self._stage.world.angles_deg[index] / self._step_deg)

    def move(self, index: int, steps: int) -> None:
        self._origins[index] = self.steps(index)
        angles_deg = list(self._stage.world.angles_deg)
        travel_deg = abs(steps * self._step_deg - angles_deg[index])
        angles_deg[index] = steps * self._step_deg
        self._stage.world.angles_deg = tuple(angles_deg)
        self.arrives_at_s[index] = self._stage.now_s() + 0.005 + travel_deg / self._DEG_PER_S


class Hp11896a(ScpiDevice):
    def __init__(self, stage: Stage, section: str, serial: str) -> None:
        super().__init__(stage, f"HEWLETT-PACKARD,11896A,{serial},1.0")
        self._paddles = _Paddles(stage, 4, 0.18)
        self._scrambling = False
        for index in range(4):
            self._add_paddle(index)
        self.commands.setting("SCAN:RATE", Number(1, 8, "{:.0f}".format), 5)
        self.commands.action("INITiate[:IMMediate]", lambda: setattr(self, "_scrambling", True))
        self.commands.action("ABORt", lambda: setattr(self, "_scrambling", False))

    def idle_at_s(self) -> float:
        return max(self._paddles.arrives_at_s)

    def completion(self) -> int:
        return int(self.stage.now_s() >= self.idle_at_s())

    def answer(self, message: str) -> str | None:
        if self._scrambling:
            self.stage.catch_up()
            self.world.angles_deg = tuple((0.18 * self.world.random.integers(0, 1000, 4)).tolist())
        return super().answer(message)

    def _add_paddle(self, index: int) -> None:
        def move(steps: float) -> None:
            if self._scrambling:
                raise Refusal(-221)
            self._paddles.move(index, round(steps))

        self.commands.control(
            f"PADDle{index + 1}:POSition",
            Number(0, 999, "{:.0f}".format),
            lambda: self._paddles.steps(index),
            move,
        )


class Mpc320(Device):
    """Thorlabs' binary APT protocol. Its serial number can only be a number."""

    reply_end = ""
    _HOST, _DEVICE, _HAS_DATA = 0x01, 0x50, 0x80
    _TRAVEL = 1370

    def __init__(self, stage: Stage, section: str, serial: str) -> None:
        super().__init__(stage)
        self._serial = serial
        self._paddles = _Paddles(stage, 3, 170 / self._TRAVEL)
        self._enabled, self._homed, self._homing = 7, 0, 0

    def cut(self, received: str) -> tuple[str, str] | None:
        if len(received) < 6:
            return None
        _, length, target = struct.unpack_from("<HHB", received.encode("latin-1"))
        end = 6 + (length if target & self._HAS_DATA else 0)
        return (received[:end], received[end:]) if len(received) >= end else None

    def describe(self, message: str) -> str:
        return message.encode("latin-1").hex(" ")

    def garble(self, reply: str) -> str:
        """There is no checksum, so only a spoilt header can be noticed."""
        return "\xff\xff" + reply[2:]

    def answer(self, message: str) -> str | None:
        frame = message.encode("latin-1")
        name, mask, state, target = struct.unpack_from("<HBBB", frame)
        if target & ~self._HAS_DATA != self._DEVICE:
            return None
        if name == 0x0005:
            notes = self._serial.encode("ascii")
            data = struct.pack("<I8sHI60s3H", 38_000_001, b"MPC320", 0, 0x010002, notes, 1, 0, 3)
            return self._long(0x0006, data)
        if name == 0x0211:
            return self._short(0x0212, self._enabled, 1)
        if name == 0x0490 and mask in (1, 2, 4):
            return self._status(mask)
        if name == 0x0210 and self.obeys(self.describe(message)):
            self._enabled = mask & 7 if state == 1 else self._enabled & ~mask
        elif name == 0x0443:
            self._move(message, mask, 0, homing=True)
        elif name == 0x0453 and len(frame) == 12:
            mask, steps = struct.unpack_from("<Hi", frame, 6)
            self._move(message, mask, steps, homing=False)
        return None

    def _move(self, message: str, mask: int, steps: int, *, homing: bool) -> None:
        if mask not in (1, 2, 4) or not mask & self._enabled or not 0 <= steps <= self._TRAVEL:
            return
        index = mask.bit_length() - 1
        if self.obeys(self.describe(message)):
            self._paddles.move(index, steps)
            self._homing = self._homing & ~mask | mask * homing
            self._homed |= mask * homing
        arrival = self._short(0x0444 if homing else 0x0464, mask)
        self.unasked.append((self._paddles.arrives_at_s[index], arrival))

    def _status(self, mask: int) -> str:
        index = mask.bit_length() - 1
        moving = self._paddles.moving(index)
        flags = 0x80000000 * bool(mask & self._enabled) | 0x10 * moving
        flags |= 0x200 if moving and mask & self._homing else 0x400 * bool(mask & self._homed)
        data = struct.pack("<HiHhI", mask, self._paddles.steps(index), 0, 0, flags)
        return self._long(0x0491, data)

    def _short(self, name: int, first: int, second: int = 0) -> str:
        return struct.pack("<H4B", name, first, second, self._HOST, self._DEVICE).decode("latin-1")

    def _long(self, name: int, data: bytes) -> str:
        header = struct.pack("<HHBB", name, len(data), self._HOST | self._HAS_DATA, self._DEVICE)
        return (header + data).decode("latin-1")
