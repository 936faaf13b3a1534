"""Swabian Instruments Time Taggers, through the maker's library."""

import importlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from labctl_drivers.context import Context
from labctl_drivers.driver import check_range
from labctl_drivers.errors import InstrumentError, TransientError
from labctl_drivers.options import Timeout
from labctl_drivers.roles import Histograms, Identity, State, TaggerSpec
from labctl_drivers.taggers import base
from labctl_drivers.transports.locks import claim

Counts = NDArray[np.int64]
Channel = Annotated[int, Field(ge=1, le=99)]
_MAX_BINS = 1_000_000
# Bins of 1 ps begin at the sync, and these take 160 MB.
_LATEST_FINE_PS = 20_000_000
_SURVEY_BIN_PS = 100_000
_LEVEL_TOLERANCE_V = 0.005
# The maker reaches 9 and 80 million on the best computers, and 30 % less on some laptops.
_USB2_CPS, _USB3_CPS = 8e6, 56e6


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
        self._library = context.tap(_library)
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
        rate_cps = _USB2_CPS if model == "Time Tagger 20" else _USB3_CPS
        self._spec = TaggerSpec(len(self._clicks), 1, _MAX_BINS, highest_v, max_rate_cps=rate_cps)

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
        with self._calling("reset"):
            self._tagger.reset()
            if self._identity.model == "Time Tagger X":
                # Left alone it ends a cable in 50 Ω only at first use, with the bias already on.
                for channel in (self._options.sync_channel, *self._options.channels):
                    self._tagger.setInputImpedanceHigh(channel, False)
                    if self._tagger.getInputImpedanceHigh(channel):
                        raise RuntimeError(f"input {channel} stays at high impedance")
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
        pulses = int(self._count(0.1, [self._sync])[0])
        return float(self._count(1.0, [self._sync])[0]) if 0 < pulses < 1000 else pulses * 10.0

    def count(self, duration_s: float) -> Counts:
        return self._count(duration_s, self._clicks)

    def histogram(self, duration_s: float, bin_ps: int, period_ps: int) -> Histograms:
        base.bins_in(self._name, self._spec, bin_ps, period_ps)
        return self._against_sync(duration_s, bin_ps, period_ps, self._clicks)

    def fine_histogram(self, duration_s: float, period_ps: int) -> Histograms:
        check_range(self._name, period_ps, 1, base.PS_PER_S, " ps")
        until_ps = self._past_the_peak_ps(duration_s, period_ps)
        found = self._against_sync(duration_s, 1, period_ps, self._clicks[:1], until_ps)
        counts = found.counts
        if until_ps > _MAX_BINS:
            peak = 1000 * np.add.reduceat(counts[0], np.arange(0, until_ps, 1000)).argmax()
            counts = np.roll(counts, _MAX_BINS // 2 - int(peak))[:, :_MAX_BINS]
        return Histograms(counts, 1, duration_s, found.starts)

    def intervals(self, duration_s: float, bin_ps: int, bins: int) -> Histograms:
        base.bins_in(self._name, self._spec, bin_ps, bins * bin_ps)
        click, counts, starts = self._clicks[0], np.zeros(bins, dtype=np.int64), 0
        for run_ps in self._pieces(duration_s):
            (clicks,), (pairs,) = self._run(
                run_ps, [click], lambda on: [self._library.StartStop(on, click, click, bin_ps)]
            )
            times_ps, numbers = pairs.reshape(-1, 2).T
            self._check_sum(numbers.sum(), clicks)
            inside = times_ps < bins * bin_ps
            np.add.at(counts, times_ps[inside] // bin_ps, numbers[inside])
            starts += int(clicks)
        return Histograms(counts[np.newaxis], bin_ps, duration_s, starts)

    def _past_the_peak_ps(self, duration_s: float, period_ps: int) -> int:
        """How far the finest bins must reach. In a long period, a short coarse run finds out."""
        if period_ps <= 2 * _MAX_BINS:
            return period_ps
        survey_s = max(min(duration_s, 0.2), duration_s / 10)
        counts = self._against_sync(survey_s, _SURVEY_BIN_PS, period_ps, self._clicks[:1]).counts[0]
        typical = float(np.median(counts))
        has_peak = counts.max() > typical + 5 * math.sqrt(typical) + 5  # more than by chance
        peak_ps = (int(counts.argmax()) + 1) * _SURVEY_BIN_PS if has_peak else 0
        until_ps = min(max(peak_ps + _MAX_BINS // 2, _MAX_BINS), period_ps)
        if until_ps > _LATEST_FINE_PS:
            raise InstrumentError(
                f"{self._name}: the clicks come {peak_ps / 1e6:.1f} µs after the sync, and bins of "
                f"1 ps reach {_LATEST_FINE_PS / 1e6:g} µs. Make the sync come shortly before them."
            )
        return until_ps

    def _against_sync(
        self,
        duration_s: float,
        bin_ps: int,
        period_ps: int,
        clicks: list[int],
        until_ps: int | None = None,
    ) -> Histograms:
        """Over the whole period, or up to `until_ps` after the sync."""
        bins = -(-(until_ps or period_ps) // bin_ps)
        # Every sync starts the clock, so what lies past the period is a copy of its beginning.
        overhang_ps = max(bins * bin_ps - period_ps, 0)
        shapes = [(bin_ps, bins)] + [(overhang_ps, 1)] * bool(overhang_ps)

        def build(on: Any) -> list[Any]:
            return [
                self._library.Histogram(on, click, self._sync, width_ps, length)
                for width_ps, length in shapes
                for click in clicks
            ]

        self._set_sync_level()
        counts, starts = np.zeros((len(clicks), bins), dtype=np.int64), 0
        for run_ps in self._pieces(duration_s):
            (*counted, pulses), data = self._run(run_ps, [*clicks, self._sync], build)
            base.check_sync(self._name, pulses, run_ps, period_ps)
            rows = np.array(data[: len(clicks)])
            if overhang_ps:
                rows[:, -1] -= np.minimum(np.ravel(data[len(clicks) :]), rows[:, -1])
            for row, events in zip(rows, counted, strict=True):
                if bins * bin_ps >= period_ps:  # otherwise the later clicks have no bin
                    self._check_sum(row.sum(), events)
            counts += rows
            starts += int(pulses)
        return Histograms(counts, bin_ps, duration_s, starts)

    def _check_sum(self, binned: int, counted: int) -> None:
        # A sync that is a little off its nominal period moves the edge of the last bin.
        slack = 10 + 1e-3 * counted
        base.check_sum(self._name, binned, counted, counted - slack, counted + slack)

    def _pieces(self, duration_s: float) -> list[int]:
        return base.pieces(base.duration_ps(self._name, duration_s), base.PS_PER_MS)

    def _count(self, duration_s: float, channels: list[int]) -> Counts:
        runs = [self._run(run_ps, channels, lambda _: []) for run_ps in self._pieces(duration_s)]
        return np.asarray(np.sum([counts for counts, _ in runs], axis=0))

    def _run(
        self, run_ps: int, counted: list[int], build: Callable[[Any], list[Any]]
    ) -> tuple[Counts, list[Counts]]:
        """The events on `counted`, and the data of what `build` makes, in exactly the same time."""
        with self._calling("startFor"):
            if not self._tagger.sync(round(self._options.timeout_s * 1000)):
                raise RuntimeError("its settings did not reach the data in time")
            self._tagger.clearOverflows()
            # The group owns what they are built on, so it must outlive them.
            group = self._library.SynchronizedMeasurements(self._tagger)
            made = [self._library.Countrate(group.getTagger(), counted), *build(group.getTagger())]
            try:
                group.startFor(run_ps)
                self._clock.sleep(run_ps / base.PS_PER_S)
                end_s = self._clock.now_s() + self._options.timeout_s
                while (behind := group.isRunning()) and self._clock.now_s() < end_s:
                    self._clock.sleep(0.005)
                if behind or self._tagger.getOverflows():
                    raise TransientError(
                        f"{self._name} has more tags than it can send: about "
                        f"{self._spec.max_rate_cps / 1e6:g} million a second, the sync's among "
                        "them. Lower optics.rate_hz, or raise thresholds that lie in the noise."
                    )
                if abs(made[0].getCaptureDuration() - run_ps) > run_ps * 1e-6:
                    raise RuntimeError(f"it ran for {made[0].getCaptureDuration()} of {run_ps} ps")
                data = [np.array(item.getData(), dtype=np.int64) for item in made[1:]]
                return np.array(made[0].getCountsTotal(), dtype=np.int64), data
            finally:
                group.stop()
                made.clear()  # or an error's traceback keeps a flooded channel on USB

    @contextmanager
    def _calling(self, call: str) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise TransientError(
                f"{self._name} failed in {call}: {error}. Check its USB cable."
            ) from error
