"""One channel of a Single Quantum Atlas, through WebSQ."""

from typing import Annotated, Any, Literal

from pydantic import Field

from labctl_drivers.bias.switchless import SwitchlessBias
from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError
from labctl_drivers.roles import Identity, State
from labctl_drivers.transports.websq import UNREADABLE, WebSqOptions, open_websq

_MOST_UA = 90.9
_TOLERANCE_UA = 0.05
_TAKING_S, _LOOKS = 1.0, 10
_SWEEPS = {"IVScanEnable": "a scan of the bias", "StartAutoIV": "a search for the bias"}


class WebSqBias(SwitchlessBias):
    """The box takes all levels at once, so the others are read just before and sent back.

    Its one switch serves every channel, and is never turned off. Its own sweeps are taken to bias
    every channel, whatever its level. They may be a colleague's, so they are not stopped.
    """

    class Options(WebSqOptions):
        channel: Annotated[int, Field(ge=1, le=64)]
        polarity: Literal["positive", "negative"] = "positive"

    range_ua = (-_MOST_UA, _MOST_UA)
    may_reset_latches = True  # the maker's client has no way to ask, or to turn that off

    def __init__(self, options: Options, context: Context) -> None:
        self._link, self._clock = open_websq(options, context), context.clock
        self.name = f"Channel {options.channel} of the WebSQ at {options.address}"
        self._index, self._sign = options.channel - 1, 1 if options.polarity == "positive" else -1
        if options.channel > (count := self._link.first_contact()["NumberOfDetectors"]):
            raise InstrumentError(f"{self.name} does not exist. Choose from 1 to {count}.")

    def identity(self) -> Identity:
        return self._identity_of(self._index)

    def _identity_of(self, index: int) -> Identity:
        box = self._link.identity()
        return Identity(box.maker, f"{box.model} channel {index + 1}", box.serial)

    def state(self) -> State:
        return {"current_ua": self.current_ua(), "output_on": self.output_on()}

    def problems(self) -> list[str]:
        now = self._all_settings()
        found = self._sweeps(now)
        others = [str(i + 1) for i, ua in enumerate(now["BiasCurrent"]) if ua and i != self._index]
        if others and not now["DetectorEnable"]:
            found.append(
                f"{self.name} is disabled, and enabling it would also bias channel "
                f"{', '.join(others)}. In its web page, enable the detectors or set those to zero."
            )
        return found

    def hazards(self) -> list[str]:
        return self._sweeps(self._all_settings())

    def other_channels_ua(self) -> dict[Identity, float]:
        now = self._link.settings()
        return {
            self._identity_of(index): float(level_ua)
            for index, level_ua in enumerate(now["BiasCurrent"])
            if now["DetectorEnable"] and level_ua and index != self._index
        }

    def _all_settings(self) -> dict[str, Any]:
        self._link.settings()  # the labels of a sweep may come after those that are waited for
        return self._link.settings()

    def _sweeps(self, now: dict[str, Any]) -> list[str]:
        found = []
        for label, sweep in _SWEEPS.items():
            if now.get(label) is UNREADABLE:
                found.append(f"{self.name} may be in {sweep}. Look at its web page.")
            elif now.get(label):
                found.append(f"{self.name} is in {sweep}. Stop that in its web page.")
        return found

    def _refuse_sweeps(self, now: dict[str, Any]) -> None:
        if sweeps := self._sweeps(now):
            raise InstrumentError(sweeps[0])

    def prepare(self, wavelength_nm: float) -> None:
        if problems := self.problems():
            raise InstrumentError(problems[0])

    def output_on(self) -> bool:
        now = self._link.settings()
        return bool(now["DetectorEnable"] and (self._on or now["BiasCurrent"][self._index]))

    def set_current_ua(self, current_ua: float) -> float:
        with self._link.lock:
            got_ua = super().set_current_ua(current_ua)
            if self._on and self._held_ua:
                self._on, self._held_ua = False, 0.0
                raise InstrumentError(f"{self.name} was disabled by another user. Ask them why.")
        return got_ua

    def _make_ready(self) -> None:
        self.prepare(0.0)
        if not self._link.settings()["DetectorEnable"]:
            self._command("DetectorEnable", "DetectorEnable", True)

    def _level_ua(self) -> float:
        return self._own_ua(self._link.settings()["BiasCurrent"])

    def _set_level_ua(self, level_ua: float) -> float:
        with self._link.lock:
            now = self._link.settings()
            levels_ua = list(now["BiasCurrent"])
            wanted_ua = round(self._sign * level_ua, 3) + 0.0
            if abs(wanted_ua) > abs(levels_ua[self._index]):  # nothing may stop a ramp down
                self._refuse_sweeps(now)
            if levels_ua[self._index] != wanted_ua:
                levels_ua[self._index] = wanted_ua
                levels_ua = self._command("SetAllBiasCurrents", "BiasCurrent", levels_ua)
            if not wanted_ua:  # the caller will take this for no bias, and may let bright light in
                self._refuse_sweeps(self._all_settings())
        return self._own_ua(levels_ua)

    def _own_ua(self, levels_ua: list[float]) -> float:
        return self._sign * levels_ua[self._index] + 0.0

    def _command(self, command: str, label: str, value: Any) -> Any:
        """Nothing is acknowledged, so the label is read until it agrees."""
        self._link.complaint = ""
        got = self._link.settings({"command": command, "label": label, "value": value})[label]
        for _ in range(_LOOKS):
            if self._agrees(got, value):
                return got
            self._clock.sleep(_TAKING_S / _LOOKS)
            got = self._link.settings()[label]
        said = f" It said: {self._link.complaint[:120]}." if self._link.complaint else ""
        raise InstrumentError(
            f"{self.name} did not take {command!r}: it reads back {got}, not {value}.{said} Look "
            "at its web page, and close other programs that set it."
        )

    def _agrees(self, got: Any, wanted: Any) -> bool:
        if not isinstance(wanted, list):
            return bool(got == wanted)
        return bool(abs(got[self._index] - wanted[self._index]) < _TOLERANCE_UA)
