"""The one place that decides whether light or bias may rise.

The bench is always in one of three states. `to_meter`: any light, with the bias at zero.
`expose`: light that is known to be within the limit, with bias. `darken`: no light, with bias.
Every state is reached by way of zero bias, unless proven shutters protect the move.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from labctl.bench.metering import find_range, floor_w
from labctl.bench.settings import Settings
from labctl.bench.tape import NotRecordedError
from labctl.bench.undone import Undone
from labctl.errors import InputError, SafetyError
from labctl_drivers.clock import Clock, watched
from labctl_drivers.errors import TransientError
from labctl_drivers.roles import (
    Attenuator,
    AttenuatorSpec,
    BiasSource,
    Laser,
    Operator,
    PowerMeter,
    Request,
    Switch,
    Thermometer,
)

Dials = Sequence[float]
"""Each attenuator's setting in dB, counted from its position of least loss."""

DIAL_MARGIN = 10**0.15
"""The light may be this much brighter than the dials say."""
_RAMP_TICK_S = 0.05
_SHUTTER_LEAK = 1e-3
_TRIES_TO_MAKE_SAFE = 3
_THERMOMETER_EVERY_S = 2.0

_FIBRE = {
    "meter": "Take the attenuators' output off the detector's fibre and put it on the meter.",
    "detector": "Connect the detector's fibre to the bench's output and to the detector.",
    "ratio": "Connect the detector's fibre to the bench's output, and its far end to the meter.",
    "unplugged": "Unplug the fibre from the cryostat and cap the port.",
    "source": "Connect the unknown source to the detector, and its trigger to the sync input.",
}


class WarmError(SafetyError):
    """The detector's stage is above its limit. A campaign waits for the cold."""


def check_light(settings: Settings, mu: float) -> None:
    limit_w, watts_per_mu = settings.limits.max_biased_power_w, settings.optics.watts_per_mu
    if mu * watts_per_mu * DIAL_MARGIN > limit_w:
        raise InputError(
            f"The bench cannot reach μ = {mu:g}: limits.max_biased_power_w = {limit_w:g} allows "
            f"up to μ = {limit_w / watts_per_mu / DIAL_MARGIN:.3g}, with a margin for the dials. "
            "Lower μ, or raise the limit if the detector can take it."
        )


def check_bias(settings: Settings, bias_ua: float) -> None:
    if settings.limits.max_bias_ua is None:
        raise InputError("Set limits.max_bias_ua in the bench file; labctl will not guess it.")
    if not 0 <= bias_ua <= settings.limits.max_bias_ua:
        raise InputError(
            f"A bias of {bias_ua:g} µA is outside 0 to limits.max_bias_ua = "
            f"{settings.limits.max_bias_ua:g}. Lower the bias, or raise the limit."
        )


class Guard:
    def __init__(
        self,
        settings: Settings,
        laser: Laser,
        attenuators: Sequence[Attenuator],
        bias: BiasSource,
        switch: Switch | None,
        meter: PowerMeter,
        operator: Operator,
        clock: Clock,
        thermometer: Thermometer | None = None,
    ) -> None:
        self._settings, self._laser, self._attenuators = settings, laser, attenuators
        self._bias, self._switch, self._meter = bias, switch, meter
        self._operator, self._clock, self._thermometer = operator, clock, thermometer
        self._names, self.zero = settings.attenuators, (0.0,) * len(attenuators)
        self._shutters = [i for i, each in enumerate(attenuators) if _may_have_shutter(each)]
        self._manual_bias, self._manual_laser = bias.identity().manual, laser.identity().manual
        self._full_power_w: float | None = None
        self.leaks: dict[str, float] = {}
        """The share of the light that each shutter let by in the last survey."""
        self._ratio = self._commanded_ua = self._target_ua = self._settling_s = 0.0
        self._continuous = self._zeroed = False
        self._fibre = "" if settings.optics.layout == "manual" else "detector"
        self.forget()

    def forget(self) -> None:
        """After a fault, trust nothing that was remembered about the instruments' state."""
        self._dials: list[float | None] = [None] * len(self._names)
        self._open: dict[int, bool] = {}
        self._route = ""
        self._emitting = False
        self._bias_ua: float | None = None
        self._specs: dict[int, AttenuatorSpec] = {}  # a range can depend on the wavelength

    @property
    def specs(self) -> list[AttenuatorSpec]:
        return [self._spec(index) for index in range(len(self._names))]

    @property
    def darkest(self) -> tuple[float, ...]:
        return tuple(spec.max_db - spec.min_db for spec in self.specs)

    def start_laser(
        self, *, continuous: bool = False, while_off: Callable[[], None] | None = None
    ) -> None:
        """Run the laser into a blocked path. Its power is unknown until the next `survey`."""
        self.block()
        self._full_power_w, self._zeroed = None, False
        if while_off:
            self._laser.set_emitting(False)
            self._emitting = False
            while_off()
            self._zero()  # now, since a dual sensor zeroes the monitor's channel with it
            self._zeroed = True
        if continuous != self._continuous:
            self._laser.set_continuous(continuous)
            self._continuous = continuous
        if not continuous:
            self._laser.set_rate_hz(self._settings.optics.rate_hz)
        self._emit()

    def try_out(self, *, laser: bool) -> None:
        """Have the detector's port and the pulse rate refused now, in the dark, if they must be."""
        self.block()
        if self._switch:
            self._lead("detector")
        if laser and not self._manual_laser:
            self._laser.set_rate_hz(self._settings.optics.rate_hz)

    def survey(self, ratio: float) -> None:
        """Zero the meter, measure the full power, and prove that each shutter blocks it.

        `ratio` is K. The guard takes its own reading, so that no procedure can mislead it.
        """
        self._full_power_w, self.leaks = None, {}
        self.block()
        zeroed, self._zeroed = self._zeroed, False
        if not zeroed:
            self._zero()
        self._settling_s = float(self._meter.state().get("settling_s", 0.0))
        self.to_meter(self.zero)
        lit_w, shut_w = find_range(self._meter)[1], {}
        for index in self._shutters:
            self._set_shutters(True)
            self._set_shutter(index, False)
            shut_w[self._names[index]] = self._read_settled_w()
        dark_w = self._read_dark_w()
        if abs(dark_w) > _SHUTTER_LEAK / 2 * lit_w:  # an offset, or does every shutter leak?
            self._move(self.darkest)
            dark_w = self._read_dark_w()
        if (full_w := lit_w - dark_w) < 1e3 * self._settings.optics.meter_floor_w:
            raise SafetyError(
                f"With the attenuators at zero the meter sees only {full_w:.2g} W more than with "
                "the light blocked, so the light cannot be calibrated. Check the laser, and the "
                "fibres through the attenuators to the meter."
            )
        self.leaks = {name: (seen_w - dark_w) / full_w for name, seen_w in shut_w.items()}
        for name, leak in self.leaks.items():
            if leak > _SHUTTER_LEAK:
                raise SafetyError(
                    f"The shutter of {name} says that it is shut, but the meter "
                    f"still sees {leak:.1%} of the light. Have it repaired, or use another."
                )
        self._full_power_w, self._ratio = full_w, ratio

    def to_meter(self, dials_db: Dials, *, detector_fibre: bool = False) -> None:
        """Send light to the meter; with `detector_fibre`, by way of the detector's own fibre.

        As after `block`, the meter has settled on return.
        """
        self._ramp(0.0)
        self._lead("ratio" if detector_fibre else "meter")
        self._move(dials_db)
        self._emit()
        self._set_shutters(True)
        self._clock.sleep(self._settling_s)

    def block(self) -> None:
        """No light and no bias."""
        self._ramp(0.0)
        self._shut()
        self._clock.sleep(self._settling_s)

    def expose(self, dials_db: Dials, bias_ua: float, *, fibre: str = "detector") -> None:
        """Send faint light to the biased detector, or to its fibre when that is "unplugged"."""
        check_bias(self._settings, bias_ua)
        if self._full_power_w is None:
            raise SafetyError("The light has not been measured, so the detector is not exposed.")
        self._check_power(self._full_power_w * 10 ** (-sum(dials_db) / 10) * DIAL_MARGIN, "dials")
        moving = list(dials_db) != self._dials
        if self._route != fibre or (moving and not self._shutters):
            self._ramp(0.0)
        elif moving:
            self._set_shutters(False)
        self._move(dials_db)
        if self._route == "meter" and self._settings.optics.layout != "tap":
            self._confirm_faint()
        self._lead(fibre)
        self._move(dials_db)  # again: without shutters, the filters darkened the changeover
        self._emit()
        if self._settings.optics.layout == "tap" and not self._bias_ua:
            self._confirm_faint()
            self._move(dials_db)
        self._set_shutters(True)
        self._ramp(bias_ua)

    def darken(self, bias_ua: float, *, fibre: str = "detector") -> None:
        """Bias the detector with the bench's light blocked.

        `fibre` may also be "unplugged", or "source" for light from elsewhere.
        """
        check_bias(self._settings, bias_ua)
        proven = self._shutters and self._full_power_w is not None
        if self._route != fibre or not (proven or list(self.darkest) == self._dials):
            self._ramp(0.0)
        self._shut()
        self._move(self.darkest)  # so that no single shutter stands between laser and detector
        self._lead(fibre)
        self._ramp(bias_ua)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Read the thermometer during every wait with bias. A WarmError leaves the bias at zero."""
        if self._thermometer is None:
            yield
            return
        try:
            with watched(self._watch, _THERMOMETER_EVERY_S):
                yield
        except WarmError:
            self.forget()  # it may have cut a move short
            self.block()
            raise

    def check_cold(self, temperature_k: float) -> float:
        limit_k = self._settings.limits.max_temperature_k
        if limit_k is not None and not temperature_k <= limit_k:
            found = f"at {temperature_k:.4g} K" if temperature_k < math.inf else "off the scale"
            raise WarmError(f"The stage is {found}, above limits.max_temperature_k = {limit_k:g}.")
        return temperature_k

    def start_afresh(self, between: Callable[[], None]) -> None:
        """Come to where a new guard would have made the bench safe, but leave the laser running."""
        if self._continuous:
            self._laser.set_continuous(False)
            self._continuous = False
        if self._settings.optics.layout == "manual":
            self._fibre = ""
        elif self._fibre != "detector":
            self._lead("detector")
        between()
        self.forget()
        self._full_power_w = None
        self._shut()
        self._unbias()

    def make_safe(self, *, emergency: bool = False) -> list[str]:
        """Laser off, shutters shut, bias at zero. Returns what could not be done.

        In an emergency nothing interrupts this, and nobody is waited for.
        """
        return [undone.text for undone in self.secure(emergency=emergency)]

    def secure(self, *, emergency: bool = False) -> list[Undone]:
        """As `make_safe`, with the instrument of each failure."""
        self.forget()
        laser_off = partial(self._laser.set_emitting, False)
        jobs: list[tuple[bool, str, str, Callable[[], object]]] = [
            (self._manual_laser, "laser", "switch the laser off", laser_off),
            *(
                (False, name, f"shut {name}", partial(self._set_shutter, index, False))
                for index, name in enumerate(self._names)
                if index in self._shutters
            ),
            (self._manual_bias, "bias", "ramp the bias to zero", self._unbias),
        ]
        failures = []
        for manual, name, what, job in sorted(jobs, key=lambda job: job[0]):  # people are slowest
            if manual and emergency:
                failures.append(Undone(f"{what} (it is worked by hand)", name, by_hand=True))
            elif error := _persist(job, 1 if manual else _TRIES_TO_MAKE_SAFE, emergency):
                failures.append(Undone(f"{what} ({error})", name, by_hand=manual))
        if self._bias_ua != 0 and not self._manual_bias:  # a jump is better than no zero at all
            _persist(partial(self._bias.set_output_on, False), 1, emergency)
        # A filter in motion may let more light by, so it moves only once the bias is down.
        for index in range(len(self._names)):
            if index not in self._shutters and self._bias_ua == 0:
                close = partial(self._set_dial, index, math.inf)
                if error := _persist(close, _TRIES_TO_MAKE_SAFE, emergency):
                    name = self._names[index]
                    failures.append(Undone(f"turn {name} to its maximum ({error})", name, False))
        return failures

    def hazards(self) -> dict[str, bool | None]:
        """Whether each hazard is present; None if only a person can tell. Changes nothing."""

        def biased() -> bool | None:
            bias_ua = self._bias.current_ua()
            return None if math.isnan(bias_ua) else bool(bias_ua) and self._bias.output_on()

        probes = {"the laser is on": self._laser.emitting, "the bias is on": biased}
        for index in self._shutters:
            probes[f"{self._names[index]}'s shutter is open"] = self._attenuators[
                index
            ].shutter_open
        found = {}
        for hazard, probe in probes.items():
            try:
                found[hazard] = probe()
            except Exception:
                found[f"there is no answer on whether {hazard}"] = True
        return found

    def _watch(self) -> None:
        if self._target_ua:  # nothing may hold up a ramp to zero
            self._require_cold()

    def _require_cold(self) -> None:
        if self._thermometer is not None:
            try:
                self.check_cold(self._thermometer.read_temperature_k())
            except TransientError:  # one glitch is not worth a long point
                self.check_cold(self._thermometer.read_temperature_k())

    def _check_power(self, meter_w: float, witness: str) -> None:
        power_w, limit_w = meter_w * self._ratio, self._settings.limits.max_biased_power_w
        if not power_w <= limit_w:
            raise SafetyError(
                f"By the {witness}, {power_w:.2g} W could reach the biased detector, above "
                f"limits.max_biased_power_w = {limit_w:g}. Use less light, or check the filters."
            )

    def _confirm_faint(self) -> None:
        """An attenuator can report a setting that its filter never reached."""
        self._set_shutters(True)
        self._clock.sleep(self._settling_s)
        stated_w = self._settings.optics.meter_floor_w
        full_scale_w, lit_w = find_range(self._meter, stated_w)
        dark_w = self._read_dark_w()
        # More than a zero can drift may be light, which must not be taken off.
        if abs(dark_w) > max(100 * stated_w, 0.05 * full_scale_w):
            raise SafetyError(
                f"With the light blocked the meter reads {dark_w:.2g} W. Check the shutters, and "
                "keep stray light off the meter. If its zero drifts so far, raise "
                "optics.meter_floor_w."
            )
        self._check_power(lit_w - dark_w - floor_w(stated_w, full_scale_w), "meter")

    def _zero(self) -> None:
        self._move(self.darkest)
        self._lead("meter")  # a head without its fibre sees the room
        self._meter.zero()

    def _read_settled_w(self) -> float:
        self._clock.sleep(self._settling_s)
        return self._meter.read_power_w()

    def _read_dark_w(self) -> float:
        """On the range that is held. The light stays blocked."""
        self._shut()
        try:
            return self._read_settled_w()
        except NotRecordedError:  # the replay of a run whose guard trusted the zero
            return 0.0

    def _lead(self, route: str) -> None:
        """Switch or replug, in the dark. The caller has brought the bias to zero."""
        if route == self._route:
            return
        optics = self._settings.optics
        fibre = "detector" if route == "meter" and optics.layout != "manual" else route
        self._route = ""
        if self._switch or fibre != self._fibre:
            self._shut()
        if self._switch:
            self._switch.set_port(optics.meter_port if route == "meter" else optics.port)
        if fibre != self._fibre:
            back = self._fibre == "ratio" and optics.layout != "manual"
            text = _FIBRE[fibre] + (" Put the meter's own fibre back on it." if back else "")
            self._fibre = ""
            self._operator.ask(Request(text, "fibre", fibre))
            self._fibre = fibre
        self._route = route

    def _shut(self) -> None:
        self._set_shutters(False)
        if not self._shutters:
            self._move(self.darkest)

    def _emit(self) -> None:
        if not self._emitting:
            self._laser.set_emitting(True)
            self._emitting = True

    def _move(self, dials_db: Dials) -> None:
        """Every increase of attenuation comes before any decrease."""
        for index in sorted(
            range(len(dials_db)), key=lambda i: (self._dials[i] or 0.0) - dials_db[i]
        ):
            self._set_dial(index, dials_db[index])

    def _spec(self, index: int) -> AttenuatorSpec:
        if index not in self._specs:
            self._specs[index] = self._attenuators[index].spec()
        return self._specs[index]

    def _set_dial(self, index: int, dial_db: float) -> None:
        """Infinity stands for its maximum."""
        spec = self._spec(index)
        most_db = spec.max_db - spec.min_db
        dial_db = most_db if dial_db == math.inf else dial_db
        if self._dials[index] != dial_db:
            self._dials[index] = None
            setting_db = spec.max_db if dial_db == most_db else spec.min_db + dial_db
            self._attenuators[index].set_attenuation_db(setting_db)
            self._dials[index] = dial_db

    def _set_shutters(self, shutter_open: bool) -> None:
        for index in self._shutters:
            self._set_shutter(index, shutter_open)

    def _set_shutter(self, index: int, shutter_open: bool) -> None:
        if self._open.pop(index, None) != shutter_open:
            self._attenuators[index].set_shutter_open(shutter_open)
        self._open[index] = shutter_open

    def _unbias(self) -> None:
        try:
            self._ramp(0.0)
        except Exception:
            if not self._commanded_ua:
                raise
            self._bias_ua = self._commanded_ua  # it will not say where it is, but it may obey
            self._ramp(0.0)
        if not self._manual_bias:
            self._bias.set_output_on(False)

    def _ramp(self, target_ua: float) -> None:
        if target_ua and target_ua != self._bias_ua:
            self._require_cold()
        start_ua, self._bias_ua, self._target_ua = self._bias_ua, None, target_ua
        if start_ua is None and not self._manual_bias:
            start_ua = self._bias.current_ua()
            # With the output off nothing jumps, and from an unknown level there is no ramp.
            if start_ua and (math.isnan(start_ua) or not self._bias.output_on()):
                start_ua = self._bias.set_current_ua(0.0)
        if start_ua != target_ua:
            if start_ua is None or self._manual_bias:
                self._bias.set_current_ua(target_ua)
            else:
                self._step(start_ua, target_ua)
        self._bias_ua = target_ua

    def _step(self, start_ua: float, target_ua: float) -> None:
        if not start_ua:
            self._bias.set_output_on(True)
        # 10 % below the limit, because the source rounds each step.
        step_ua = 0.9 * self._settings.limits.max_ramp_ua_per_s * _RAMP_TICK_S
        steps = math.ceil(abs(target_ua - start_ua) / max(step_ua, 0.1))
        tick_s = abs(target_ua - start_ua) / steps / step_ua * _RAMP_TICK_S
        for done in range(1, steps + 1):
            self._clock.sleep(max(tick_s, _RAMP_TICK_S))
            level_ua = round(start_ua + (target_ua - start_ua) * done / steps, 6)
            self._bias.set_current_ua(level_ua)
            self._commanded_ua = level_ua


def _may_have_shutter(attenuator: Attenuator) -> bool:
    try:
        return attenuator.spec().has_shutter
    except Exception:  # making safe must go on, and will name the fault
        return True


def _persist(job: Callable[[], object], tries: int, emergency: bool) -> str:
    """Try a job until it works. Returns its last error. In an emergency, Ctrl-C is no failure."""
    errors: list[BaseException] = []
    while len(errors) < 10 * tries and sum(isinstance(e, Exception) for e in errors) < tries:
        try:
            job()
        except BaseException as error:
            if not (emergency or isinstance(error, Exception)):
                raise
            errors.append(error)
        else:
            return ""
    return str(errors[-1]) or repr(errors[-1])
