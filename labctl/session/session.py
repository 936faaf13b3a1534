"""What a step works with. `take` gives it retries, storage, resume and replay."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from labctl.bench.bench import Bench
from labctl.bench.frozen import FrozenError, unfrozen
from labctl.bench.interlock import UnknownTemperatureError
from labctl.bench.tape import NotRecordedError
from labctl.errors import DetectorError, InputError, LabctlError, MeasurementError
from labctl.runs.record import Axes, Record, check_axes, check_key, misfit_scales, storable
from labctl.runs.writer import RunWriter
from labctl.session.light import Light, Setting
from labctl.session.photometer import METER_AXES
from labctl.session.progress import Forecast, Listener, Progress
from labctl.session.readout import Discriminators
from labctl.session.stored import Stored
from labctl_drivers.errors import TransientError

Measure = Callable[[], Mapping[str, Any] | None]


class LatchedError(DetectorError):
    """The detector has stopped counting. Taking its bias to zero and back may cure it."""


class Session:
    """One sitting of a campaign, as a step sees it. docs/python.md lists what is public."""

    def __init__(
        self, bench: Bench, writer: RunWriter, forecast: Forecast, listener: Listener | None
    ) -> None:
        self.bench, self.settings, self.tagger = bench, bench.settings, bench.tagger
        self.light = Light(bench, Stored.loads(writer.earlier.records["campaign"]["calibrations"]))
        self.forecast, self.sitting = forecast, writer.sitting
        self.earlier = writer.earlier
        """The run as earlier sittings left it."""
        self.bias_ua = self.settings.detector.bias_ua
        """The working point. A step may choose another for those that follow."""
        self.angles_deg: tuple[float, ...] = ()
        """Likewise for the polarisation controller; empty leaves it alone."""
        self.readout = Discriminators()
        """Thresholds and windows, once their step has run."""
        self.folder = ""
        self._writer, self._listener = writer, listener
        self._warned_of_drift = False
        self._warned_of_scales: set[tuple[str, str, str]] = set()
        self._taken: set[str] = set()
        self._data: dict[str, Any] = {}
        self._axes: dict[str, tuple[str, ...]] = {}
        self._setting: Setting | None = None
        self._lit: tuple[Setting, float, float] | None = None
        self._turned_deg: tuple[float, ...] = ()

    def take(self, key: str, measure: Measure, *, label: str = "") -> Record:
        """Call `measure` and store the values that it returns under `key`, such as `mu=2`.

        If an earlier sitting stored that key, its record is returned and nothing is measured.
        So `measure` must set all that it needs, and later decisions must rest on the record.
        """
        key = f"{self.folder}/{key}" if self.folder else key
        check_key(key)
        if key in self._taken or self.bench.tape.key:
            raise InputError(f"{key} is taken twice, or inside another record. Give each its own.")
        self._taken.add(key)
        planned = not key.startswith("sittings/")
        record, took_s = self.earlier.records.get(key), None
        if record is None:
            self.tell("measuring", label or key)
            started_s = self.bench.clock.now_s()
            record = self._with_retries(key, measure, label or key)
            took_s = self.bench.clock.now_s() - started_s
            self._warn_of_misfit_scales(record)
        if planned:
            self.forecast.done(took_s)
        if took_s is not None:
            self._announce("stored", f"{label or key} stored")
        if self.light.drifted and not self._warned_of_drift:
            self._warned_of_drift = True
            self.warn("laser_drift", self.light.drifted)
        return record

    def keep(self, values: Mapping[str, Any], axes: Axes | None = None) -> None:
        """Add values, as they are now, to the record being measured, even if it then fails.

        `axes` names the dimensions of arrays: `{"counts": ("time_ps",)}`. What a run file cannot
        hold is refused here, and nothing of that call is kept.
        """
        if not self.bench.tape.key:  # not refused: a step of release 0.2 may do so
            text = f"{', '.join(map(str, values))} is NOT stored, since no record was being taken."
            self.warn("kept_outside", f"{text} Call keep inside a function that is given to take.")
            return
        data = self._data | storable(values)
        named = self._axes | {name: names for name, names in (axes or {}).items() if name in values}
        check_axes(data, named)
        self._data, self._axes = data, {name: tuple(names) for name, names in named.items()}

    def illuminate(
        self,
        mu: float,
        *,
        bias_ua: float | None = None,
        continuous: bool = False,
        recalibrate: bool = True,
        fibre: str = "detector",
    ) -> None:
        """Calibrate, and send μ photons in each period to the biased detector.

        The record gains the measured `mu` and its `budget`. Without `recalibrate`, the last
        calibration of the same μ serves again.
        """
        self.shine(self.calibrated(mu, continuous, again=recalibrate), bias_ua, fibre)

    def calibrated(self, mu: float, continuous: bool = False, *, again: bool = False) -> Setting:
        if continuous != self.light.continuous:
            self._setting = None
            self.light.start(continuous=continuous)
        if again or not self._setting or self._setting.mu_target != mu:
            self._setting = None
            self._setting = self.light.find(mu)
        return self._setting

    def shine(self, light: Setting, bias_ua: float | None = None, fibre: str = "detector") -> None:
        if self.bench.polarisation and self.angles_deg not in ((), self._turned_deg):
            self.turn(self.angles_deg)
        self.bench.guard.expose(light.dials_db, self._bias(bias_ua), fibre=fibre)
        self._lit = light, self.bench.clock.now_s(), self.light.photometer.laser_level()

    @property
    def mu(self) -> float | None:
        """That which is meant to be on the detector now."""
        return self._lit[0].mu_target if self._lit else None

    def darken(self, *, bias_ua: float | None = None, fibre: str = "detector") -> None:
        """Block the light and bias the detector. `fibre` may be "unplugged" or "source"."""
        self._describe_light()
        self.bench.guard.darken(self._bias(bias_ua), fibre=fibre)

    def turn(self, angles_deg: tuple[float, ...]) -> tuple[float, ...]:
        """Move the polarisation controller, and return its read-back."""
        if not self.bench.polarisation:
            raise InputError("The bench has no [polarisation] controller.")
        self._turned_deg = ()
        reached_deg = self.bench.polarisation.set_angles_deg(angles_deg)
        self._turned_deg = angles_deg
        return reached_deg

    def sleep(self, duration_s: float) -> None:
        """Wait on the bench's clock, which takes no time on twins or in a replay."""
        self.bench.clock.sleep(duration_s)

    def keep_states(self) -> None:
        """Add every instrument's read-back to the record."""
        self.keep({"states": json.dumps(self.bench.states())})

    def warn(self, code: str, message: str) -> None:
        """Add a warning that every result from this run will repeat."""
        self._writer.note("warning", message, code=code)
        self._announce("warning", message)

    def tell(self, kind: str, text: str) -> None:
        self._writer.note(kind, text, left_s=self.forecast.left_s)
        self._announce(kind, text)

    def _warn_of_misfit_scales(self, record: Record) -> None:
        """Not refused: release 0.2 took such scales, and a step that worked must go on working."""
        for name, axis, length in misfit_scales(record.data, record.axes):
            if (self.folder, name, axis) not in self._warned_of_scales:
                self._warned_of_scales.add((self.folder, name, axis))
                self.warn(
                    "scale_misfit",
                    f"In {record.key}, {name} has {length} values along {axis}, but {axis} has the "
                    f"shape {record[axis].shape}. Both are stored, but {axis} is not attached as "
                    "the scale. Give it one value for each, such as the centres of bins.",
                )

    def _announce(self, kind: str, text: str) -> None:
        if self._listener:
            self._listener(Progress(kind, text, self.forecast.left_s))

    def _bias(self, bias_ua: float | None) -> float:
        bias_ua = self.bias_ua if bias_ua is None else bias_ua
        if bias_ua is None:
            raise InputError("Set detector.bias_ua, or run the bias step first.")
        self._data.setdefault("bias_ua", bias_ua)
        return bias_ua

    def _with_retries(self, key: str, measure: Measure, label: str) -> Record:
        options, attempt = self.settings.campaign, 0
        while True:
            setting, go_back = self._setting, self.light.checkpoint()
            try:
                return self._attempt(key, measure, recover=attempt > 0)
            except (TransientError, LatchedError, UnknownTemperatureError) as error:
                if isinstance(error, UnknownTemperatureError):
                    self.bench.guard.interlock.clear()
                attempt += 1
                self._setting = setting
                go_back()
                if attempt > options.retries:
                    text = f"{label.capitalize()} failed {attempt} times running. {error}"
                    raise MeasurementError(text) from error
                if isinstance(error, FrozenError):
                    self.warn("frozen", f"An attempt at {label} was set aside. {error}")
                else:
                    self.tell("retry", f"{label} is spoilt and will be taken again. {error}")

    def _attempt(self, key: str, measure: Measure, *, recover: bool) -> Record:
        self._data, self._axes, self._lit = {}, {}, None
        self.bench.tape.begin(key)
        try:
            if recover:  # zero bias also clears a latch
                self.bench.guard.forget()
                self.bench.guard.block()
                self.bench.clock.sleep(self.settings.campaign.retry_wait_s)
            with unfrozen(self.bench.real_time):
                self.keep(measure() or {})
                self._describe_light()
            self.keep(self.bench.temperature())
        except BaseException as error:
            if isinstance(error, NotRecordedError) and error.instead:
                return self._follow(error.instead)
            with suppress(LabctlError):  # a full disk must not hide the first error
                self._store(key, spoilt=str(error) or repr(error))
            raise
        return self._store(key)

    def _follow(self, record: Record) -> Record:
        self.bench.tape.cut({})
        self.bench.guard.forget()
        self.light.take_over(record.data.get("full_power_w"))
        return self._writer.store(record)

    def _describe_light(self) -> None:
        if self._lit:
            lit, self._lit = self._lit, None
            self.keep(self.light.describe(*lit))

    def _store(self, key: str, spoilt: str = "") -> Record:
        self.keep(self.light.photometer.hand_over(), METER_AXES)
        tape, answers = self.bench.tape.cut(self._data)
        record = Record(key, self._data | answers, self._axes, tape, spoilt)
        # After an error the bench is not yet safe, so no time goes into syncing.
        return self._writer.store(record, sync=not spoilt)
