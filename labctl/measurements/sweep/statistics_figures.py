"""The sections on photon statistics and tomography."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labctl.analysis.fitting.fit import Fit
from labctl.analysis.statistics.light_states import LightState, light_states
from labctl.analysis.statistics.readout import sound_counts
from labctl.analysis.statistics.reconstruction import reconstruct_counts
from labctl.analysis.statistics.tomography import (
    WELL_FIXED,
    Tomography,
    enough_photons,
    tomography_of,
)
from labctl.detector import Array, pooling_matrix
from labctl.errors import LabctlError
from labctl.figures.section import Plot, Section
from labctl.inference.counts import Counts
from labctl.measurements.sweep import statistics_plots
from labctl.results import Notice, Table

Items = list[Table | Plot | str]

_PAPER_MU = (0.1, 0.5, 1.0)
_REPLICAS = 40
_CORRECTED = (
    " μ and the counts are first corrected for all that the table of health lists, noise in the "
    "pulse energy too."
)
_SHOWN_COLUMNS = 10
# Classes × photons³: about a second of tomography.
_MOST_WORK = 2e8


def sections(fit: Fit) -> list[Section]:
    return [
        _section("Photon statistics of the laser", partial(_laser, fit)),
        _section(f"Tomography beside the {fit.model_text}", partial(_tomography, fit)),
    ]


def _section(title: str, items: Callable[[], Items]) -> Section:
    try:
        return Section(title, items())
    except LabctlError as error:
        return Section(title, [f"This is left out. {error}"])


def _laser(fit: Fit) -> Items:
    lit = [state for state in light_states(sound_counts(fit).samples) if state.mu]
    nearest = dict.fromkeys(min(lit, key=partial(_distance, mu)) for mu in _PAPER_MU)
    counts = Counts(tuple(sample for state in nearest for sample in state.samples), fit.pixels)
    detector = replace(fit.detector, warnings=())
    results = [reconstruct_counts(counts, detector, replicas=_REPLICAS)]
    items: Items = [
        "The laser's light is coherent, so it should follow the Poisson law: g² = 1 and Q = 0. "
        "The detector was fitted to these same counts: this tests the methods, and is no "
        "independent measure of the mean." + _CORRECTED * bool(fit.health)
    ]
    try:
        results.append(reconstruct_counts(counts, detector, method="inversion", replicas=_REPLICAS))
    except LabctlError as error:
        items.append(f"Inversion is left out. {error}")
    items += [statistics_plots.laser_plot(results), *(result.moment_table() for result in results)]
    return items + _texts([notice for result in results for notice in result.warnings])


def _distance(mu: float, state: LightState) -> float:
    return abs(math.log((state.mu or mu) / mu))


def _tomography(fit: Fit) -> Items:
    counts, detector = sound_counts(fit), fit.detector
    classes = max(len(state.levels) for state in light_states(counts.samples))
    if classes * enough_photons(max(sample.mu for sample in fit.samples)) ** 3 > _MOST_WORK:
        return ["This would take too long for a report. `labctl tomography` gives it."]
    found = tomography_of(counts)
    control = tomography_of(sound_counts(fit, predicted=True), smoothing=found.smoothing).p_matrix
    pooling = pooling_matrix(found.levels, fit.most_clicks).T
    model = pooling @ detector.p_matrix(len(found.resolution) - 1)
    return [
        _reach(found, fit.model_text) + _CORRECTED * bool(fit.health),
        statistics_plots.tomography_plot(found, model, fit.model_text),
        _comparison(found, model, control, fit.model_text),
        *_texts([notice for notice in found.warnings if notice.code != "few_probes"]),
    ]


def _reach(found: Tomography, name: str) -> str:
    fixed = int(np.argmin(np.append(found.resolution >= WELL_FIXED, False)))
    columns = {0: "No single column is", 1: "Only the column for no photon is"}.get(
        fixed, f"The columns for 0 to {fixed - 1} photons are"
    )
    return (
        f"Tomography finds P with no {name}, but each value of μ gives only one equation for "
        f"each row of P. The {len(found.mu):,} here fix about {found.resolution.sum():.1f} "
        f"columns' worth. {columns} mostly fixed by the counts. "
        "Beyond that the smoothing "
        f"(γ = {found.smoothing:g}) decides, and a difference says nothing against the {name}."
    )


def _comparison(found: Tomography, model: Array, control: Array, name: str) -> Table:
    apart = [np.abs(found.p_matrix - other).max(axis=0) for other in (model, control)]
    rows = [
        [str(m), f"{100 * fixed:.0f} %", f"{apart[0][m]:.4f}", f"{apart[1][m]:.4f}"]
        for m, fixed in enumerate(found.resolution[:_SHOWN_COLUMNS])
    ]
    return Table(
        "Largest difference in each column of P",
        ["photons", "fixed by the counts", f"from the {name}", "from its tomography"],
        rows,
        f"The last column compares with the same tomography of the counts that the {name} "
        "predicts. The smoothing's bias cancels there, which leaves noise and true differences.",
    )


def _texts(notices: Sequence[Notice]) -> Items:
    return list(dict.fromkeys(notice.message for notice in notices))
