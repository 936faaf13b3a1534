"""The statistics of unknown light, from a run's records."""

import json
import math
from dataclasses import replace

import numpy as np

from labctl.analysis.detector import Detector, checked_efficiencies
from labctl.analysis.fitting.fit import fit_counts
from labctl.analysis.statistics.reconstruction import reconstruct_counts
from labctl.analysis.statistics.reconstruction_result import Reconstruction
from labctl.effects import late_light, light_between_pulses
from labctl.effects.table import readout_evidence
from labctl.errors import InputError
from labctl.inference.counts import Counts
from labctl.inference.model import padded_levels, predict
from labctl.measurements.findings import Findings
from labctl.measurements.sweep.analysis import counts_of
from labctl.readouts.thresholds.analysis import classify_light
from labctl.results import Notice, plain
from labctl.runs.run import Run

_COPIED_REPLICAS = 200
# Of the relative variance of the pulse energy, which one light cannot tell from a loss.
_ENERGY_DOUBT = 0.005
# So many empty pulses give the efficiency of bright light to a few percent.
_FEWEST_EMPTY = 100


def dump_detector(detector: Detector) -> str:
    """The form in which a run keeps the detector that `source.detector` names."""
    return json.dumps(plain(detector.thinned(_COPIED_REPLICAS)))


def load_detector(text: str) -> Detector:
    try:
        stored = json.loads(text)
        return Detector(
            checked_efficiencies(stored["efficiencies"]),
            float(stored["dark_probability"]),
            float(stored["crosstalk"]),
            np.array(stored["replica_efficiencies"], float),
            np.array(stored["replica_crosstalk"], float),
            stored["name"],
            tuple(Notice(**notice) for notice in stored["warnings"]),
            top_class=stored.get("top_class"),
        )
    except (ValueError, TypeError, KeyError):
        raise InputError(
            "source.detector_copy is labctl's to fill. Name the file in source.detector."
        ) from None


def named_detector(run: Run) -> str | None:
    """The copy of the detector file that the campaign named, if it named one."""
    return dict(run.settings.get("source", {})).get("detector_copy")


def detector_of(run: Run) -> Detector:
    """The one that the campaign named, or else the fit of its sweep."""
    if not (copy := named_detector(run)):
        return fit_counts(counts_of(run)).detector
    detector = load_detector(copy)
    return replace(detector, warnings=(*detector.warnings, *_changes(run, detector)))


def source_counts(run: Run) -> Counts:
    """The unknown source's clicks: a sample for each pass."""
    name, dark = run.settings["source"]["name"], run.records.get("thresholds/dark")
    records = sorted(run.below("source"), key=lambda record: record.key)
    acquired = classify_light(run, records, name)
    return Counts(
        acquired.samples,
        pixels=run.settings["detector"]["pixels"],
        dark_probability=dark["dark_probability"] if dark else 0.0,
        name=run.name,
        model=run.settings["detector"].get("model", "pixels"),
        warnings=run.warnings,
        evidence=readout_evidence(acquired),
    )


def of_run(run: Run, _: Findings) -> Reconstruction:
    detector = detector_of(run)
    if not named_detector(run):  # the run's own fit gives these warnings
        detector = replace(detector, warnings=())
    return reconstruct_counts(source_counts(run), detector)


def _changes(run: Run, detector: Detector) -> list[Notice]:
    """The look at the windows used light of known μ, so it tests the file's total efficiency."""
    record, dark = (run.records.get(f"thresholds/{name}") for name in ("windows1", "dark"))
    if not (record and dark):
        return []
    acquired = classify_light(run, [record], "the look at the windows")
    (look,) = acquired.points
    budget, empty = look.budget, look.pulses - look.at_least[0]
    if not (look.mu and budget and empty >= _FEWEST_EMPTY):
        return []
    then = float(detector.efficiencies.sum())

    # A tag that is lost makes its pulse look empty, and in bright light few are.
    misreadings = [n for n in readout_evidence(acquired).nuisances if n.passing is not None]
    values, sigmas = np.array([(n.value, n.sigma) for n in misreadings]).T
    parameters = np.array([*detector.efficiencies, detector.crosstalk, detector.dark_probability])
    light = np.array([look.mu]), padded_levels([look.levels[:1]])
    moves = look.pulses * predict(detector.model, parameters, *light, misreadings, values).slopes
    empty -= moves[0, :, 0] @ (values / sigmas)
    if empty < _FEWEST_EMPTY:
        return []
    doubt = math.hypot(empty**-0.5, *moves[0, :, 0] / empty)
    exposure = -math.log(empty / look.pulses)

    outside = [light_between_pulses.estimate(acquired), late_light.estimate(acquired)]
    now = exposure / look.mu * math.exp(-sum(each.log_mu for each in outside))
    relative = budget.scatter, doubt / exposure, _ENERGY_DOUBT * exposure / 2
    sigma = math.hypot(
        float(detector.replica_efficiencies.sum(axis=-1).std()) or now * budget.common,
        now * math.hypot(*relative, *(each.common for each in outside)),
    )
    if abs(now - then) <= 3 * sigma:
        return []
    text = (
        f"Its file gives a total efficiency of {then:.1%}, but this run saw {now:.1%}. The bias, "
        "the polarisation or the detector is not the same: characterise it again."
    )
    return [Notice("detector_changed", text)]
