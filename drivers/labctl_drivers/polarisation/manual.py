"""Paddles that a person turns."""

import math
from typing import Annotated

from pydantic import Field

from labctl_drivers.context import Context
from labctl_drivers.options import NoOptions
from labctl_drivers.polarisation.angles import as_state, check_angles
from labctl_drivers.roles import Identity, PolarisationSpec, Request, State


class ManualPolarisation:
    class Options(NoOptions):
        paddles: Annotated[int, Field(ge=1, le=4)] = 3
        max_angle_deg: Annotated[float, Field(gt=0, le=360)] = 180.0

    def __init__(self, options: Options, context: Context) -> None:
        self._spec = PolarisationSpec(options.paddles, options.max_angle_deg)
        self._operator = context.operator
        self._angles_deg: tuple[float, ...] = ()

    def identity(self) -> Identity:
        return Identity("manual", "polarisation controller", "", manual=True)

    def spec(self) -> PolarisationSpec:
        return self._spec

    def state(self) -> State:
        return as_state(self._angles_deg)

    def problems(self) -> list[str]:
        return []

    def prepare(self, wavelength_nm: float) -> None:
        """Nothing can be read, so nothing is left over."""

    def set_angles_deg(self, angles_deg: tuple[float, ...]) -> tuple[float, ...]:
        check_angles("The manual polarisation controller", self._spec, angles_deg)
        if angles_deg != self._angles_deg:
            self._angles_deg = ()
            listed = ", ".join(f"{angle_deg:.0f}°" for angle_deg in angles_deg)
            self._operator.ask(Request(f"Turn the paddles to {listed}.", "angles", angles_deg))
            self._angles_deg = angles_deg
        return angles_deg

    def angles_deg(self) -> tuple[float, ...]:
        return self._angles_deg or (math.nan,) * self._spec.paddles
