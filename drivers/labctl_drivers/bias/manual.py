"""A bias source that a person works."""

import math

from labctl_drivers.context import Context
from labctl_drivers.driver import check_range
from labctl_drivers.errors import InstrumentError
from labctl_drivers.options import NoOptions
from labctl_drivers.roles import Identity, Request, State

_MAX_UA = 10_000.0


class ManualBias:
    """The operator is asked only when the current through the detector must change."""

    Options = NoOptions

    def __init__(self, options: NoOptions, context: Context) -> None:
        self._operator = context.operator
        self._level_ua = math.nan
        self._on = True  # until someone says otherwise

    def identity(self) -> Identity:
        return Identity("manual", "bias source", "", manual=True)

    def state(self) -> State:
        if math.isnan(self._level_ua):
            return {}
        return {"current_ua": self._level_ua, "output_on": self._on}

    def problems(self) -> list[str]:
        return []

    def prepare(self, wavelength_nm: float) -> None:
        """Nothing can be read, so nothing is left over."""

    def set_current_ua(self, current_ua: float) -> float:
        check_range("The manual bias source", current_ua, -_MAX_UA, _MAX_UA, " µA")
        self._change(current_ua, self._on)
        return current_ua

    def current_ua(self) -> float:
        return self._level_ua

    def set_output_on(self, output_on: bool) -> None:
        if output_on and math.isnan(self._level_ua):
            raise InstrumentError("The manual bias source's level is unknown. Set it first.")
        self._change(0.0 if math.isnan(self._level_ua) else self._level_ua, output_on)

    def output_on(self) -> bool:
        return self._on

    def _change(self, level_ua: float, on: bool) -> None:
        wanted_ua = level_ua if on else 0.0
        if wanted_ua != (self._level_ua if self._on else 0.0):
            # Unknown until confirmed: the operator may do it and then be interrupted.
            self._level_ua, self._on = math.nan, True
            text = f"Bring the bias current slowly to {wanted_ua:g} µA."
            self._operator.ask(Request(text, "bias", wanted_ua))
        self._level_ua, self._on = level_ua, on
