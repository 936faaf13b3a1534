"""Yokogawa AQ2200-311, -312, -331, -332 and -342."""

import math
import re
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from labctl_drivers.attenuators.scpi import ScpiAttenuator
from labctl_drivers.context import Context
from labctl_drivers.driver import must_be_off
from labctl_drivers.roles import AttenuatorSpec
from labctl_drivers.yokogawa import ModuleOptions, YokogawaModule

_SHUTTER_REST_S = 4.0  # two clients warn that quicker toggling may damage it


class YokogawaAttenuator(YokogawaModule, ScpiAttenuator):
    class Options(ModuleOptions):
        settle_s: Annotated[float, Field(ge=0, le=60)] = 0.5
        """After each move: nothing says that `*OPC?` waits for the filter."""

    kind = "an attenuator"
    models = r"AQ2200-3[134]\d"

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self._after_move_s, self._shut_at_s = options.settle_s, -math.inf
        self.name_commands(self.place)
        if re.search(r"-3[34]", self.identity().model):
            control = f"OUTP{self.place}:POW:CONTR"
            held = must_be_off("power_control", control, "moves by itself to hold a power")
            self.requirements = [held, *self.requirements]

    def spec(self) -> AttenuatorSpec:
        return replace(super().spec(), shutter_rest_s=_SHUTTER_REST_S)

    def set_attenuation_db(self, attenuation_db: float) -> float:
        got_db = super().set_attenuation_db(attenuation_db)
        self.clock.sleep(self._after_move_s)
        return got_db

    def set_shutter_open(self, shutter_open: bool) -> None:
        """Only opening waits for the shutter's rest: nothing may hold up making safe."""
        if shutter_open:
            self.clock.sleep(max(self._shut_at_s + _SHUTTER_REST_S - self.clock.now_s(), 0.0))
        else:
            self._shut_at_s = self.clock.now_s()
        super().set_shutter_open(shutter_open)
