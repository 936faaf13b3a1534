"""Plan the sweep that reaches a precision soonest."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from statistics import fmean

import numpy as np
import tomli_w

from labctl.analysis.detector import Detector
from labctl.analysis.fitting.fit import Fit, fit_counts
from labctl.analysis.fitting.health import corrected
from labctl.analysis.given_detector import check_same_model, given_detector
from labctl.analysis.planning.plan import plan_sweep
from labctl.analysis.planning.plan_errors import Conditions, check_thresholds, rounded
from labctl.analysis.planning.plan_next import faults_of
from labctl.analysis.planning.plan_result import Plan
from labctl.api.sources import is_run, load_counts
from labctl.campaign.settings import FORMAT_VERSION
from labctl.detector import LossModel
from labctl.disk import StrPath, write_text
from labctl.effects.sound_bench import sound_bench
from labctl.errors import InputError
from labctl.files.detector_file import read_detector
from labctl.inference.data import PAPER_MU_SCATTER
from labctl.measurements.sweep.procedure import with_closing
from labctl.results import Notice
from labctl.runs.run import Run
from labctl.session.readout import level_groups

_MOST_PIXELS, _MOST_PASSES = 128, 32


def plan(
    detector: Sequence[float] | Detector | StrPath | Run,
    *,
    model: str | None = None,
    precision: float = 0.01,
    max_mu: float = 5.0,
    mu_scatter: float | None = None,
    rate_hz: float = 10e6,
    setup_s: float = 6.5,
    time_limit_s: float = 86_400.0,
    thresholds: int | None = None,
    inputs: int | None = None,
    out: StrPath | None = None,
) -> Plan:
    """Choose the values of μ and the pulses that reach a precision in the fewest pulses.

    If it cannot be reached, `reachable` is False, a warning says why, and the points are those
    that reach what can be.

    Args:
        detector: Rough pixel efficiencies, a detector file, a fit's `detector`, or a run. Only a
            run brings its bench's faults, and the defaults for scatter, thresholds and inputs.
        model: `loss` if `detector` is the one efficiency of a detector with no pixels.
        precision: The largest relative standard error that any share may have, its systematic
            part included. With the loss model, it is the statistical error of the efficiency.
        max_mu: The largest mean photon number that the detector may be given.
        mu_scatter: The relative error of μ that is new at each point. Without one: the 0.208 % of
            Stasi et al.
        rate_hz: The laser's repetition rate.
        setup_s: The time that each point costs besides counting.
        time_limit_s: The longest that the sweep may take, setting up and checks included.
        thresholds: How many click numbers are told apart. Without it: one for each pixel; with
            no pixels, those of the fit, or 4.
        inputs: The tagger's inputs, if there are fewer than thresholds.
        out: A campaign file to write. It must not exist.
    """
    if out is not None and Path(out).exists():
        raise InputError(
            f"{out} exists already, and labctl will not replace it. Choose a new name."
        )
    if isinstance(detector, Run) or (isinstance(detector, str | PathLike) and is_run(detector)):
        counts = load_counts(detector)
        fit = fit_counts(counts, model=model, max_photons=1, replicas=0)
        known, faults, dimmer = fit.detector, faults_of(counts, fit), _dimmer(fit, max_mu)
        scatter = rounded(fmean(sample.mu_scatter for sample in fit.samples), 3)
        most = levels = max(sample.levels[-1] for sample in fit.samples)
        inputs = max(len(s.levels) - 1 for s in fit.samples) if inputs is None else inputs
    else:
        known, faults, scatter = _detector(detector, model), None, PAPER_MU_SCATTER
        dimmer = []
        levels, most = known.model.most_clicks, _MOST_PIXELS if known.top_class else known.pixels
    check_same_model(known, model)
    scatter = scatter if mu_scatter is None else mu_scatter
    thresholds = levels if thresholds is None else thresholds
    inputs = thresholds if inputs is None else inputs
    _check_range("The precision, a fraction (0.01 is 1 %),", precision, 1e-9, 0.5)
    _check_range("The largest μ", max_mu, 0.001, 1e6)
    _check_range("The scatter of μ, a fraction (0.002 is 0.2 %),", scatter, 0, 0.1)
    _check_range("The repetition rate in Hz", rate_hz, 1e3, 2e8)
    _check_range("The time to set up a point, in seconds,", setup_s, 0, 3600)
    _check_range("The time limit in seconds", time_limit_s, 1, 1e6)
    _check_range("The number of pixels for a plan", known.pixels, 1, _MOST_PIXELS)
    _check_range("The total efficiency", float(known.efficiencies.sum()), 1e-6, 1 + 1e-9)
    _check_range("The number of thresholds", thresholds, 1, most)
    _check_range("The number of inputs", inputs, -(-thresholds // _MOST_PASSES), 1024)
    check_thresholds(thresholds, known.pixels)

    passes = tuple(level_groups(thresholds, inputs))
    how = Conditions(
        float(max_mu), scatter, rate_hz, setup_s, time_limit_s, passes, known.model.name
    )
    parameters = np.array([*known.efficiencies, known.crosstalk, known.dark_probability])
    result = plan_sweep(parameters, precision, with_closing(how), faults or sound_bench(thresholds))
    result = replace(result, warnings=(*known.repeated_warnings(), *dimmer, *result.warnings))
    if out is not None:
        write_text(Path(out), _campaign_text(result, thresholds))
    return result


def _dimmer(fit: Fit, max_mu: float) -> list[Notice]:
    """A plan takes the faults as known as in the run, but a dimmer scan knows them less well."""
    used_mu = max((sample.mu for sample in fit.check_samples), default=0)
    if not corrected(fit.health, "pulse_heights") or used_mu < 1.2 * max_mu:
        return []
    text = (
        f"The run's pulse heights overlap, and it measured that with μ up to {used_mu:.2g}. With "
        f"at most {max_mu:g}, the errors may be several times those planned. Give --max-mu "
        f"{used_mu:.2g}."
    )
    return [Notice("checks_too_dim", text)]


def _detector(source: Sequence[float] | Detector | StrPath, model: str | None) -> Detector:
    if isinstance(source, Detector):
        return source
    if isinstance(source, str | PathLike):
        return read_detector(source)
    return replace(given_detector(source, model), warnings=())  # a plan needs no errors of them


def _check_range(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        shown = value if isinstance(value, int) else f"{value:g}"  # an int may be past any float
        raise InputError(f"{name} must be from {least:g} to {most:g}, not {shown}.")


def _campaign_text(result: Plan, thresholds: int) -> str:
    how, pixels = result.conditions, len(result.shares)
    lossy = how.model == LossModel.name
    subject = "the efficiency" if lossy else f"{pixels} pixels"
    notes = [
        f"Planned for a precision of {100 * result.precision:g} % on {subject}, with a "
        f"repetition rate of {how.rate_hz:,.0f} Hz and {100 * how.scatter:.3g} % scatter of mu.",
        result.assumes,
        *(f"Warning: {warning.message}" for warning in result.warnings),
    ]
    sections: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "sweep": {
            "mu": [point.mu for point in result.points],
            "seconds_per_point": [point.seconds for point in result.points],
        },
        "checks": {"max_mu": how.max_mu},
    }
    if lossy:
        sections["detector"] = {"model": how.model}
    if lossy or thresholds < pixels:
        sections["thresholds"] = {"count": thresholds}
    # A detector file's warnings are anyone's text, and TOML allows no control character here.
    printable = ("".join(c if c.isprintable() else " " for c in note) for note in notes)
    comments = [f"# {line}\n" for note in printable for line in textwrap.wrap(note, 98)]
    return "".join(comments) + tomli_w.dumps(sections)
