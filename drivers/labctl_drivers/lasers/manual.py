"""A laser that a person works. The tagger checks its rate, and the meter its light."""

from labctl_drivers.context import Context
from labctl_drivers.driver import check_range
from labctl_drivers.options import NoOptions
from labctl_drivers.roles import Identity, Request, State


class ManualLaser:
    class Options(NoOptions):
        model: str = "laser"
        serial: str = ""

    def __init__(self, options: Options, context: Context) -> None:
        self._options = options
        self._operator = context.operator
        self._emitting: bool | None = None
        self._rate_hz: float | None = None
        self._continuous = False

    def identity(self) -> Identity:
        return Identity("manual", self._options.model, self._options.serial, manual=True)

    def state(self) -> State:
        told = {"rate_hz": self._rate_hz, "emitting": self._emitting}
        known = {key: value for key, value in told.items() if value is not None}
        return {**known, "continuous": self._continuous}

    def problems(self) -> list[str]:
        return []

    def prepare(self, wavelength_nm: float) -> None:
        """Nothing can be read, so nothing is left over."""

    def set_rate_hz(self, rate_hz: float) -> float:
        check_range("The manual laser", rate_hz, 1, 1e10, " Hz")
        if rate_hz != self._rate_hz:
            self._rate_hz = None
            text = f"Set the laser's pulse rate to {rate_hz / 1e6:.9g} MHz."
            self._operator.ask(Request(text, "rate", rate_hz))
            self._rate_hz = rate_hz
        return rate_hz

    def set_continuous(self, continuous: bool) -> None:
        if continuous != self._continuous:
            light = "continuous light" if continuous else "the pulsed laser's light"
            self._operator.ask(Request(f"Feed the bench with {light}.", "continuous", continuous))
            self._continuous = continuous

    def set_emitting(self, emitting: bool) -> None:
        if emitting != self._emitting:
            # Unknown until confirmed: the operator may do it and then be interrupted.
            self._emitting = None
            source = "continuous source" if self._continuous else "laser"
            text = f"Switch the {source} {'on' if emitting else 'off'}."
            self._operator.ask(Request(text, "emitting", emitting))
            self._emitting = emitting

    def emitting(self) -> bool | None:
        return self._emitting
