"""Thorlabs OSW12 and OSW22 switches. Port 1 is "bar", and port 2 "cross"."""

from labctl_drivers.driver import TextDriver
from labctl_drivers.errors import LimitError
from labctl_drivers.roles import Identity, State
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect
from labctl_drivers.transports.wires import SerialSettings

_SWITCH_S = 2.0
_port = replies.matching("[12]")


class ThorlabsOsw(TextDriver):
    dialect = Dialect(
        "Thorlabs OSW",
        r"(Thorlabs.*)?OSW",
        identify="I?",
        serial=SerialSettings(baud=115_200, rtscts=True),
    )

    def identity(self) -> Identity:
        return Identity("Thorlabs", "OSW", f"at {self.link.address}", self.link.identify()[0])

    def state(self) -> State:
        return {"port": self.port()}

    def set_port(self, port: int) -> None:
        if port not in (1, 2):
            raise LimitError(f"{self.name} cannot be set to port {port}. Choose 1 or 2.")
        command = f"S {port:.0f}"
        self.link.query("S?", _port, after=[command])
        self.wait(lambda: self.port() == port, _SWITCH_S, command)

    def port(self) -> int:
        return int(self.link.query("S?", _port))
