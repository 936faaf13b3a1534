"""Swabian Instruments Time Taggers, through the maker's library."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from labctl_drivers.context import Context
from labctl_drivers.driver import check_range, wait_until
from labctl_drivers.errors import InstrumentError, TransientError
from labctl_drivers.options import Timeout
from labctl_drivers.roles import Histograms, Identity, State, TaggerSpec
from labctl_drivers.taggers import base
from labctl_drivers.transports.locks import claim

T = TypeVar("T")
Channel = Annotated[int, Field(ge=1, le=99)]
_MAX_BINS = 1_000_000
_LONGEST_FINE_PERIOD_PS = 20_000_000
_LEVEL_TOLERANCE_V = 0.005


def _library() -> Any:
    # The package has the first name, and the maker's installer the second.
    for name in ("Swabian.TimeTagger", "TimeTagger"):
        with suppress(ImportError):
            return importlib.import_module(name)
    raise InstrumentError(
        'Swabian\'s library is not installed. Run: pip install "Swabian-TimeTagger"'
    )


class SwabianTagger:
    class Options(base.PulseOptions):
        serial: Annotated[str, Field(pattern=r"^[\w-]*$")]
        sync_channel: Channel
        channels: Annotated[list[Channel], Field(min_length=1)]
        timeout_s: Timeout = 5.0

        @model_validator(mode="after")
        def _all_differ(self) -> Self:
            if len({self.sync_channel, *self.channels}) <= len(self.channels):
                raise ValueError("sync_channel and channels must all be different")
            return self

    def __init__(self, options: Options, context: Context) -> None:
        self._options = options
        self._clock = context.clock
        self._name = f"The Time Tagger {options.serial}".strip()
        self._library = _library()
        # A negative channel number means the falling edge.
        self._clicks = [options.sign * channel for channel in options.channels]
        self._sync = options.sync_channel * (-1 if options.sync_threshold_v < 0 else 1)
        claim(context, f"swabian {options.serial}", self._name)
        try:
            self._tagger = self._library.createTimeTagger(options.serial)
            context.cleanup.callback(self._library.freeTimeTagger, self._tagger)
            model, serial = self._tagger.getModel(), self._tagger.getSerial()
            ranges_v = [self._tagger.getTriggerLevelRange(c) for c in options.channels]
            self._sync_range_v = self._tagger.getTriggerLevelRange(options.sync_channel)
        except (RuntimeError, ValueError) as error:
            raise InstrumentError(
                f"{self._name} could not be opened ({error}). Check the serial number, the "
                "channels and the USB cable, and close other programs that use it."
            ) from error
        self._identity = Identity("Swabian Instruments", model, serial)
        highest_v = min(max(options.sign * end_v for end_v in ends_v) for ends_v in ranges_v)
        if highest_v <= 0:
            raise InstrumentError(f"{self._name} cannot take negative pulses. Invert them first.")
        self._spec = TaggerSpec(len(self._clicks), 1, _MAX_BINS, highest_v)

    def identity(self) -> Identity:
        return self._identity

    def spec(self) -> TaggerSpec:
        return self._spec

    def state(self) -> State:
        channels = {"sync": self._options.sync_channel}
        channels |= {f"input{n}": c for n, c in enumerate(self._options.channels, 1)}
        with self._calling("getTriggerLevel"):
            return {
                f"{name}_threshold_v": float(self._tagger.getTriggerLevel(channel))
                for name, channel in channels.items()
            }

    def problems(self) -> list[str]:
        with self._calling("reading its filters"):
            filtered = self._tagger.getConditionalFilterFiltered()
            return [
                f"{self._name} filters, divides or replaces the signal of channel {channel}."
                for channel in (self._sync, *self._clicks)
                if channel in filtered
                or self._tagger.getEventDivider(channel) != 1
                or self._tagger.getTestSignal(channel)
            ]

    def prepare(self, wavelength_nm: float) -> None:
        with self._calling("clearing its filters"):
            self._tagger.clearConditionalFilter()
            for channel in (self._sync, *self._clicks):
                self._tagger.setEventDivider(channel, 1)
                self._tagger.setTestSignal(channel, False)
        if problems := self.problems():
            raise InstrumentError(f"{problems[0]} It would not stop; reconnect it.")
        self._set_sync_level()

    def set_threshold_v(self, input_number: int, threshold_v: float) -> float:
        base.check_threshold(self._name, self._spec, input_number, threshold_v)
        channel = self._options.channels[input_number - 1]
        return abs(self._set_level(channel, self._options.sign * threshold_v))

    def _set_sync_level(self) -> None:
        level_v = self._options.sync_threshold_v
        low_v, high_v = self._sync_range_v
        check_range(f"{self._name}'s sync", level_v, low_v, high_v, " V")
        self._set_level(self._options.sync_channel, level_v)

    def _set_level(self, channel: int, level_v: float) -> float:
        command = f"setTriggerLevel({channel}, {level_v:g})"
        with self._calling(command):
            self._tagger.setTriggerLevel(channel, level_v)
            got_v = float(self._tagger.getTriggerLevel(channel))
        if not abs(got_v - level_v) <= _LEVEL_TOLERANCE_V:
            raise InstrumentError(
                f"{self._name} did not take {command}: it reads back {got_v:g} V. Reconnect it."
            )
        return got_v

    def sync_rate_hz(self) -> float:
        self._set_sync_level()
        pulses = int(self._measure(0.1, [self._sync], lambda _: None)[0][0])
        if 0 < pulses < 1000:
            return float(self._measure(1.0, [self._sync], lambda _: None)[0][0])
        return pulses * 10.0

    def count(self, duration_s: float) -> NDArray[np.int64]:
        return self._measure(duration_s, self._clicks, lambda _: None)[0]

    def histogram(self, duration_s: float, bin_ps: int, period_ps: int) -> Histograms:
        bins = base.bins_in(self._name, self._spec, bin_ps, period_ps)
        # Every sync starts the clock, so what lies past the period is a copy of its beginning.
        overhang_ps = bins * bin_ps - period_ps
        shapes = [(bin_ps, bins)] + [(overhang_ps, 1)] * bool(overhang_ps)
        rows, starts = self._against_sync(duration_s, period_ps, self._clicks, shapes)
        counts = rows[0]
        if overhang_ps:
            counts[:, -1] -= np.minimum(rows[1][:, 0], counts[:, -1])
        return Histograms(counts, bin_ps, duration_s, starts)

    def fine_histogram(self, duration_s: float, period_ps: int) -> Histograms:
        check_range(self._name, period_ps, 1, _LONGEST_FINE_PERIOD_PS, " ps")
        shapes = [(1, period_ps)]
        (counts,), starts = self._against_sync(duration_s, period_ps, self._clicks[:1], shapes)
        if period_ps > _MAX_BINS:
            peak = 1000 * np.add.reduceat(counts[0], np.arange(0, period_ps, 1000)).argmax()
            counts = np.roll(counts, _MAX_BINS // 2 - int(peak))[:, :_MAX_BINS]
        return Histograms(counts, 1, duration_s, starts)

    def intervals(self, duration_s: float, bin_ps: int, bins: int) -> Histograms:
        base.bins_in(self._name, self._spec, bin_ps, bins * bin_ps)
        click = self._clicks[0]
        totals, pairs = self._measure(
            duration_s, [click], lambda group: self._library.StartStop(group, click, click, bin_ps)
        )
        with self._calling("getData"):
            times_ps, numbers = np.array(pairs.getData(), dtype=np.int64).reshape(-1, 2).T
        counts = np.zeros(bins, dtype=np.int64)
        inside = times_ps < bins * bin_ps
        np.add.at(counts, times_ps[inside] // bin_ps, numbers[inside])
        return Histograms(counts[np.newaxis], bin_ps, duration_s, int(totals[0]))

    def _against_sync(
        self, duration_s: float, period_ps: int, clicks: list[int], shapes: list[tuple[int, int]]
    ) -> tuple[list[NDArray[np.int64]], int]:
        """For each (bin, number of bins), a row for each channel. Also the sync pulses."""
        self._set_sync_level()

        def build(group: Any) -> list[list[Any]]:
            return [
                [self._library.Histogram(group, click, self._sync, width, n) for click in clicks]
                for width, n in shapes
            ]

        totals, sets = self._measure(duration_s, [self._sync], build)
        starts, expected = int(totals[0]), duration_s * base.PS_PER_S / period_ps
        if not starts or abs(starts - expected) > 2 + expected / 200:
            raise TransientError(
                f"{self._name} has no steady sync: it counted {starts} pulses of {expected:.0f}. "
                "Check the laser, the sync cable and sync_threshold_v."
            )
        with self._calling("getData"):
            return [np.array([h.getData() for h in row], dtype=np.int64) for row in sets], starts

    def _measure(
        self, duration_s: float, counted: list[int], build: Callable[[Any], T]
    ) -> tuple[NDArray[np.int64], T]:
        """Run what `build` makes, and count the events on `counted` in exactly the same time."""
        duration_ps = base.duration_ps(self._name, duration_s)
        with self._calling("startFor"):
            if not self._tagger.sync(round(self._options.timeout_s * 1000)):
                raise RuntimeError("its settings did not reach the data in time")
            self._tagger.clearOverflows()
            group = self._library.SynchronizedMeasurements(self._tagger)
            counter = self._library.Countrate(group.getTagger(), counted)
            measurements = build(group.getTagger())
            try:
                group.startFor(duration_ps)
                self._clock.sleep(duration_s)
                deadline_s = self._options.timeout_s + duration_s / 100
                wait_until(
                    self._clock, lambda: not group.isRunning(), deadline_s, self._name, "its run"
                )
            finally:
                group.stop()
            if overflows := self._tagger.getOverflows():
                raise TransientError(
                    f"{self._name} lost tags on USB: getOverflows() gave {overflows}. Lower the "
                    "laser's rate, or raise thresholds that lie in the noise."
                )
            if abs(counter.getCaptureDuration() - duration_ps) > duration_ps * 1e-6:
                raise RuntimeError(f"it ran for {counter.getCaptureDuration()} of {duration_ps} ps")
            return np.array(counter.getCountsTotal(), dtype=np.int64), measurements

    @contextmanager
    def _calling(self, call: str) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise TransientError(
                f"{self._name} failed in {call}: {error}. Check its USB cable."
            ) from error
