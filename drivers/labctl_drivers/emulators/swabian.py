"""A stand-in for the `Swabian.TimeTagger` module, with the real package's names and signatures.

It plays a Time Tagger Ultra: the detector is on channels 1, 2... and the sync on the next.
"""

import sys
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any, Self

from labctl_drivers.emulators.device import Device, HangUp, Stage
from labctl_drivers.emulators.swabian_measurements import (
    CHANNEL_UNUSED,
    Countrate,
    Histogram,
    Measurement,
    StartStop,
    SynchronizedMeasurements,
    integer,
)
from labctl_drivers.emulators.tags import SYNC, Source, Stretch, Timeline, discriminate

_LEAST_DEADTIME_PS = 2000
_LINK_TOP_HZ = 65e6


class Hardware(Device):
    def __init__(self, stage: Stage, section: str, serial: str) -> None:
        super().__init__(stage)
        self.serial, self.in_use, self.overflows = serial, False, 0
        self.sync_channel = stage.world.simulation.tagger_inputs + 1
        self.channels = range(1, max(self.sync_channel, 8) + 1)
        self.measurements: weakref.WeakSet[Measurement] = weakref.WeakSet()
        self.timeline = Timeline(stage, self.catch_up)
        self.reset()

    def reset(self) -> None:
        signed = [sign * channel for channel in self.channels for sign in (1, -1)]
        self.levels_v = dict.fromkeys(self.channels, 0.5)
        self.delays_ps = dict.fromkeys(signed, 0)
        self.deadtimes_ps = dict.fromkeys(signed, _LEAST_DEADTIME_PS)
        self.dividers = dict.fromkeys(signed, 1)
        self.test_signals = dict.fromkeys(signed, False)
        self.conditional: tuple[list[int], list[int]] = ([], [])

    def answer(self, message: str) -> None:
        self.catch_up()

    @contextmanager
    def call(self, name: str, *channels: int) -> Iterator[None]:
        """A library call has no reply to spoil, but its USB link can drop."""
        for channel in channels:
            if abs(channel) not in self.channels:
                raise ValueError(f"Channel {channel} is not available on this Time Tagger.")
        if not self.in_use:
            raise RuntimeError("The Time Tagger has been freed.")
        try:
            self.exchange(name)
        except HangUp:
            raise RuntimeError("The USB connection to the Time Tagger was lost.") from None
        with self.world.lock:
            yield

    def set(self, name: str, table: dict[int, Any], channel: int, value: object) -> None:
        with self.call(name, channel):
            if self.obeys(f"{name} {channel} {value}"):
                table[channel] = value

    def source(self, channel: int) -> Source | None:
        number = abs(channel)
        cable = SYNC if number == self.sync_channel else number - 1
        wired = number <= self.sync_channel and not self.test_signals[channel]
        found = discriminate(cable if wired else None, self.levels_v[number], rising=channel > 0)
        return found and Source(found.cable, found.delay_ps + self.delays_ps[channel])

    def passed(self, stretch: Stretch, channel: int) -> float:
        """The fraction of a channel's tags that get through its divider and the filter."""
        triggers, filtered = self.conditional
        fraction = 1 / self.dividers[channel]
        if channel in filtered and (tags := stretch.count(self.source(channel))):
            let_in = max((stretch.count(self.source(other)) for other in triggers), default=0)
            fraction *= min(let_in / tags, 1)
        return fraction

    def catch_up(self) -> None:
        measurements = list(self.measurements)
        cuts_ps = [measurement.end_ps for measurement in measurements]
        thresholds_v = {channel - 1: level_v for channel, level_v in self.levels_v.items()}
        for stretch in self.timeline.advance(self.timeline.now_ps(), cuts_ps, thresholds_v):
            active = [m for m in measurements if stretch.start_ps < m.end_ps]
            histograms = [m for m in active if isinstance(m, Histogram) and m.synced(stretch)]
            drawn = stretch.after_sync([histogram.request() for histogram in histograms])
            for histogram, counts in zip(histograms, drawn, strict=True):
                histogram.add(stretch, counts)
            # Rates come last, so that they count the very clicks that the others drew.
            for measurement in sorted(active, key=lambda m: isinstance(m, Countrate)):
                measurement.take(stretch)
            streamed = {channel for measurement in active for channel in measurement.channels}
            tags = sum(stretch.count(self.source(c)) * self.passed(stretch, c) for c in streamed)
            self.overflows += tags > _LINK_TOP_HZ * stretch.duration_s + 100


class TimeTagger:
    def __init__(self, hardware: Hardware) -> None:
        self._hardware = hardware

    def __enter__(self) -> Self:
        return self

    def __exit__(self, type: object, value: object, tb: object) -> None:
        freeTimeTagger(self)

    def getSerial(self) -> str:
        return self._hardware.serial

    def getModel(self) -> str:
        return "Time Tagger Ultra"

    def getFirmwareVersion(self) -> str:
        return "1.0"

    def getChannelList(self) -> list[int]:
        return [sign * channel for sign in (1, -1) for channel in self._hardware.channels]

    def reset(self) -> None:
        with self._hardware.call("reset"):
            self._hardware.reset()

    def sync(self, timeout: int = -1) -> bool:
        with self._hardware.call("sync"):
            return True

    def getTriggerLevelRange(self, channel: int) -> list[float]:
        with self._hardware.call("getTriggerLevelRange", channel):
            return [-2.5, 2.5]

    def setTriggerLevel(self, channel: int, voltage: float) -> None:
        applied_v = round(min(max(voltage, -2.5), 2.5), 4)
        self._hardware.set("setTriggerLevel", self._hardware.levels_v, abs(channel), applied_v)

    def getTriggerLevel(self, channel: int) -> float:
        with self._hardware.call("getTriggerLevel", channel):
            return self._hardware.levels_v[abs(channel)]

    def setInputDelay(self, channel: int, delay: int) -> None:
        self._hardware.set("setInputDelay", self._hardware.delays_ps, channel, integer(delay))

    def getInputDelay(self, channel: int) -> int:
        with self._hardware.call("getInputDelay", channel):
            return self._hardware.delays_ps[channel]

    def setDeadtime(self, channel: int, deadtime: int) -> int:
        applied_ps = max(round(integer(deadtime) / _LEAST_DEADTIME_PS), 1) * _LEAST_DEADTIME_PS
        self._hardware.set("setDeadtime", self._hardware.deadtimes_ps, channel, applied_ps)
        return self.getDeadtime(channel)

    def getDeadtime(self, channel: int) -> int:
        with self._hardware.call("getDeadtime", channel):
            return self._hardware.deadtimes_ps[channel]

    def setEventDivider(self, channel: int, divider: int) -> None:
        if not 1 <= integer(divider) <= 65535:
            raise ValueError("The divider must be from 1 to 65535.")
        self._hardware.set("setEventDivider", self._hardware.dividers, channel, divider)

    def getEventDivider(self, channel: int) -> int:
        with self._hardware.call("getEventDivider", channel):
            return self._hardware.dividers[channel]

    def setTestSignal(self, channel: int | Sequence[int], enabled: bool) -> None:
        for number in channel if isinstance(channel, Sequence) else [channel]:
            self._hardware.set("setTestSignal", self._hardware.test_signals, number, enabled)

    def getTestSignal(self, channel: int) -> bool:
        with self._hardware.call("getTestSignal", channel):
            return self._hardware.test_signals[channel]

    def setConditionalFilter(self, trigger: Sequence[int], filtered: Sequence[int]) -> None:
        with self._hardware.call("setConditionalFilter", *trigger, *filtered):
            if self._hardware.obeys("setConditionalFilter"):
                self._hardware.conditional = (list(trigger), list(filtered))

    def clearConditionalFilter(self) -> None:
        self.setConditionalFilter([], [])

    def getConditionalFilterTrigger(self) -> list[int]:
        return list(self._hardware.conditional[0])

    def getConditionalFilterFiltered(self) -> list[int]:
        return list(self._hardware.conditional[1])

    def getOverflows(self) -> int:
        with self._hardware.call("getOverflows"):
            return self._hardware.overflows

    def getOverflowsAndClear(self) -> int:
        with self._hardware.call("getOverflowsAndClear"):
            overflows, self._hardware.overflows = self._hardware.overflows, 0
            return overflows

    def clearOverflows(self) -> None:
        self.getOverflowsAndClear()


def freeTimeTagger(tagger: TimeTagger) -> None:
    tagger._hardware.in_use = False


@contextmanager
def installed(hardware: Hardware) -> Iterator[None]:
    """Have `from Swabian import TimeTagger` find the stand-in."""

    def scanTimeTagger(include_model_name: bool = False) -> list[str]:
        name = hardware.serial + ",Time Tagger Ultra" * include_model_name
        return [] if hardware.in_use else [name]

    def createTimeTagger(serial: str = "") -> TimeTagger:
        with hardware.world.lock:
            if hardware.in_use or serial not in ("", hardware.serial):
                raise RuntimeError("No Time Tagger device found.")
            hardware.in_use = True
        return TimeTagger(hardware)

    package, module = ModuleType("Swabian"), ModuleType("Swabian.TimeTagger")
    functions = (scanTimeTagger, createTimeTagger, freeTimeTagger)
    classes = (TimeTagger, SynchronizedMeasurements, Countrate, Histogram, StartStop)
    vars(module).update({item.__name__: item for item in (*functions, *classes)})
    vars(module).update(CHANNEL_UNUSED=CHANNEL_UNUSED, getVersion=lambda: "2.22.6")
    vars(package).update(TimeTagger=module, __path__=[])
    ours = {"Swabian": package, "Swabian.TimeTagger": module}
    before = {name: sys.modules[name] for name in ours if name in sys.modules}
    sys.modules.update(ours)
    try:
        yield
    finally:
        for name in ours:
            sys.modules.pop(name, None)
        sys.modules.update(before)
