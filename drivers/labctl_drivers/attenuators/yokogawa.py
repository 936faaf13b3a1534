"""Yokogawa AQ2200-311, -312, -331, -332 and -342."""

import math
import re
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from labctl_drivers.attenuators.scpi import ScpiAttenuator
from labctl_drivers.context import Context
from labctl_drivers.driver import check_range, must_be_off
from labctl_drivers.roles import AttenuatorSpec
from labctl_drivers.transports import replies
from labctl_drivers.transports.link import GarbledError
from labctl_drivers.yokogawa import ModuleOptions, YokogawaModule

_SHUTTER_REST_S = 4.0  # two clients warn that quicker toggling may damage it
_SLOWEST_DB_PER_S = 4.0  # the least that a -342 can be set to
# One company's library has both for the -342, and denies both to the -332.
_WITH_POWER_CONTROL = r"-3(?!32)[34]"
_WITH_SPEED_SETTING = r"-342"


def _speed(reply: str) -> float:
    if (speed_db_per_s := replies.number(reply)) <= 0:
        raise GarbledError(reply)
    return speed_db_per_s


class YokogawaAttenuator(YokogawaModule, ScpiAttenuator):
    class Options(ModuleOptions):
        settle_s: Annotated[float, Field(ge=0, le=60)] = 0.5
        """After the filter's travel: nothing says that `*OPC?` waits for the filter."""
        speed_db_per_s: Annotated[float, Field(ge=0.1)] = _SLOWEST_DB_PER_S
        """Of a model that does not tell its filter's speed."""

    kind = "an attenuator"
    models = r"AQ2200-3[134]\d"

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self._after_move_s, self._shut_at_s = options.settle_s, -math.inf
        self._stated_db_per_s, self._arrives_at_s = options.speed_db_per_s, -math.inf
        self.name_commands(self.place)
        if re.search(_WITH_POWER_CONTROL, self.identity().model):
            control = f"OUTP{self.place}:POW:CONTR"
            held = must_be_off("power_control", control, "moves by itself to hold a power")
            self.requirements = [held, *self.requirements]

    def spec(self) -> AttenuatorSpec:
        return replace(super().spec(), shutter_rest_s=_SHUTTER_REST_S)

    def set_attenuation_db(self, attenuation_db: float) -> float:
        check_range(self.name, attenuation_db, self.spec().min_db, self.spec().max_db, " dB")
        travel_s = abs(attenuation_db - self.attenuation_db()) / self._speed_db_per_s()
        # An earlier move may still be under way, if its wait was cut short.
        self._arrives_at_s = max(self._arrives_at_s, self.clock.now_s()) + travel_s
        got_db = super().set_attenuation_db(attenuation_db)
        self.clock.sleep(max(self._arrives_at_s - self.clock.now_s(), 0.0) + self._after_move_s)
        return got_db

    def _speed_db_per_s(self) -> float:
        if re.search(_WITH_SPEED_SETTING, self.identity().model):
            return self.link.query(f"INP{self.place}:ATT:SPE?", _speed)
        return self._stated_db_per_s

    def set_shutter_open(self, shutter_open: bool) -> None:
        """Only opening waits for the shutter's rest: nothing may hold up making safe."""
        if shutter_open:
            self.clock.sleep(max(self._shut_at_s + _SHUTTER_REST_S - self.clock.now_s(), 0.0))
        else:
            self._shut_at_s = self.clock.now_s()
        super().set_shutter_open(shutter_open)
