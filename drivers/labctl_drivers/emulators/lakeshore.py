"""Lake Shore's 335, 336 and 218, with the detector's stage on their first input."""

import math

from labctl_drivers.emulators.device import Device, Stage

_INPUTS = {"335": "AB", "336": "ABCD", "218S": "12345678"}
_COMMAND_ERROR = 32


class LakeShore(Device):
    """The second input is on the 40 K stage. The rest are off, and read 0 K."""

    reply_end = "\r\n"

    def __init__(self, stage: Stage, section: str, serial: str, model: str) -> None:
        super().__init__(stage)
        self._inputs, self._events = _INPUTS[model], 0
        rest = f"{serial},042109" if model == "218S" else f"{serial}/#######,2.9"
        self._identity = f"LSCI,MODEL{model},{rest}"
        self.curve_k = (0.05, 50.0)
        """Where the sensors' curve ends."""
        self.shortest_pause_s = math.inf
        """From a reply to the next message. The 218's manual asks for 50 ms."""
        self._replied_at_s = -math.inf

    def answer(self, message: str) -> str | None:
        now_s = self.stage.now_s()
        self.shortest_pause_s = min(self.shortest_pause_s, now_s - self._replied_at_s)
        self._replied_at_s = now_s
        commands = [part.strip(" :\r").upper() for part in message.split(";")]
        replies = [self._run(*command.partition(" ")[::2]) for command in commands if command]
        return ";".join(reply for reply in replies if reply is not None) or None

    def _run(self, header: str, name: str) -> str | None:
        if header == "*IDN?":
            return self._identity
        if header == "*OPC?":
            return "1"
        if header == "*ESR?":
            events, self._events = self._events, 0
            return f"{events:03d}"
        if len(name) == 1 and name in self._inputs:
            kelvin, status = self._reading(self._inputs.index(name))
            replies = {"KRDG?": f"{kelvin:+07.3f}", "RDGST?": f"{status:03d}", "INCRV?": "21"}
            if header in replies:
                return replies[header]
        self._events |= _COMMAND_ERROR
        return None

    def _reading(self, index: int) -> tuple[float, int]:
        if index > 1:
            return 0.0, int(not self._inputs.isdigit())  # the 218 has no bit for that
        kelvin = 40.0 if index else self.world.read_temperature_k()
        low_k, high_k = self.curve_k
        return (0.0, 16) if kelvin < low_k else (0.0, 32) if kelvin > high_k else (kelvin, 0)
