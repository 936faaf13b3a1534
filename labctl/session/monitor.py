"""A lit and biased bench that is read again and again, and goes on past what may pass."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar, cast

from labctl.bench.bench import Bench
from labctl.bench.guard import check_bias, check_light
from labctl.bench.interlock import TripError, UnknownTemperatureError, WarmError
from labctl.bench.metering import find_range, floor_w
from labctl.errors import InputError, LabctlError, MeasurementError, SafetyError
from labctl.limits import LIMITS
from labctl.results import Notice
from labctl.session import acquire, single_photons, stored
from labctl.session.light import Light, Setting
from labctl.session.session import LatchedError
from labctl_drivers.errors import LimitError, OverRangeError, TransientError
from labctl_drivers.roles import PowerMeter

if TYPE_CHECKING:
    from labctl.session.session import Session

T = TypeVar("T")
COUNTING_S = 0.25
_SYNC_EVERY_S = 2.0  # some taggers take a second over it
_LASTING_S = 3.0  # a fault that is back within this is not told again
_MU_STEP, _THRESHOLD_STEP = 10**0.1, 1.1
_SILENT = "The detector stopped counting: it has latched, or has no light and no dark counts."


@dataclass(frozen=True)
class Reading:
    """None stands for what could not be read."""

    time_s: float
    mu: float
    """By the dials, from one calibration."""
    bias_ua: float
    thresholds_v: tuple[float, ...]
    rates_cps: tuple[float, ...] | None
    meter_w: float | None
    """Also None in a layout whose meter cannot see the detector's light."""
    monitor_w: float | None
    sync_hz: float | None


class Monitor:
    """The caller makes the bench safe before and after."""

    def __init__(
        self, bench: Bench, mu: float, bias_ua: float, tell: Callable[[str], None]
    ) -> None:
        self.settings, self.tagger = bench.settings, bench.tagger
        self.mu, self.bias_ua, self.thresholds_v = mu, bias_ua, list[float]()
        """What is wanted. While `held`, there is neither light nor bias."""
        self.held = False
        self.chosen = "m"
        """What + and - change: "m", "b", or an input's number."""
        self.readings: deque[Reading] = deque(maxlen=LIMITS["points"])
        self.notices: dict[Notice, float] = {}
        """When each was last true, the latest last."""
        self._bench, self._guard, self._tell = bench, bench.guard, tell
        self._light: Light | None = None
        self._calibrated: Setting | None = None
        self._floor_v, self._ranges_w, self._applied_v = 0.0, dict[str, float](), list[float]()
        self._counted_ua = (mu and self.settings.detector.bias_ua) or float("inf")
        """The least bias at which the detector is known to count. Below, silence is no latch."""
        self._was_reset = False
        self._blind_tries = 0
        self._began_s = bench.clock.now_s()
        self._sync: tuple[float, float | None] = (-_SYNC_EVERY_S, None)
        # Those helpers need only `settings`, `tagger`, `darken` and `keep`.
        self._as_session = cast("Session", self)

    def darken(self, *, bias_ua: float) -> None:
        self._guard.darken(bias_ua)

    def keep(self, values: Mapping[str, object]) -> None:
        """Nothing is stored."""

    @property
    def time_s(self) -> float:
        return self._bench.clock.now_s() - self._began_s

    def start(self, thresholds_v: Sequence[float]) -> None:
        """All that needs zero bias comes first, so that bias and fibre are each moved once."""
        inputs = self.tagger.spec().inputs
        if thresholds_v:  # one that the tagger refuses is found before any light
            acquire.set_thresholds(self._as_session, thresholds_v[:inputs])
        if self.mu:
            # The meter confirms the filters now, while the light is still led to it.
            self._guard.expose(self._calibrate().dials_db, 0.0)
        self._guard.darken(0.0)  # out here, so that an operator's "no" ends it
        try:
            self._floor_v = single_photons.noise_floor(self._as_session)["floor_v"]
        except (MeasurementError, TransientError) as error:
            self._note("noise_unknown", f"{error} Without the noise's level no latch is noticed.")
        self._shine()
        if not thresholds_v:
            thresholds_v = [self._half_height_v()]
        spare = [thresholds_v[-1]] * inputs
        self.thresholds_v = [*thresholds_v, *spare][:inputs]
        self._set_thresholds()
        self._began_s = self._bench.clock.now_s()
        self.notices = dict.fromkeys(self.notices, 0.0)

    def read(self) -> None:
        while not self._without_a_trip(self._read):
            self._without_a_trip(partial(self._tried, "tagger", self._set_thresholds))
        self._blind_tries = 0

    def press(self, keys: str) -> None:
        """Each key is judged alone, but the bench moves once for all of them."""
        self._without_a_trip(partial(self._press, keys))

    def _without_a_trip(self, job: Callable[[], object]) -> bool:
        """Whether the job got to its end. A warm stage holds the bench; a blind one is retried."""
        try:
            job()
        except WarmError as warm:
            self._guard.interlock.clear()
            self._hold("warm", str(warm))
        except UnknownTemperatureError as unknown:
            self._guard.interlock.clear()
            self._blind_tries += 1
            if self._blind_tries > self.settings.campaign.retries:
                text = f"The thermometer failed {self._blind_tries} times running. {unknown}"
                raise MeasurementError(text) from unknown
            self._note("temperature_unknown", f"{unknown} The bias goes to zero and back.")
            self._without_a_trip(partial(self._move, by_zero=True))
        else:
            return True
        return False

    def _read(self) -> None:
        before_s = self.time_s
        counts = self._tried("tagger", lambda: self.tagger.count(COUNTING_S))
        if counts is None:  # a fault that comes at once must not make the loop spin
            self._bench.clock.sleep(max(before_s + COUNTING_S - self.time_s, 0))
        rates_cps = None if counts is None else tuple((counts / COUNTING_S).tolist())
        if self.time_s >= self._sync[0] + _SYNC_EVERY_S:
            self._sync = self.time_s, self._tried("sync", self.tagger.sync_rate_hz)
        meter_w = monitor_w = None
        if self._light and self.settings.optics.layout == "tap":
            meter_w = self._tried("meter", lambda: self._power_w("meter"))
        if self._light and self._bench.monitor:
            monitor_w = self._tried("monitor", lambda: self._power_w("monitor"))
        mu, bias_ua = (0.0, 0.0) if self.held else (self.mu, self.bias_ua)
        levels_v, sync_hz = tuple(self._applied_v), self._sync[1]
        self.readings.append(
            Reading(self.time_s, mu, bias_ua, levels_v, rates_cps, meter_w, monitor_w, sync_hz)
        )
        if bias_ua and meter_w is not None:
            self._watch_light(meter_w)
        if bias_ua and rates_cps and not self.held:
            self._watch_counts(rates_cps[0])

    def _press(self, keys: str) -> None:
        before, levels_v, again = (self.mu, self.bias_ua), list(self.thresholds_v), False
        for key in keys:
            inputs = [str(number) for number in range(1, len(self.thresholds_v) + 1)]
            if key in ("m", "b", *inputs):
                self.chosen = key
            elif key == "t":
                self.chosen = dict(pairwise(inputs)).get(self.chosen, "1")
            elif key == "r":
                again = True
            elif key in "+-":
                try:
                    self._step(1 if key == "+" else -1)
                except LabctlError as error:
                    self._note("refused", f"Refused. {error}")
        if levels_v != self.thresholds_v:
            try:
                self._set_thresholds()
            except (LimitError, TransientError) as error:
                self._note("refused", f"Refused. {error}")
                self.thresholds_v = levels_v
                self._tried("tagger", self._set_thresholds)
        if again or before != (self.mu, self.bias_ua):
            self._was_reset = False
            self._move(by_zero=again)

    def _step(self, sign: int) -> None:
        if self.chosen == "m":
            mu = float(f"{self.mu * _MU_STEP**sign:.12g}")
            if not self.mu and sign > 0:
                mu = single_photons.faint_mu(self.settings, None)
            check_light(self.settings, mu)
            if mu and self._light and self._calibrated:
                self._light.shares_db(mu)
                if sign > 0 and mu > (most := self._light.most_mu()):
                    raise InputError(f"The limit on light and the dials allow up to μ = {most:g}.")
            self.mu = mu
        elif self.chosen == "b":
            step_ua = max(float(f"{(self.settings.limits.max_bias_ua or 0) / 100:.1g}"), 0.01)
            bias_ua = round(self.bias_ua + sign * step_ua, 6)
            bias_ua = max(bias_ua, 0.0) if self.bias_ua else bias_ua  # the last step is shorter
            check_bias(self.settings, bias_ua)
            self.bias_ua = bias_ua
        else:
            index, most_v = int(self.chosen) - 1, self.tagger.spec().max_threshold_v
            was_v = self.thresholds_v[index]
            level_v = round(was_v + sign * max(was_v * abs(_THRESHOLD_STEP**sign - 1), 0.001), 4)
            if not 0 <= level_v <= most_v:
                raise InputError(f"The tagger's thresholds are from 0 to {most_v:g} V.")
            self.thresholds_v[index] = level_v

    def _calibrate(self) -> Setting:
        self._calibrated = None
        self._light = light = self._light or Light(self._bench, stored.choose(self._bench))
        light.start()
        if self.settings.calibration.mode == "stored":
            light.use_curves()
        self._calibrated = light.find(self.mu)
        light.photometer.hand_over()
        return self._calibrated

    def _shine(self) -> None:
        """Other μ than the first are not measured: that would take the bias to zero each time."""
        if not self.mu:
            self._guard.darken(self.bias_ua)
        else:
            calibrated = self._calibrated or self._calibrate()
            assert self._light
            same = abs(self.mu / calibrated.mu_target - 1) < 1e-9
            setting = calibrated if same else self._light.near(self.mu)
            self._guard.expose(setting.dials_db, self.bias_ua)
        self.held, self._ranges_w = False, {}

    def _move(self, *, by_zero: bool) -> None:
        try:
            if by_zero:
                self._guard.block()
                self._bench.clock.sleep(self.settings.campaign.retry_wait_s)
            self._shine()
        except TripError:
            raise
        except (InputError, SafetyError, LimitError, TransientError) as error:
            self._guard.forget()
            self._hold("refused", str(error))

    def _hold(self, code: str, text: str) -> None:
        self._note(code, f"{text} Light and bias go off.")  # first: a person may have to do that
        self._guard.block()
        self.held = True

    def _half_height_v(self) -> float:
        floor_v = self._floor_v or self.tagger.spec().max_threshold_v / 2
        mu = self.mu or single_photons.faint_mu(self.settings, None)
        found_v = self._tried(
            "tagger", lambda: single_photons.follow_pulses(self._as_session, floor_v, mu)
        )
        return found_v or floor_v

    def _set_thresholds(self) -> None:
        self._applied_v = acquire.set_thresholds(self._as_session, self.thresholds_v)

    def _power_w(self, name: str) -> float:
        meter: PowerMeter = getattr(self._bench, name)
        if name in self._ranges_w:
            with suppress(OverRangeError):
                return meter.read_power_w()
        self._ranges_w[name], power_w = find_range(meter)
        return power_w

    def _watch_light(self, meter_w: float) -> None:
        """A connector that has been cleaned passes more than the guard measured at the start."""
        assert self._light
        unsure_w = floor_w(self.settings.optics.meter_floor_w, self._ranges_w["meter"])
        power_w = (meter_w - unsure_w) * self._light.ratio
        if power_w > self.settings.limits.max_biased_power_w:
            self._calibrated = None
            text = f"By the meter, {power_w:.2g} W reached the detector, above its limit."
            self._hold("too_bright", text)

    def _watch_counts(self, rate_cps: float) -> None:
        if not self._floor_v:
            return
        in_noise = self.thresholds_v[0] < self._floor_v
        if rate_cps >= single_photons.SURE_CPS and not in_noise:
            self._counted_ua, self._was_reset = min(self._counted_ua, self.bias_ua), False
        elif rate_cps and not in_noise:
            return
        elif self.bias_ua < self._counted_ua:
            if not rate_cps:
                text = "Input 1 has no counts. Check its threshold and cable, and the bias."
                self._note("no_counts", f"{text} If it has latched, r resets it.")
        elif self._tried("tagger", self._is_silent):
            # The wire heats while a latch lasts. A person is not sent to and fro for a retry.
            if self._was_reset or self._bench.identities["bias"].manual:
                self._hold("latched", _SILENT)
            else:
                self._was_reset = True
                self._note("latched", f"{_SILENT} The bias goes to zero and back.")
                self._move(by_zero=True)

    def _is_silent(self) -> bool:
        """Just above the noise, since the threshold may only be too high."""
        try:
            acquire.confirm_alive(self._as_session, self._floor_v)
        except LatchedError:
            return True
        finally:
            self._set_thresholds()
        return False

    def _tried(self, what: str, call: Callable[[], T]) -> T | None:
        try:
            return call()
        except TransientError as error:
            self._note(f"{what}_unread", str(error))
            return None

    def _note(self, code: str, text: str) -> None:
        before_s = self.notices.pop(notice := Notice(code, text), None)
        self.notices[notice] = self.time_s
        if before_s is None or self.time_s > before_s + _LASTING_S:
            self._tell(text)
