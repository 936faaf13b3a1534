"""Power readings fit to calibrate with: ranged, averaged, corrected, and freed of laser drift."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean, stdev, variance
from typing import Any

import numpy as np

from labctl.analysis.calibration.linearity import Linearity
from labctl.bench.bench import Bench
from labctl.bench.light_path import Dials
from labctl.bench.metering import find_range
from labctl.errors import MeasurementError

METER_AXES = {
    "meter_readings_w": ("reading", "repeat"),
    "meter_dials_db": ("reading", "attenuator"),
}
CLEAR_OF_FLOOR = 100
"""Calibrations are planned to read at least this many times the meter's floor."""
_QUIET, _MOST_TIMES = 5e-4, 12


@dataclass(frozen=True)
class Reading:
    power_w: float
    """Corrected, and scaled to the laser's power when it was started."""
    noise: float
    """Relative standard error."""
    shown_w: float
    """As the meter showed it, less the dark reading."""
    range_w: float
    dark_noise: float = 0.0
    """Relative error of the dark reading, which all readings on this range share."""


class Photometer:
    def __init__(self, bench: Bench, linearity: Linearity | None = None) -> None:
        self._bench, self._settings, self.linearity = bench, bench.settings, linearity
        self._darks_w: dict[float, tuple[float, int]] = {}
        self._variances_w2: dict[float, tuple[float, ...]] = defaultdict(tuple)
        self._monitor_start_w = 1.0
        self._rows: list[tuple[list[float], Dials, float, float, float]] = []

    def start(self, ratio: float, *, continuous: bool = False) -> None:
        """Start the laser, zero the meters, and let the guard survey the light."""
        guard, monitor = self._bench.guard, self._bench.monitor
        # The monitor is ahead of the shutters, so it is dark only while the laser is off.
        guard.start_laser(continuous=continuous, while_off=monitor.zero if monitor else None)
        guard.survey(ratio)
        self._darks_w.clear()
        if monitor:
            self._monitor_start_w = find_range(monitor)[1]
            if self._monitor_start_w < CLEAR_OF_FLOOR * self._settings.optics.meter_floor_w:
                raise MeasurementError("The monitor meter sees no light. Check its fibre.")

    def laser_level(self) -> float:
        """The laser's power over that at its start, if there is a monitor to tell."""
        if not (monitor := self._bench.monitor):
            return 1.0
        readings = self._settings.calibration.readings
        return fmean(monitor.read_power_w() for _ in range(readings)) / self._monitor_start_w

    def read(
        self,
        moved_db: Mapping[int, float],
        guess_w: float = math.inf,
        *,
        range_w: float | None = None,
        detector_fibre: bool = False,
    ) -> Reading:
        """Measure with these attenuators set and the rest at zero, on `range_w` or the best."""
        guard, meter = self._bench.guard, self._bench.meter
        corrections = self._settings.corrections
        dials_db = [float(moved_db.get(index, 0.0)) for index in range(len(guard.zero))]
        guard.to_meter(dials_db, detector_fibre=detector_fibre)
        range_w = meter.set_range_w(0.9 * range_w) if range_w else find_range(meter, guess_w)[0]
        times = self._times(range_w, guess_w)
        if corrections.dark_on_each_range and self._darks_w.get(range_w, (0, 0))[1] < times / 2:
            guard.block()
            darks_w = self._readings_w(times)
            self._darks_w[range_w] = fmean(darks_w), times
            self._variances_w2[range_w] += (times * variance(darks_w),)
            guard.to_meter(dials_db, detector_fibre=detector_fibre)
        readings_w, level = self._readings_w(times), self.laser_level()
        dark_w, dark_times = self._darks_w.get(range_w, (0.0, 1))
        self._rows.append((readings_w, dials_db, range_w, dark_w, level))
        shown_w = fmean(readings_w) - dark_w
        if shown_w < 10 * self._settings.optics.meter_floor_w:
            raise MeasurementError(
                f"The meter is out of range: at {dials_db} dB it reads {shown_w:.2g} W, too "
                f"close to optics.meter_floor_w = {self._settings.optics.meter_floor_w:g}. Check "
                "the laser and the fibres."
            )
        power_w = shown_w * corrections.certificate_factor / (1 - corrections.fresnel_loss) / level
        if self.linearity:
            power_w *= self.linearity.factor((shown_w, range_w), corrections.certificate_power_w)
        # A few readings say little of their noise. All the dark ones so far say more.
        floor_w = math.sqrt(fmean(self._variances_w2[range_w] or [0.0]))
        scale_w = math.sqrt(len(readings_w)) * shown_w
        noise = max(stdev(readings_w), floor_w / math.sqrt(times)) / scale_w
        return Reading(power_w, noise, shown_w, range_w, floor_w / math.sqrt(dark_times) / scale_w)

    @property
    def noise_w(self) -> float:
        """Of one reading in the dark, on the quietest range so far."""
        return math.sqrt(min(map(fmean, filter(None, self._variances_w2.values())), default=0.0))

    def _times(self, range_w: float, guess_w: float) -> int:
        """A noisy meter is read for longer."""
        readings, power_w = self._settings.calibration.readings, min(guess_w, 0.7 * range_w)
        wanted = (self.noise_w / power_w / _QUIET) ** 2 / readings
        return min(math.ceil(wanted), _MOST_TIMES) if wanted and self._settings.checks.meter else 1

    def hand_over(self) -> dict[str, Any]:
        """The readings since the last call, as arrays. Dark readings are then taken afresh."""
        rows, self._rows = self._rows, []
        self._darks_w.clear()
        names = (
            "meter_readings_w",
            "meter_dials_db",
            "meter_range_w",
            "meter_dark_w",
            "laser_level",
        )
        columns = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
        return dict(zip(names, columns, strict=False))

    def _readings_w(self, times: int) -> list[float]:
        """Each is the mean of `times` of the meter's."""
        readings, read = self._settings.calibration.readings, self._bench.meter.read_power_w
        return [fmean(read() for _ in range(times)) for _ in range(readings)]
