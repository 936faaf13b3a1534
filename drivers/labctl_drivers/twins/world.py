"""The simulated bench: what is set, and where the light goes. Twins and emulators share it."""

import math
import threading
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl_drivers.clock import Clock, RealClock, VirtualClock
from labctl_drivers.roles import Request
from labctl_drivers.twins.cryostat import Cryostat
from labctl_drivers.twins.optics import Filter, Photodiode, insertion_loss_db, row_transmission
from labctl_drivers.twins.polarisation import overlap
from labctl_drivers.twins.simulation import USUAL_ATTENUATORS, Simulation

# The fractions of the attenuators' output that can reach the meter and the detector.
_ARMS = {"tap": (0.9893, 0.010705), "switch": (0.87, 0.8304), "manual": (1.0, 0.9695)}
_SWITCH_LEAK = 1e-6
_PORT_LOSS = 0.07  # each further port of the switch passes so much less
_RESET_BELOW_UA = 0.5
_DRIFT_PERIOD_S = 6 * 3600.0


def laser_power_for(meter_w: float, layout: str, rate_hz: float, attenuators: int) -> float:
    """The `laser_power_w` that shows `meter_w` with the attenuators at zero."""
    passed = math.pow(10, -sum(map(insertion_loss_db, range(attenuators))) / 10) * _ARMS[layout][0]
    return meter_w / passed * 10e6 / rate_hz


@dataclass
class Exposure:
    """The worst that the detector has met, for tests of the guard."""

    biased_power_w: float = 0.0
    bias_ua: float = 0.0
    bias_step_ua: float = 0.0
    ramp_ua_per_s: float = 0.0
    latches: int = 0
    biased_detectors: int = 0
    biased_temperature_k: float = 0.0
    biased_while_warm: bool = False
    """Above `simulation.warm_above_k`."""


class World:
    """Nothing here waits. Hold `lock` when several threads use one world.

    `sitting` gives fresh noise on the same hardware, for a run that is resumed.
    """

    def __init__(
        self,
        simulation: Simulation,
        layout: str = "tap",
        wavelength_nm: float = 1550.0,
        sitting: int = 0,
        attenuators: int = USUAL_ATTENUATORS,
    ) -> None:
        self.simulation, self.layout, self.wavelength_nm = simulation, layout, wavelength_nm
        self.clock: Clock = RealClock(simulation.speed) if simulation.speed else VirtualClock()
        self.lock = threading.RLock()
        self.random = np.random.default_rng([simulation.seed, sitting])
        self.exposure = Exposure()

        self.rate_hz = 10e6
        self.emitting = False
        self.continuous = False
        self.sync_connected = simulation.sync_connected
        self.port = self.meter_port = 1
        """Of the switch. The other port leads to the detector."""
        self.fixed_transmission = 1.0
        """Of a fixed attenuator in the detector's arm."""
        self.detector = 0
        """Of several, on the switch's ports from 2 on: the one that was last biased."""
        self.fibre = "detector"
        self.cabling = "normal"
        self.angles_deg: tuple[float, ...] = ()
        """Empty with no controller in the path: the fibre is then aligned by hand."""
        self.bias_ua = 0.0
        self._bias_set_at_s = -math.inf
        self._latched_at_s: float | None = None
        self._latches_due_s = sorted(simulation.latch_at_s)
        self.auto_reset_s: float | None = None
        """How long the bias source takes to clear a latch, if it does so by itself."""
        self._outage_s = (0.0, 0.0)
        self.cryostat, self._changed_at_s = Cryostat(simulation), 0.0

        self.filters = [
            Filter(index, simulation, self.clock, self.random, self._changed)
            for index in range(attenuators)
        ]
        self.meter = Photodiode(
            self._meter_power_w,
            self.random,
            simulation.meter_gain_error,
            simulation.meter_nonlinearity,
            simulation.meter_range_step,
            simulation.meter_noise_w,
        )
        self.monitor = Photodiode(lambda: 0.0102 * self._laser_power_w(), self.random, -0.017)

    def set_emitting(self, emitting: bool) -> None:
        self.emitting = emitting
        self._changed()

    def set_rate_hz(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self._changed()

    def set_port(self, port: int) -> None:
        self.port = port
        self._changed()

    def set_bias_ua(self, bias_ua: float) -> None:
        """The current that flows: zero with the source's output off."""
        with self.lock:
            self._changed()
            seen, now_s = self.exposure, self.clock.now_s()
            if step_ua := abs(abs(bias_ua) - self.bias_ua):
                seen.bias_step_ua = max(seen.bias_step_ua, step_ua)
                ramp = step_ua / max(now_s - self._bias_set_at_s, 1e-9)
                seen.ramp_ua_per_s, self._bias_set_at_s = max(seen.ramp_ua_per_s, ramp), now_s
            self.bias_ua = abs(bias_ua)
            self._changed()

    def set_biases_ua(self, biases_ua: list[float]) -> None:
        """One for each detector. Only the most strongly biased is simulated."""
        self._changed()
        seen, levels_ua = self.exposure, [abs(bias_ua) for bias_ua in biases_ua]
        seen.biased_detectors = max(seen.biased_detectors, sum(map(bool, levels_ua)))
        if any(levels_ua):
            self.detector = levels_ua.index(max(levels_ua))
        self.set_bias_ua(max(levels_ua))

    def wired(self, inputs: int) -> NDArray[np.bool_]:
        """Which of the tagger's inputs carry that detector. Each has an equal run of them."""
        each = max(self.simulation.tagger_inputs // len(self.simulation.detector_couplings), 1)
        alone = len(self.simulation.detector_couplings) == 1
        return np.asarray((np.arange(inputs) // each == self.detector) | alone)

    def ask(self, request: Request) -> None:
        """Be the operator: do at once what a person is asked to."""
        with self.lock:
            match request.action, request.value:
                case "emitting" | "continuous", bool(on):
                    setattr(self, request.action, on)
                case "rate", float(rate_hz) | int(rate_hz):
                    self.rate_hz = rate_hz
                case "bias", float(bias_ua) | int(bias_ua):
                    self.set_bias_ua(bias_ua)
                case "fibre" | "cabling", str(place):
                    setattr(self, request.action, place)
                case "wavelength", float(wavelength_nm):
                    self.wavelength_nm = wavelength_nm
                case "detector", str():
                    pass  # whichever is biased is the one on the bench
                case "angles", tuple(angles_deg):
                    self.angles_deg = angles_deg
                case _:
                    raise ValueError(f"The simulated operator cannot do {request}.")
            self._changed()

    def sync_rate_hz(self) -> float:
        running = self.fibre == "source" or (self.emitting and not self.continuous)
        return self.rate_hz if running and self.sync_connected else 0.0

    def detector_power_w(self) -> float:
        couplings = self.simulation.detector_couplings
        elsewhere = len(couplings) > 1 and self.port not in (self.meter_port, self.detector + 2)
        share = couplings[self.detector] * (_SWITCH_LEAK if elsewhere else 1.0)
        return share * self._detector_port_w() if self.fibre == "detector" else 0.0

    def photon_rate_hz(self) -> float:
        """Photons that reach the detector, discounted for their polarisation."""
        if self.fibre == "source":
            return self.simulation.source_mean * self.rate_hz
        photon_j = 6.62607015e-34 * 299_792_458 / (self.wavelength_nm * 1e-9)
        return self.detector_power_w() / photon_j * self.polarisation_match()

    def polarisation_match(self, ago_s: float = 0.0) -> float:
        """The detector's efficiency for the laser's light, over that in the best polarisation."""
        best = overlap(self.angles_deg) if self.angles_deg else 1.0
        best *= self.simulation.still_aligned(self.clock.now_s() - ago_s)
        loss_db = sum(f.polarisation_loss_db() for f in self.filters)
        return (best + (1 - best) / self.simulation.polarisation_ratio) * math.pow(
            10, -loss_db / 10
        )

    def live_fraction(self, duration_s: float) -> float:
        """How much of the time just past the detector was biased and not latched."""
        self._changed()
        if self.bias_ua < _RESET_BELOW_UA:
            return 0.0
        now_s = self.clock.now_s()
        from_s, to_s = self._outage_s if self._latched_at_s is None else (self._latched_at_s, now_s)
        return 1 - max(min(to_s - from_s, duration_s - (now_s - to_s)), 0.0) / duration_s

    def read_temperature_k(self) -> float:
        self._changed()
        return self.cryostat.temperature_k(self.clock.now_s())

    def _laser_power_w(self) -> float:
        if not self.emitting:
            return 0.0
        swing = self.simulation.laser_drift_per_hour * _DRIFT_PERIOD_S / 3600 / (2 * math.pi)
        drift = 1 + swing * math.sin(2 * math.pi * self.clock.now_s() / _DRIFT_PERIOD_S)
        duty = 1.7 if self.continuous else self.rate_hz / 10e6
        return self.simulation.laser_power_w * drift * duty

    def _arm_w(self, fraction: float, *, to_meter: bool) -> float:
        if self.layout == "switch" and (self.port == self.meter_port) != to_meter:
            fraction *= _SWITCH_LEAK
        return fraction * self._laser_power_w() * row_transmission(self.filters, self.simulation)

    def _detector_port_w(self) -> float:
        to_meter, to_detector = _ARMS[self.layout]
        ratio = self.simulation.detector_ratio
        fraction = to_meter * ratio if ratio else to_detector
        if len(self.simulation.detector_couplings) > 1:
            fraction *= (1 - _PORT_LOSS) ** max(self.port - 2, 0)
        return self._arm_w(fraction * self.fixed_transmission, to_meter=False)

    def _meter_power_w(self) -> float:
        if self.fibre == "ratio":
            power_w = self._detector_port_w()
        elif self.layout == "manual" and self.fibre != "meter":
            power_w = 0.0
        else:
            power_w = self._arm_w(_ARMS[self.layout][0], to_meter=True)
        return power_w * (1 - self.simulation.fresnel_loss)

    def _changed(self) -> None:
        with self.lock:  # the interlock's thread reads the thermometer and moves the bias
            self._take_stock()

    def _take_stock(self) -> None:
        """Keep the record of exposure, and latch or reset the detector."""
        seen, now_s = self.exposure, self.clock.now_s()
        due_s = [time_s for time_s in self._latches_due_s if time_s <= now_s]
        del self._latches_due_s[: len(due_s)]
        power_w = self.detector_power_w() if self.bias_ua else 0.0
        seen.biased_power_w = max(seen.biased_power_w, power_w)
        seen.bias_ua = max(seen.bias_ua, self.bias_ua)
        warmest_k, self._changed_at_s = self.cryostat.warmest_k(self._changed_at_s, now_s), now_s
        if self.bias_ua:
            seen.biased_temperature_k = max(seen.biased_temperature_k, warmest_k)
            seen.biased_while_warm |= warmest_k > self.simulation.warm_above_k
        switching_ua = self.simulation.switching_bias_ua * self.cryostat.switching_share(warmest_k)
        too_much = power_w > self.simulation.latching_power_w or self.bias_ua > switching_ua
        if self.bias_ua < _RESET_BELOW_UA:
            self._latched_at_s = None
        elif self._latched_at_s is None and (due_s or too_much):
            self._latched_at_s = min(due_s, default=now_s)
            seen.latches += 1
        if self._latched_at_s is not None and self.auto_reset_s is not None and not too_much:
            outage_s = (self._latched_at_s, self._latched_at_s + self.auto_reset_s)
            if outage_s[1] <= now_s:
                self._outage_s, self._latched_at_s = outage_s, None
