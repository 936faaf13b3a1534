"""The faults that a run found in its bench, as keys of `[simulation]`."""

import math
from typing import Any

import numpy as np

from labctl.analysis.fitting.fit import Fit
from labctl.analysis.fitting.health import corrected, size
from labctl.effects.acquisition import pooled
from labctl.effects.effect import FAULT_SIGMAS
from labctl.readouts.thresholds.analysis import classify
from labctl.readouts.thresholds.stored_scan import heights_of
from labctl.runs.run import Run
from labctl_drivers.twins.optics import insertion_loss_db

_WIDE_BINS = 3


def measured_faults(run: Run, fit: Fit) -> dict[str, Any]:
    """A twin has no fault of the other sign, such as an efficiency that drifts upwards."""
    data, health = run.points[len(run.points) // 2].data, fit.health
    loss_db = float(data["losses_db"].sum())
    inserted_db = sum(map(insertion_loss_db, range(len(data["losses_db"]))))
    clocks_s = [r.data.get("clock_s", 0.0) for r in (*run.below("sweep"), *run.below("checks"))]
    sweep_s = max(np.ptp([clock_s for clock_s in clocks_s if clock_s] or [0]), data["duration_s"])
    # A twin has one kind of afterpulse, so it gets the larger of what may be one.
    echo = max(("afterpulses", "either"), key=lambda cause: size(health, "late_light", cause))
    keys = {
        "light_between_pulses": -math.expm1(-size(health, "light_between_pulses")),
        "pulse_energy_noise": math.sqrt(max(size(health, "pulse_energy"), 0)),
        "polarisation_drift_per_hour": -size(health, "drift") * 3600 / sweep_s,
        "attenuator_leak": size(health, "leak")
        / data["mu"]
        * 10 ** (-(loss_db + inserted_db) / 10),
        "tagger_dead_time_ns": size(health, "dead_time"),
        "satellite_pulse": size(health, "late_light", "light"),
        "satellite_delay_ns": size(health, "late_light", "light_delay_ns"),
        "afterpulsing": size(health, "late_light", echo),
        "afterpulse_delay_ns": size(health, "late_light", f"{echo}_delay_ns"),
    }
    keys |= _of_heights(run, len(run.points[0].input_levels)) | _of_peak(run)
    keys = {key: float(value) for key, value in keys.items() if value > 0}
    if corrected(health, "meter_ranges"):  # the readings behind one μ span a range for each 10 dB
        keys["meter_range_step"] = -math.log(data["meter_factor"]) / (loss_db / 10)
    if corrected(health, "attenuator_interaction"):
        keys["attenuator_interaction_db"] = data["interaction_db"] / (len(data["losses_db"]) - 1)
    return keys


def _of_heights(run: Run, count: int) -> dict[str, float]:
    if not (heights := heights_of(scan := run.records.get("thresholds/scan"))) or not scan:
        return {}
    (low, low_sigma), step_v = heights.low_part, heights.steps_v[0]
    sunk_v = heights.sinking_v(step_v) if scan["sinking_v"].any() else 0.0
    period_ns = 1e9 / run.settings["optics"]["rate_hz"]
    return {
        "pulse_noise_v": heights.steps_v[:count].min() / heights.sigmas_apart[:count].min(),
        "low_pulses": low if low > FAULT_SIGMAS * low_sigma else 0.0,
        "ac_coupling_area_ns": sunk_v / step_v * period_ns,
    }


def _of_peak(run: Run) -> dict[str, float]:
    points = classify(run).points
    (counts, width), bin_ns = pooled(points, 1), 1e9 * points[0].tags.bin_s
    bins = np.count_nonzero(counts > counts.max() / 2)
    keys: dict[str, float] = {"laser_pulse_fwhm_ps": 1e3 * bin_ns * bins * (bins > _WIDE_BINS)}
    inside = counts[:width].sum()
    whole = sum(point.at_least[0] for point in points if point.counts_single_clicks)
    if (outside := 1 - inside / whole) > 1e-4:
        # A tail as long as the way to the window's end leaves 1/e of itself outside.
        keys["window_tail"] = math.e * outside
        keys["window_tail_ns"] = (width - int(counts[:width].argmax())) * bin_ns
    return keys
