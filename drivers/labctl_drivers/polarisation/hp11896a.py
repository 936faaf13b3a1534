"""HP 11896A, with four motorised paddles."""

from labctl_drivers.driver import TextDriver
from labctl_drivers.polarisation.angles import as_state, check_angles
from labctl_drivers.roles import PolarisationSpec, State
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect

_STEP_DEG = 0.18
_PADDLES = (1, 2, 3, 4)
_MOVE_S = 30.0


class Hp11896a(TextDriver):
    dialect = Dialect("HP 11896A", r"(HEWLETT|Agilent|HP)[\w -]*, *(HP ?)?11896A")

    def spec(self) -> PolarisationSpec:
        return PolarisationSpec(len(_PADDLES), round(999 * _STEP_DEG, 2))

    def state(self) -> State:
        return as_state(self.angles_deg())

    def prepare(self, wavelength_nm: float) -> None:
        self._move("ABOR")  # stops scrambling

    def set_angles_deg(self, angles_deg: tuple[float, ...]) -> tuple[float, ...]:
        check_angles(self.name, self.spec(), angles_deg)
        steps = [round(angle_deg / _STEP_DEG) for angle_deg in angles_deg]
        commands = [f"PADD{n}:POS {step}" for n, step in zip(_PADDLES, steps, strict=True)]
        self._move("ABOR", *commands)
        got_deg = self.angles_deg()
        for command, got, step in zip(commands, got_deg, steps, strict=True):
            self.confirm(command, got, step * _STEP_DEG, _STEP_DEG / 2)
        return got_deg

    def angles_deg(self) -> tuple[float, ...]:
        return tuple(round(self.number(f"PADD{n}:POS?") * _STEP_DEG, 2) for n in _PADDLES)

    def _move(self, *commands: str) -> None:
        if not self.link.query("*OPC?", replies.flag, after=commands):
            self.wait(lambda: self.flag("*OPC?"), _MOVE_S, "; ".join(commands))
