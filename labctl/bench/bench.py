"""An open bench, as procedures see it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from labctl.bench.guard import Guard
from labctl.bench.interlock import Interlock
from labctl.bench.operator import Relay
from labctl.bench.resets import InParts
from labctl.bench.settings import Settings
from labctl.bench.tape import Tape
from labctl.errors import InputError
from labctl.results import plain
from labctl_drivers.clock import Clock, RealClock
from labctl_drivers.roles import (
    Identity,
    PolarisationController,
    PowerMeter,
    State,
    Thermometer,
    TimeTagger,
)
from labctl_drivers.twins.simulation import USUAL_ATTENUATORS

_DARK_DB = 100.0


class Bench:
    """Instruments that only measure are at hand. Light and bias are behind `guard`."""

    def __init__(
        self,
        settings: Settings,
        instruments: Mapping[str, Any],
        clock: Clock,
        operator: Relay,
        tape: Tape | None = None,
        guard_clock: Clock | None = None,
    ) -> None:
        """`guard_clock` is for a replay, whose `clock` knows only the times that were stored."""
        self.settings, self.relay, self.tape = settings, operator, tape or Tape()
        if getattr(instruments["bias"], "may_reset_latches", False) is True:
            instruments = {**instruments, "tagger": InParts(instruments["tagger"])}
        guard_clock = guard_clock or clock
        # The interlock's readings stay off the tape, which they would flood.
        interlock = Interlock(settings, guard_clock, instruments.get("thermometer"))
        self._instruments = taped = {
            name: self.tape.wrap(name, interlock.checked(name, instrument))
            for name, instrument in instruments.items()
        }
        self.real_time = isinstance(clock, RealClock)
        self.real = self.real_time and not settings.simulation
        """Whether drivers are at work, and neither twins nor a recording."""
        self.clock = self.tape.wrap("clock", interlock.checked("clock", clock))
        self.operator = self.tape.wrap("operator", operator)
        self.meter: PowerMeter = taped["meter"]
        self.monitor: PowerMeter | None = taped.get("monitor")
        self.tagger: TimeTagger = taped["tagger"]
        self.polarisation: PolarisationController | None = taped.get("polarisation")
        self.thermometer: Thermometer | None = taped.get("thermometer")
        self.guard = Guard(
            settings,
            laser=taped["laser"],
            attenuators=[taped[name] for name in settings.attenuators],
            bias=taped["bias"],
            switch=taped.get("switch"),
            meter=self.meter,
            operator=self.operator,
            clock=interlock.checked("clock", guard_clock),
            interlock=interlock,
        )

    @cached_property
    def identities(self) -> dict[str, Identity]:
        """Not before they are needed: asking opens an instrument of a tolerant bench."""
        return {name: instrument.identity() for name, instrument in self._instruments.items()}

    def hazard_identities(self) -> list[Identity]:
        """Only of what gives light and bias, so that no meter or tagger is opened."""
        names = ("laser", "bias", *self.settings.attenuators)
        return [self._instruments[name].identity() for name in names]

    def describe(self) -> dict[str, Any]:
        """What each instrument is."""
        specified = (*self.settings.attenuators, "tagger", "polarisation")
        return {
            name: {
                "identity": plain(self.identities[name]),
                "spec": _stored(instrument.spec()) if name in specified else None,
            }
            for name, instrument in self._instruments.items()
        }

    def states(self) -> dict[str, State]:
        """What each instrument says that it is set to."""
        return {name: instrument.state() for name, instrument in self._instruments.items()}

    def temperature(self) -> dict[str, float]:
        """For a record that has just been measured, which is spoilt if the stage is warm."""
        if self.thermometer is None:
            return {}
        temperature_k = self.thermometer.read_temperature_k()
        self.guard.interlock.check_cold(temperature_k)
        return {"temperature_k": temperature_k}

    def problems(self, name: str) -> list[str]:
        """What someone else has left set on an instrument. Changes nothing."""
        return list(self._instruments[name].problems())

    def optional(self, name: str, method: str) -> Any:
        """The answer to a question that a driver need not know; None if it does not."""
        return getattr(self._instruments[name], method, lambda: None)()

    def prepare(self, *, laser: bool = True) -> None:
        """Set or refuse what others left behind. The bench must be safe."""
        names = self.settings.attenuators
        if len({self.identities[name] for name in names}) < len(names):
            raise InputError("Two of the bench's attenuators are the same one. Check their slots.")
        for name, instrument in self._instruments.items():
            if laser or name != "laser":
                instrument.prepare(self.settings.optics.wavelength_nm)
        self.guard.forget()
        specs = self.guard.specs if len(names) < USUAL_ATTENUATORS else ()
        dark_db = sum(math.inf if s.has_shutter else s.max_db - s.min_db for s in specs)
        if specs and dark_db < _DARK_DB:
            raise InputError(
                f"With no shutter and {dark_db:g} dB at most, the bench is never dark enough for a "
                "meter's zero or for dark counts. Add an attenuator, or use one with a shutter."
            )


def _stored(spec: object) -> dict[str, Any]:
    """JSON has no infinity, so a limit that is none is left to its default."""
    return {key: value for key, value in plain(spec).items() if value is not None}
