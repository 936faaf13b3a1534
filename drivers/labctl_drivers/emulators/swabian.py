"""A stand-in for the `Swabian.TimeTagger` module, with the real package's names and signatures.

It plays a Time Tagger Ultra: the detector is on channels 1, 2... and the sync on the next.
"""

import math
import sys
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from labctl_drivers.emulators.device import Device, HangUp, Stage
from labctl_drivers.emulators.tags import SYNC, Source, Stretch, Timeline, discriminate, whole
from labctl_drivers.twins.nanowire import Floats

CHANNEL_UNUSED = -134217728
_LEAST_DEADTIME_PS = 2000
_LINK_TOP_HZ = 65e6


class Hardware(Device):
    def __init__(self, stage: Stage, section: str, serial: str) -> None:
        super().__init__(stage)
        self.serial, self.in_use, self.overflows = serial, False, 0
        self.sync_channel = stage.world.simulation.tagger_inputs + 1
        self.channels = range(1, max(self.sync_channel, 8) + 1)
        self.measurements: weakref.WeakSet[_Measurement] = weakref.WeakSet()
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
        self._hardware.set("setInputDelay", self._hardware.delays_ps, channel, _integer(delay))

    def getInputDelay(self, channel: int) -> int:
        with self._hardware.call("getInputDelay", channel):
            return self._hardware.delays_ps[channel]

    def setDeadtime(self, channel: int, deadtime: int) -> int:
        applied_ps = max(round(_integer(deadtime) / _LEAST_DEADTIME_PS), 1) * _LEAST_DEADTIME_PS
        self._hardware.set("setDeadtime", self._hardware.deadtimes_ps, channel, applied_ps)
        return self.getDeadtime(channel)

    def getDeadtime(self, channel: int) -> int:
        with self._hardware.call("getDeadtime", channel):
            return self._hardware.deadtimes_ps[channel]

    def setEventDivider(self, channel: int, divider: int) -> None:
        if not 1 <= _integer(divider) <= 65535:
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


def _integer(value: int) -> int:
    if not isinstance(value, int | np.integer):
        raise TypeError(f"An integer is needed, not {value!r}.")
    return int(value)


class _Runnable:
    """What a measurement and a group of them have in common."""

    _hardware: Hardware

    def _members(self) -> Sequence["_Measurement"]:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, type: object, value: object, tb: object) -> None:
        self.stop()

    def _run(self, name: str, duration_ps: float | None, *, clear: bool) -> None:
        with self._hardware.call(name):
            for member in self._members():
                if clear:
                    member.empty()
                if duration_ps is not None:
                    member.end_ps = self._hardware.timeline.drawn_to_ps + duration_ps

    def start(self) -> None:
        self._run("start", math.inf, clear=False)

    def startFor(self, capture_duration: int, clear: bool = True) -> None:
        self._run("startFor", _integer(capture_duration), clear=clear)

    def stop(self) -> None:
        self._run("stop", 0, clear=False)

    def clear(self) -> None:
        self._run("clear", None, clear=True)

    def isRunning(self) -> bool:
        return any(self._hardware.timeline.now_ps() < member.end_ps for member in self._members())

    def waitUntilFinished(self, timeout: int = -1) -> bool:
        stage = self._hardware.stage
        end_s = max((member.end_ps for member in self._members()), default=0) * 1e-12 + 1e-9
        patience_s = _integer(timeout) * 1e-3 * stage.world.simulation.speed
        stage.wait_until(end_s if timeout < 0 else min(end_s, stage.now_s() + patience_s))
        return not self.isRunning()


class SynchronizedMeasurements(_Runnable):
    def __init__(self, tagger: TimeTagger) -> None:
        self._hardware = tagger._hardware
        self._group: list[_Measurement] = []

    def _members(self) -> Sequence["_Measurement"]:
        return self._group

    def getTagger(self) -> "_Proxy":
        return _Proxy(self._hardware, self)

    def registerMeasurement(self, measurement: "_Measurement") -> None:
        self._group.append(measurement)

    def unregisterMeasurement(self, measurement: "_Measurement") -> None:
        self._group.remove(measurement)


@dataclass
class _Proxy:
    _hardware: Hardware
    group: SynchronizedMeasurements


class _Measurement(_Runnable):
    def __init__(self, tagger: TimeTagger | _Proxy, channels: Sequence[int], size: int) -> None:
        self._hardware, self.channels, self._size = tagger._hardware, list(channels), size
        self.empty()
        with self._hardware.call(type(self).__name__, *channels):
            self.end_ps = math.inf
            if isinstance(tagger, _Proxy):
                self.end_ps = 0
                tagger.group.registerMeasurement(self)
            self._hardware.measurements.add(self)

    def _members(self) -> Sequence["_Measurement"]:
        return [self]

    def empty(self) -> None:
        self._captured_ps, self._counts = 0, np.zeros(self._size)

    def take(self, stretch: Stretch) -> None:
        self._captured_ps += stretch.end_ps - stretch.start_ps

    def getCaptureDuration(self) -> int:
        with self._hardware.call("getCaptureDuration"):
            return self._captured_ps


class Countrate(_Measurement):
    def __init__(self, tagger: TimeTagger | _Proxy, channels: Sequence[int]) -> None:
        super().__init__(tagger, channels, len(channels))

    def take(self, stretch: Stretch) -> None:
        super().take(stretch)
        source, passed = self._hardware.source, self._hardware.passed
        self._counts += [stretch.count(source(c)) * passed(stretch, c) for c in self.channels]

    def getCountsTotal(self) -> NDArray[np.int64]:
        with self._hardware.call("getCountsTotal"):
            return np.round(self._counts).astype(np.int64)

    def getData(self) -> Floats:
        with self._hardware.call("getData"):
            return np.round(self._counts) / max(self._captured_ps, 1) * 1e12


class Histogram(_Measurement):
    """Of a detector's channel after the sync. Other pairs stay empty."""

    def __init__(
        self,
        tagger: TimeTagger | _Proxy,
        click_channel: int,
        start_channel: int = CHANNEL_UNUSED,
        binwidth: int = 1000,
        n_bins: int = 1000,
    ) -> None:
        if min(_integer(binwidth), _integer(n_bins)) < 1:
            raise ValueError("binwidth and n_bins must be at least 1.")
        self._edges_ps = np.arange(n_bins + 1.0) * binwidth
        start_channel = click_channel if start_channel == CHANNEL_UNUSED else start_channel
        super().__init__(tagger, [click_channel, start_channel], n_bins)

    def synced(self, stretch: Stretch) -> bool:
        click, start = map(self._hardware.source, self.channels)
        return bool(stretch.sync_hz and click and start and click.cable != start.cable == SYNC)

    def request(self) -> tuple[int, Floats]:
        click, start = filter(None, map(self._hardware.source, self.channels))
        edges_ps = self._edges_ps - (click.delay_ps - start.delay_ps)
        if self.channels[1] in self._hardware.conditional[1]:  # only the sync after a click is kept
            edges_ps = np.clip(edges_ps, -1e12 / self._hardware.world.rate_hz, 0)
        return click.cable, edges_ps

    def add(self, stretch: Stretch, counts: Floats) -> None:
        self._counts += counts / math.prod(self._hardware.dividers[c] for c in self.channels)

    def getData(self) -> NDArray[np.int32]:
        with self._hardware.call("getData"):
            return np.array(whole(self._counts)).astype(np.int32)

    def getIndex(self) -> NDArray[np.int64]:
        return self._edges_ps[:-1].astype(np.int64)


class StartStop(_Measurement):
    """Of one channel with itself. Other pairs stay empty."""

    def __init__(
        self,
        tagger: TimeTagger | _Proxy,
        click_channel: int,
        start_channel: int = CHANNEL_UNUSED,
        binwidth: int = 1000,
    ) -> None:
        if _integer(binwidth) < 1:
            raise ValueError("binwidth must be at least 1.")
        # The range has no end: far out, one bin stands for many.
        bins = np.concatenate([np.arange(32768.0), np.round(np.geomspace(32768, 1e13, 1000))])
        self._edges_ps = bins * binwidth
        start_channel = click_channel if start_channel == CHANNEL_UNUSED else start_channel
        super().__init__(tagger, [click_channel, start_channel], len(bins) - 1)

    def take(self, stretch: Stretch) -> None:
        super().take(stretch)
        click, start = map(self._hardware.source, self.channels)
        if click and click == start:
            self._counts += stretch.intervals(click.cable, self._edges_ps)

    def getData(self) -> NDArray[np.int64]:
        with self._hardware.call("getData"):
            rows = np.column_stack([self._edges_ps[:-1], whole(self._counts)])
            return np.asarray(rows[rows[:, 1] > 0], dtype=np.int64)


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
