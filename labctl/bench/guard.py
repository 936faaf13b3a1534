"""The one place that decides whether light or bias may rise.

The bench is always in one of three states. `to_meter`: any light, with the bias at zero.
`expose`: light that is known to be within the limit, with bias. `darken`: no light, with bias.
Every state is reached by way of zero bias, unless proven shutters protect the move and no
stuck filter could make it too bright. Whenever there is bias, the interlock watches the stage.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from statistics import fmean

from labctl.bench.bias import Bias
from labctl.bench.interlock import Interlock, UnobeyedError
from labctl.bench.light_path import Dials, LightPath
from labctl.bench.metering import find_range, floor_w
from labctl.bench.settings import Settings
from labctl.bench.tape import NotRecordedError
from labctl.bench.undone import Undone
from labctl.errors import InputError, SafetyError
from labctl_drivers.clock import Clock
from labctl_drivers.roles import (
    Attenuator,
    AttenuatorSpec,
    BiasSource,
    Laser,
    Operator,
    PowerMeter,
    Switch,
)

DIAL_MARGIN = 10**0.15
"""The light may be this much brighter than the dials say."""
_SHUTTER_LEAK = 1e-3
_TRIES_TO_MAKE_SAFE = 3
# Readings with the light and without, if the first was over the limit. They have a quarter of its
# noise, and the bias is at zero meanwhile.
_SECOND_LOOK = 16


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
        interlock: Interlock,
    ) -> None:
        self._settings, self._laser, self._meter, self._clock = settings, laser, meter, clock
        self._names, self.zero = settings.attenuators, (0.0,) * len(attenuators)
        self._path = LightPath(settings, attenuators, switch, operator, clock)
        self._bias = Bias(bias, settings.limits.max_ramp_ua_per_s, clock, interlock)
        self.interlock = interlock
        interlock.cut_bias, interlock.block = self._bias.cut, self._block_after_a_trip
        self._manual_laser = laser.identity().manual
        self._full_power_w: float | None = None
        self.leaks: dict[str, float] = {}
        """The share of the light that each shutter let by in the last survey."""
        self._ratio = self._settling_s = 0.0
        self._continuous = self._zeroed = self._emitting = False

    def forget(self) -> None:
        """After a fault, trust nothing that was remembered about the instruments' state."""
        self._path.forget()
        self._emitting = False
        self._bias.level_ua = None

    @property
    def specs(self) -> list[AttenuatorSpec]:
        return [self._path.spec(index) for index in range(len(self._names))]

    @property
    def darkest(self) -> tuple[float, ...]:
        return self._path.darkest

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
        if self._path.switch:
            self._path.lead("detector")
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
        for index in self._path.shutters:
            self._path.open_shutters()
            self._path.set_shutter(index, False)
            shut_w[self._names[index]] = self._read_settled_w()
        dark_w = self._read_dark_w()
        if abs(dark_w) > _SHUTTER_LEAK / 2 * lit_w:  # an offset, or does every shutter leak?
            self._path.move(self.darkest)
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
        self._bias.ramp(0.0)
        self._path.lead("ratio" if detector_fibre else "meter")
        self._path.move(dials_db)
        self._emit()
        self._path.open_shutters()
        self._clock.sleep(self._settling_s)

    def block(self) -> None:
        """No light and no bias."""
        self._bias.ramp(0.0)
        self._path.shut()
        self._clock.sleep(self._settling_s)

    def expose(self, dials_db: Dials, bias_ua: float, *, fibre: str = "detector") -> None:
        """Send faint light to the biased detector, or to its fibre when that is "unplugged"."""
        check_bias(self._settings, bias_ua)
        if self._full_power_w is None:
            raise SafetyError("The light has not been measured, so the detector is not exposed.")
        self._check_power(self._by_the_dials_w(sum(dials_db)), "dials")
        path, tap = self._path, self._settings.optics.layout == "tap"
        moving = list(dials_db) != path.dials_db
        unshielded = moving and not path.shutters
        by_zero = path.route != fibre or unshielded or self._bias.level_ua is None
        # The meter is asked whenever it can be at no cost, and otherwise if there is doubt.
        at_hand = (by_zero or self._bias.level_ua == 0) if tap else path.route == "meter"
        in_doubt = not self._is_faint(self._by_the_dials_w(path.loss_if_stuck_db(dials_db)))
        if by_zero or in_doubt:
            self._bias.ramp(0.0)
        elif moving:
            path.shut()
        if at_hand or in_doubt:
            path.lead(fibre if tap else "meter")
            path.move(dials_db)
            self._confirm_faint(dials_db, routine=at_hand)
        path.lead(fibre)
        path.move(dials_db)  # perhaps again: without shutters, the filters darken a changeover
        self._emit()
        path.open_shutters()
        self._bias.ramp(bias_ua)

    def darken(self, bias_ua: float, *, fibre: str = "detector") -> None:
        """Bias the detector with the bench's light blocked.

        `fibre` may also be "unplugged", or "source" for light from elsewhere.
        """
        check_bias(self._settings, bias_ua)
        proven = self._path.shutters and self._full_power_w is not None
        if self._path.route != fibre or not (proven or list(self.darkest) == self._path.dials_db):
            self._bias.ramp(0.0)
        self._path.shut()
        self._path.move(self.darkest)  # so that no single shutter stands between laser and detector
        self._path.lead(fibre)
        self._bias.ramp(bias_ua)

    def start_afresh(self, between: Callable[[], None]) -> None:
        """Come to where a new guard would have made the bench safe, but leave the laser running."""
        if self._continuous:
            self._laser.set_continuous(False)
            self._continuous = False
        self._path.fibre_as_at_first()
        between()
        self.forget()
        self._full_power_w = None
        self._path.shut()
        self._bias.switch_off()

    def make_safe(self, *, emergency: bool = False) -> list[str]:
        """Laser off, shutters shut, bias at zero. Returns what could not be done.

        In an emergency nothing interrupts this, and nobody is waited for.
        """
        return [undone.text for undone in self.secure(emergency=emergency)]

    def secure(self, *, emergency: bool = False) -> list[Undone]:
        """As `make_safe`, with the instrument of each failure."""
        with self.interlock.unchecked():
            failures = self._secure(emergency)
        self.interlock.close()
        return failures

    def _secure(self, emergency: bool) -> list[Undone]:
        self.forget()
        path, bias = self._path, self._bias
        laser_off = partial(self._laser.set_emitting, False)
        jobs: list[tuple[bool, str, str, Callable[[], object]]] = [
            (self._manual_laser, "laser", "switch the laser off", laser_off),
            *(
                (False, name, f"shut {name}", partial(path.set_shutter, index, False, at_once=True))
                for index, name in enumerate(self._names)
                if index in path.shutters
            ),
            (bias.manual, "bias", "ramp the bias to zero", bias.switch_off),
        ]
        failures = []
        for manual, name, what, job in sorted(jobs, key=lambda job: job[0]):  # people are slowest
            if manual and emergency:
                failures.append(Undone(f"{what} (it is worked by hand)", name, by_hand=True))
            elif error := _persist(job, 1 if manual else _TRIES_TO_MAKE_SAFE, emergency):
                failures.append(Undone(f"{what} ({error})", name, by_hand=manual))
        if bias.level_ua != 0 and not bias.manual:  # a jump is better than no zero at all
            _persist(partial(bias.source.set_output_on, False), 1, emergency)
        # A filter in motion may let more light by, so it moves only once the bias is down.
        for index, name in enumerate(self._names):
            if index not in path.shutters and bias.level_ua == 0:
                close = partial(path.set_dial, index, math.inf)
                if error := _persist(close, _TRIES_TO_MAKE_SAFE, emergency):
                    what = f"turn {name} to its maximum ({error})"
                    failures.append(Undone(what, name, by_hand=False))
        return failures

    def hazards(self) -> dict[str, bool | None]:
        """Whether each hazard is present; None if only a person can tell. Changes nothing."""

        def biased() -> bool | None:
            source = self._bias.source
            bias_ua = source.current_ua()
            return None if math.isnan(bias_ua) else bool(bias_ua) and source.output_on()

        probes = {"the laser is on": self._laser.emitting, "the bias is on": biased}
        for index in self._path.shutters:
            attenuator = self._path.attenuators[index]
            probes[f"{self._names[index]}'s shutter is open"] = attenuator.shutter_open
        found = {}
        for hazard, probe in probes.items():
            try:
                found[hazard] = probe()
            except Exception:
                found[f"there is no answer on whether {hazard}"] = True
        return found

    def _block_after_a_trip(self) -> None:
        self.forget()  # it may have cut a move short
        try:
            with self.interlock.demanding("ramp the bias to zero"):
                self._bias.force_to_zero()
        except UnobeyedError:
            if self._path.shutters:  # a filter must not move under bias
                with suppress(Exception):  # the bias is the worse news
                    self._path.shut(at_once=True)
            raise
        with self.interlock.demanding("block the light"):
            self._path.shut(at_once=True)

    def _by_the_dials_w(self, loss_db: float) -> float:
        """The most that the meter should see behind this loss."""
        assert self._full_power_w
        return self._full_power_w * math.pow(10, -loss_db / 10) * DIAL_MARGIN

    def _is_faint(self, meter_w: float) -> bool:
        return meter_w * self._ratio <= self._settings.limits.max_biased_power_w

    def _check_power(self, meter_w: float, witness: str) -> None:
        if not self._is_faint(meter_w):
            raise SafetyError(
                f"By the {witness}, {meter_w * self._ratio:.2g} W could reach the biased detector, "
                f"above limits.max_biased_power_w = {self._settings.limits.max_biased_power_w:g}. "
                "Use less light, or check the filters."
            )

    def _confirm_faint(self, dials_db: Dials, *, routine: bool) -> None:
        """An attenuator can report a setting that its filter never reached."""
        try:
            seen_w = self._read_faint_w()
        except NotRecordedError:
            if routine:
                raise
            seen_w = 0.0  # the replay of a run whose guard had no doubt here
        # Light that is faint enough now may still tell of a filter that is short of its dial.
        excess = max(seen_w / self._by_the_dials_w(sum(dials_db)), 1.0)
        self._path.confirm(dials_db, shortfall_db=10 * math.log10(excess))

    def _read_faint_w(self) -> float:
        """Raises if the light is over the limit by more than the meter's floor."""
        self._emit()
        self._path.open_shutters()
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
        seen_w, least_w = lit_w - dark_w, floor_w(stated_w, full_scale_w)
        if not self._is_faint(seen_w - least_w):  # one noisy reading must not stop a run
            dark_w = fmean(self._meter.read_power_w() for _ in range(_SECOND_LOOK))
            self._path.open_shutters()
            self._clock.sleep(self._settling_s)
            seen_w = fmean(self._meter.read_power_w() for _ in range(_SECOND_LOOK)) - dark_w
            self._path.shut()
        self._check_power(seen_w - least_w, "meter")
        return seen_w

    def _zero(self) -> None:
        self._path.move(self.darkest)
        self._path.lead("meter")  # a head without its fibre sees the room
        self._meter.zero()

    def _read_settled_w(self) -> float:
        self._clock.sleep(self._settling_s)
        return self._meter.read_power_w()

    def _read_dark_w(self) -> float:
        """On the range that is held. The light stays blocked."""
        self._path.shut()
        try:
            return self._read_settled_w()
        except NotRecordedError:  # the replay of a run whose guard trusted the zero
            return 0.0

    def _emit(self) -> None:
        if not self._emitting:
            self._laser.set_emitting(True)
            self._emitting = True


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
