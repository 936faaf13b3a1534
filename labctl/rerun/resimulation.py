"""Twins built from what a run measured. Its `[simulation]`, if it has one, is never read."""

from typing import Any

import numpy as np

from labctl.analysis.fitting.fit import Fit
from labctl.analysis.windows import window_bins
from labctl.bench.settings import UNCHECKED, Settings
from labctl.campaign.settings import Overrides, build_settings, parse_overrides
from labctl.errors import InputError
from labctl.readouts.kinds import readout_of
from labctl.readouts.thresholds.stored_scan import heights_of
from labctl.rerun.twin_faults import measured_faults
from labctl.rerun.twin_settings import heights_between, on_twins
from labctl.runs.run import Run


def twins_of(run: Run, fit: Fit, overrides: Overrides = None) -> Settings:
    """The run's sweep, with the bench's faults and the fitted pixels, but no crosstalk or droop."""
    looks = [record for record in run.below("thresholds") if "window_starts" in record.data]
    if not looks:
        raise InputError(
            f"{run.path} was not measured by labctl, so no twins can be built from it."
        )
    first, dark = run.points[0].data, run.records["thresholds/dark"]
    inputs = run.instruments["tagger"]["spec"]["inputs"]
    thresholds_v = np.concatenate([look["thresholds_v"] for look in looks])
    settings = build_settings(UNCHECKED | run.settings)
    steps = fit.pixels if fit.has_pixels else len(thresholds_v)
    sections = on_twins(
        settings,
        bias_ua=first["bias_ua"],
        full_power_w=first["full_power_w"],
        ratio=first["detector_ratio"] / settings.optics.fixed_transmission,
        seed=int(run.points[0].histograms.sum()),  # the same for one run, and unlike its own
        pixel_efficiencies=fit.detector.efficiencies,
        dark_cps=dark["dark_cps"],
        pulse_heights_v=_heights_v(run, thresholds_v, steps),
        input_gains=[1],
        delays_ps=_delays_ps(looks[0].data),
        tagger_inputs=inputs,
        attenuator_curves_db=_curves_db(run),
        **measured_faults(run, fit) | readout_of(settings).twin(run),
    )
    sections["campaign"]["steps"] = ["sweep"]
    sections["polarisation"] = None  # the fit has the efficiency at the paddles' angles already
    sections["detector"]["bias_ua"] = first["bias_ua"]
    sections["thresholds"]["window_centres_ns"] = None
    firsts = [point.data for point in run.points if point.input_levels[0] == 1]
    durations_s = [data["duration_s"] for data in firsts]
    sections["sweep"] = {
        "mu": [data["mu_target"] for data in firsts],
        "seconds_per_point": durations_s if len(set(durations_s)) > 1 else durations_s[0],
    }
    if most_mu := run.settings["sweep"].get("max_mu"):  # it held for the checks too
        sections["checks"]["max_mu"] = min(most_mu, sections["checks"]["max_mu"] or most_mu)
    if "sweep.precision" in (overrides := parse_overrides(overrides)):
        sections["sweep"] = {}
    return build_settings(sections, overrides)


def _heights_v(run: Run, thresholds_v: Any, pixels: int) -> Any:
    heights_v = heights_between(thresholds_v, pixels)
    if fitted := heights_of(run.records.get("thresholds/scan")):
        seen_v = fitted.peaks.centres[: min(fitted.seen, pixels)]
        heights_v = np.append(seen_v, seen_v[-1] + fitted.steps_v[-1] * np.arange(1, pixels))
        return heights_v[:pixels]
    return heights_v


def _delays_ps(look: Any) -> list[float]:
    bins, width = len(look["time_ps"]), look["window_bins"]
    middles = [window_bins(bins, start, width)[width // 2] for start in look["window_starts"]]
    return [float(look["time_ps"][middle]) for middle in middles]


def _curves_db(run: Run) -> list[list[tuple[float, float]]]:
    lit = [record for record in run.records.values() if "losses_db" in record.data]
    curves = []
    for index in range(len(lit[0]["losses_db"])):
        dials_db, losses_db = np.array(
            [(r["dials_db"][index], r["losses_db"][index]) for r in lit]
        ).T
        # Neighbouring settings are pooled, or their noise would make the curve a saw.
        groups = [np.round(dials_db / 2) == group for group in np.unique(np.round(dials_db / 2))]
        curves.append([(dials_db[group].mean(), losses_db[group].mean()) for group in groups])
    return curves
