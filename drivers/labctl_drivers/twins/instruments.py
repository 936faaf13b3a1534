"""A twin for each role. They wait on the world's clock as the real instruments would."""

import math

import numpy as np
from numpy.typing import NDArray

from labctl_drivers.errors import InstrumentError, LimitError, OverRangeError, TransientError
from labctl_drivers.roles import (
    AttenuatorSpec,
    Histograms,
    Identity,
    Instrument,
    PolarisationSpec,
    State,
    TaggerSpec,
)
from labctl_drivers.twins.optics import Photodiode
from labctl_drivers.twins.signals import Signals
from labctl_drivers.twins.world import World


def open_twin(name: str, world: World) -> Instrument:
    """The twin for a section of the bench file, such as `attenuator2`."""
    kinds = {
        "laser": Laser,
        "attenuator": Attenuator,
        "meter": PowerMeter,
        "monitor": PowerMeter,
        "tagger": TimeTagger,
        "bias": BiasSource,
        "switch": Switch,
        "polarisation": PolarisationController,
        "thermometer": Thermometer,
    }
    return kinds[name.rstrip("0123456789")](name, world)


class Twin:
    def __init__(self, name: str, world: World) -> None:
        self._name, self._world = name, world

    def identity(self) -> Identity:
        return Identity(
            "labctl", f"simulated {self._name.rstrip('0123456789')}", f"SIM-{self._name}"
        )

    def state(self) -> State:
        return {}

    def problems(self) -> list[str]:
        return []

    def prepare(self, wavelength_nm: float) -> None:
        self._check("wavelength", wavelength_nm, 400, 2500, "nm")

    def _check(self, what: str, value: float, low: float, high: float, unit: str = "") -> None:
        if not low <= value <= high:
            raise LimitError(
                f"The simulated {self._name} takes a {what} from {low:g} to {high:g} {unit}, "
                f"not {value:g}."
            )


class Laser(Twin):
    def state(self) -> State:
        return {"emitting": self._world.emitting, "rate_hz": self._world.rate_hz}

    def set_rate_hz(self, rate_hz: float) -> float:
        self._check("rate", rate_hz, 25, 125e6, "Hz")
        self._world.set_rate_hz(rate_hz)
        return rate_hz

    def set_continuous(self, continuous: bool) -> None:
        self._world.continuous = continuous

    def set_emitting(self, emitting: bool) -> None:
        self._world.set_emitting(emitting)
        self._world.clock.sleep(0.05)

    def emitting(self) -> bool:
        return self._world.emitting


class Attenuator(Twin):
    def __init__(self, name: str, world: World) -> None:
        super().__init__(name, world)
        self._filter = world.filters[int(name[-1]) - 1]

    def state(self) -> State:
        return {"attenuation_db": self.attenuation_db(), "shutter_open": self.shutter_open()}

    def spec(self) -> AttenuatorSpec:
        return AttenuatorSpec(0.0, 60.0, 0.001, self._filter.has_shutter)

    def set_attenuation_db(self, attenuation_db: float) -> float:
        self._check("setting", attenuation_db, 0, 60, "dB")
        self._filter.move(round(attenuation_db, 3))
        while self._filter.moving():
            self._world.clock.sleep(0.01)
        return self._filter.dial_db

    def attenuation_db(self) -> float:
        return self._filter.dial_db

    def set_shutter_open(self, shutter_open: bool) -> None:
        if not self._filter.has_shutter:
            raise InstrumentError(f"The simulated {self._name} has no shutter.")
        self._filter.set_shutter(shutter_open)
        self._world.clock.sleep(0.02)

    def shutter_open(self) -> bool:
        return self._filter.shutter_open


class PowerMeter(Twin):
    RANGES_W = (5e-8, 5e-7, 5e-6, 5e-5, 5e-4, 5e-3)

    def __init__(self, name: str, world: World) -> None:
        super().__init__(name, world)
        self._head: Photodiode = getattr(world, name)
        self._range_w = self.RANGES_W[-1]

    def state(self) -> State:
        return {"range_w": self._range_w}

    def zero(self) -> None:
        self._world.clock.sleep(0.5)
        self._head.zero()

    def set_range_w(self, power_w: float) -> float:
        self._check("range", power_w, 0, math.inf, "W")
        self._range_w = next((w for w in self.RANGES_W if w >= power_w), self.RANGES_W[-1])
        return self._range_w

    def read_power_w(self) -> float:
        self._world.clock.sleep(0.1)
        reading_w = self._head.read_w(self._range_w)
        if math.isinf(reading_w):
            raise OverRangeError(
                f"The simulated {self._name} is over its {self._range_w:g} W range."
            )
        return reading_w


class TimeTagger(Twin):
    FINE_BIN_PS = 2
    MOST_FINE_BINS = 100_000
    """About the 213 ns of an ID900. In a longer period they lie round the peak."""
    fine_cabling = ""

    def __init__(self, name: str, world: World) -> None:
        super().__init__(name, world)
        self._signals = Signals(world)
        self._thresholds_v = np.full(world.simulation.tagger_inputs, 0.5)

    def state(self) -> State:
        return {f"threshold{i}_v": float(v) for i, v in enumerate(self._thresholds_v, 1)}

    def spec(self) -> TaggerSpec:
        return TaggerSpec(len(self._thresholds_v), 100, 16384, 2.0, self.fine_cabling)

    def set_threshold_v(self, input_number: int, threshold_v: float) -> float:
        self._check("input", input_number, 1, len(self._thresholds_v))
        self._check("threshold", threshold_v, 0, 2, "V")
        self._thresholds_v[input_number - 1] = applied_v = round(threshold_v * 4096) * 244e-6
        return applied_v

    def sync_rate_hz(self) -> float:
        self._world.clock.sleep(0.1)
        return self._world.sync_rate_hz()

    def count(self, duration_s: float) -> NDArray[np.int64]:
        self._wait(duration_s)
        return self._signals.count(duration_s, self._thresholds_v)

    def histogram(self, duration_s: float, bin_ps: int, period_ps: int) -> Histograms:
        edges_ps = self._edges_ps(bin_ps, math.ceil(period_ps / bin_ps))
        return self._against_sync(duration_s, self._thresholds_v, edges_ps)

    def fine_histogram(self, duration_s: float, period_ps: int) -> Histograms:
        whole = math.ceil(period_ps / self.FINE_BIN_PS)
        bins = min(whole, self.MOST_FINE_BINS)
        peak = round(self._world.simulation.delays_ps[0] % period_ps / self.FINE_BIN_PS)
        first = min(max(peak - bins // 2, 0), whole - bins)
        edges_ps = np.arange(first, first + bins + 1.0) * self.FINE_BIN_PS
        return self._against_sync(duration_s, self._thresholds_v[:1], edges_ps)

    def intervals(self, duration_s: float, bin_ps: int, bins: int) -> Histograms:
        edges_ps = self._edges_ps(bin_ps, bins)
        self._wait(duration_s)
        counts, clicks = self._signals.intervals(duration_s, self._thresholds_v[0], edges_ps)
        return Histograms(counts[None], bin_ps, duration_s, clicks)

    def _edges_ps(self, bin_ps: int, bins: int) -> NDArray[np.float64]:
        spec = self.spec()
        self._check("number of bins", bins, 1, spec.max_bins)
        if bin_ps <= 0 or bin_ps % spec.bin_ps:
            raise LimitError(f"The simulated tagger's bins are multiples of {spec.bin_ps} ps.")
        return np.arange(bins + 1.0) * bin_ps

    def _wait(self, duration_s: float) -> None:
        self._check("duration", duration_s, 1e-6, 1e6, "s")
        self._world.clock.sleep(duration_s)

    def _against_sync(
        self, duration_s: float, thresholds_v: NDArray[np.float64], edges_ps: NDArray[np.float64]
    ) -> Histograms:
        self._wait(duration_s)
        pulses = round(self._world.sync_rate_hz() * duration_s)
        if not pulses:
            raise TransientError("The simulated tagger has no sync. Check the sync cable.")
        counts = self._signals.histogram(duration_s, thresholds_v, edges_ps)
        return Histograms(counts, int(edges_ps[1] - edges_ps[0]), duration_s, pulses)


class BiasSource(Twin):
    _current_ua = 0.0
    _output_on = False

    def state(self) -> State:
        return {"current_ua": self._current_ua, "output_on": self._output_on}

    def set_current_ua(self, current_ua: float) -> float:
        self._check("current", current_ua, 0, 200, "µA")
        self._current_ua = round(current_ua, 2)
        self.set_output_on(self._output_on)
        return self._current_ua

    def current_ua(self) -> float:
        return self._current_ua

    def set_output_on(self, output_on: bool) -> None:
        self._output_on = output_on
        self._world.set_bias_ua(self._current_ua if output_on else 0.0)

    def output_on(self) -> bool:
        return self._output_on


class Thermometer(Twin):
    def read_temperature_k(self) -> float:
        self._world.clock.sleep(0.1)
        return round(self._world.read_temperature_k(), 3)


class Switch(Twin):
    def state(self) -> State:
        return {"port": self._world.port}

    def set_port(self, port: int) -> None:
        self._check("port", port, 1, 64)
        self._world.set_port(port)
        self._world.clock.sleep(0.05)

    def port(self) -> int:
        return self._world.port


class PolarisationController(Twin):
    def __init__(self, name: str, world: World) -> None:
        super().__init__(name, world)
        world.angles_deg = (0.0, 0.0, 0.0)

    def state(self) -> State:
        return {f"angle{i}_deg": angle for i, angle in enumerate(self._world.angles_deg, 1)}

    def spec(self) -> PolarisationSpec:
        return PolarisationSpec(paddles=3, max_angle_deg=170.0)

    def set_angles_deg(self, angles_deg: tuple[float, ...]) -> tuple[float, ...]:
        self._check("number of angles", len(angles_deg), 3, 3)
        for angle_deg in angles_deg:
            self._check("angle", angle_deg, 0, 170, "degrees")
        self._world.angles_deg = tuple(round(angle_deg * 8) / 8 for angle_deg in angles_deg)
        self._world.clock.sleep(0.5)
        return self._world.angles_deg

    def angles_deg(self) -> tuple[float, ...]:
        return self._world.angles_deg
