"""P from coherent light of known μ, with no model of the detector."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.detector import check_photons, matrix_table
from labctl.analysis.statistics.light_states import LightState, light_states
from labctl.analysis.statistics.photon_laws import log_poisson
from labctl.analysis.statistics.simplex_least_squares import solve_on_simplex
from labctl.analysis.threads import threads_for
from labctl.detector import Array, LossModel
from labctl.errors import InputError
from labctl.inference.counts import Counts
from labctl.results import FlatResult, Notice, Table
from labctl.waiting import working

WELL_FIXED = 0.8
"""The `resolution` above which a column is more the counts' than the smoothing's."""

_USUAL_MU_SCATTER = 0.0021
_MOST_LOST = 1e-4
# Classes × photons³, about a minute; and the entries of the table of Poisson weights.
_MOST_WORK, _MOST_WEIGHTS = 5e10, 5e7


@dataclass(frozen=True, eq=False)
class Tomography(FlatResult):
    """P with no pixel model. It is the optimum of a smoothed problem, and has no error bars."""

    name: str
    p_matrix: Array
    """[class, photons]"""
    levels: tuple[int, ...]
    """The least number of clicks in each class. The last includes all above it."""
    objective: float
    """The sum of squared residuals, plus `smoothing` times the sum of squared steps along P."""
    residual_norm: float
    smoothing: float
    resolution: Array
    """For each photon number, the part of its column that the counts fix, from 0 to 1."""
    mu: Array
    warnings: tuple[Notice, ...]

    def tables(self) -> list[Table]:
        rows = [
            ["Values of μ", f"{len(self.mu):,}, from {self.mu.min():.4g} to {self.mu.max():.4g}"],
            ["Smoothing", f"{self.smoothing:.3g}"],
            ["Objective", f"{self.objective:.8g}"],
            ["Norm of the residuals", f"{self.residual_norm:.3g}"],
            ["Columns' worth fixed", f"{self.resolution.sum():.1f} of {len(self.resolution)}"],
        ]
        title = f"Tomography of {self.name}" if self.name else "Tomography"
        summary = Table(title + " (SIMULATED)" * self.simulated, ["", ""], rows)
        matrix = matrix_table("P(clicks | photons), with no model", self.p_matrix)
        body = [
            [str(level), *row[1:]] for level, row in zip(self.levels, matrix.rows, strict=False)
        ]
        body.append(["fixed", *(f"{r:.0%}" for r in self.resolution[: len(matrix.columns) - 1])])
        note = f"The last row is how much of each column the counts fix. {matrix.note}".strip()
        return [summary, Table(matrix.title, matrix.columns, body, note)]


@working("Tomography")
def tomography_of(
    counts: Counts, *, max_photons: int | None = None, smoothing: float | None = None
) -> Tomography:
    """Smoothed least squares on the simplex. What is None is chosen from the counts."""
    every = light_states(counts.samples)
    levels = max((state.levels for state in every), key=len)
    states = [state for state in every if state.levels == levels]
    mu = np.array([state.mu for state in states], float)
    if not (np.isfinite(mu).all() and mu.min() >= 0 and mu.max() > 0):
        raise InputError("Tomography needs the μ of every light state, and some light.")
    if max_photons is None:
        max_photons = enough_photons(float(mu.max()))
    _check_size(len(states), len(levels), max_photons)
    fractions = np.array([state.joined(state.clicks) for state in states])
    weights = np.exp(np.maximum(log_poisson(mu, max_photons), -200))
    if smoothing is None:
        smoothing = _noise_smoothing(states, fractions, max_photons)
    elif not 0 <= smoothing <= 1e6:
        raise InputError(f"The smoothing is from 0 to 1e6, not {smoothing}.")

    if (weights**2).sum() < 1e-12:
        raise InputError(f"The light has far more than {max_photons} photons. Raise --max-photons.")
    with threads_for(max_photons):
        steps, gram = np.diff(np.eye(max_photons + 1), axis=0), weights.T @ weights
        curvature = gram + smoothing * steps.T @ steps
        matrix = solve_on_simplex(curvature, fractions.T @ weights)
        misfit = float(((fractions - weights @ matrix.T) ** 2).sum())
        ridge = 1e-12 * gram.max() * np.eye(len(gram))
        resolution = np.linalg.solve(curvature + ridge, gram).diagonal().clip(0, 1)

    notices = list(counts.warnings)
    if left_out := [state.label for state in every if state.levels != levels]:
        text = f"Left out, for lack of some levels: {len(left_out):,} states, from {left_out[0]}."
        notices.append(Notice("levels_missing", text))
    if (lost := 1 - weights.sum(axis=-1).min()) > _MOST_LOST:
        text = (
            f"The cut-off at {max_photons} photons loses {lost:.2%} of the brightest state, which "
            f"distorts P. Raise --max-photons to {enough_photons(float(mu.max()))}."
        )
        notices.append(Notice("cut_off", text))
    if resolution.sum() < len(levels):
        text = (
            f"These {len(mu):,} values of μ fix only about {resolution.sum():.1f} columns' worth "
            "of P, and the smoothing fills in the rest. Measure at many more, over a wider range."
        )
        notices.append(Notice("few_probes", text))
    if counts.model == LossModel.name or levels[-1] < (counts.pixels or 0):
        text = f"The last row of P is for {levels[-1]} clicks or more; the counts cannot split it."
        notices.append(Notice("top_class_open", text))
    objective = misfit + smoothing * float((np.diff(matrix) ** 2).sum())
    return Tomography(
        counts.name,
        matrix,
        levels,
        objective,
        math.sqrt(misfit),
        smoothing,
        resolution,
        mu,
        tuple(notices),
    )


def enough_photons(mu: float) -> int:
    """A cut-off that loses less than 1e-8 of the Poisson law."""
    return math.ceil(mu + 6 * math.sqrt(mu) + 6)


def _noise_smoothing(states: list[LightState], fractions: Array, max_photons: int) -> float:
    """The γ at which a typical step along P costs as much as a residual of one σ.

    The squared steps of a real detector add up to about 1.
    """
    variances = []
    for state, row in zip(states, fractions, strict=True):
        first = state.samples[0]
        scatter = _USUAL_MU_SCATTER if first.mu_scatter is None else first.mu_scatter
        # A relative error in μ moves each fraction by about that part of itself.
        variances.append(np.abs(row * (1 - row)) / first.pulses + (scatter * row * (1 - row)) ** 2)
    return max(float(f"{np.mean(variances) * fractions.shape[1] * max_photons:.1g}"), 1e-9)


def _check_size(states: int, classes: int, max_photons: int) -> None:
    check_photons(max_photons)
    if classes * max_photons**3 > _MOST_WORK or states * max_photons > _MOST_WEIGHTS:
        raise InputError(
            f"Tomography of {states:,} states and {classes:,} classes up to {max_photons:,} "
            "photons is past labctl's limit. Leave the brightest out with --rows, and lower "
            "--max-photons."
        )
