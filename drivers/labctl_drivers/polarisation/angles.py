"""The check that every polarisation controller makes before it moves."""

from labctl_drivers.driver import check_range
from labctl_drivers.errors import LimitError
from labctl_drivers.roles import PolarisationSpec, State


def check_angles(name: str, spec: PolarisationSpec, angles_deg: tuple[float, ...]) -> None:
    if len(angles_deg) != spec.paddles:
        raise LimitError(
            f"{name} has {spec.paddles} paddles, not {len(angles_deg)}. Give an angle for each."
        )
    for angle_deg in angles_deg:
        check_range(name, angle_deg, 0, spec.max_angle_deg, "°")


def as_state(angles_deg: tuple[float, ...]) -> State:
    return {f"paddle{n}_deg": angle_deg for n, angle_deg in enumerate(angles_deg, 1)}
