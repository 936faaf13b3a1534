"""Fit a detector to counts, and give P for known pixels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from labctl.analysis.comparison import faults_found
from labctl.analysis.detector import ResponseMatrix, check_photons, checked_efficiencies
from labctl.analysis.fitting.fit import Fit, fit_counts
from labctl.api.sources import load_counts
from labctl.detector import LossModel, response_matrix
from labctl.disk import StrPath
from labctl.effects.stated import with_stated
from labctl.errors import InputError
from labctl.files.detector_file import check_replaceable, write_detector
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import Counts
from labctl.results import Notice

if TYPE_CHECKING:
    from labctl.runs.run import Run


def fit(
    source: "StrPath | Run | Counts",
    *,
    model: str | None = None,
    method: str = "likelihood",
    pixels: int | None = None,
    mu_uncertainty: float | None = None,
    mu_scatter: float | None = None,
    g2: float | None = None,
    light_between: float | None = None,
    tags_lost: float | None = None,
    max_photons: int = 9,
    replicas: int | None = None,
    seed: int = 0,
    out: StrPath | None = None,
    table: TableOptions | None = None,
) -> Fit:
    """Fit a model of the detector to a run or a counts table.

    Args:
        source: A run or a counts table, as a path or already read. It is never changed.
        model: `pixels`, or `loss` for a detector with no pixels. None: the run's, or `pixels`.
        method: `likelihood`, or `paper` for the least squares of Stasi et al.
        pixels: The number of pixels, if there are more than thresholds.
        mu_uncertainty: The relative error that every μ shares, in place of the source's.
        mu_scatter: The relative error that is new at each μ, in place of the source's.
        g2: For a table, the laser's g²: 1 plus the relative variance of its pulse energy.
        light_between: For a table, the part of the power that is not in the pulses.
        tags_lost: For a table, the part of each input's tags that its window missed.
        max_photons: The last column of P; for `paper`, also where the Poisson law is cut.
        replicas: Monte Carlo refits. 0 gives quick errors from the Fisher information, and None
            chooses by the size of the problem.
        seed: The same seed gives the same errors. The values do not depend on it.
        out: Where to write the detector file. It replaces only an earlier detector file.
        table: How to read a table that leaves something open.
    """
    if out is not None:
        check_replaceable(out)
    counts = load_counts(source, table)
    if model is not None:
        counts = replace(counts, model=model)
    if pixels is not None:
        if counts.model == LossModel.name:
            raise InputError(
                "The loss model has no pixels. Leave --pixels out, or use --model pixels."
            )
        counts = replace(counts, pixels=pixels)
    if mu_uncertainty is not None:
        counts = replace(counts, mu_uncertainty=mu_uncertainty)
    if mu_scatter is not None:
        samples = tuple(replace(sample, mu_scatter=mu_scatter) for sample in counts.samples)
        counts = replace(counts, samples=samples)
    counts = with_stated(counts, g2, light_between, tags_lost)
    if method == "paper" and counts.evidence:
        stated = (g2, light_between, tags_lost) != (None, None, None)
        counts = replace(counts, warnings=(*counts.warnings, *_ignored_faults(counts, stated)))
    result = fit_counts(
        counts, method=method, max_photons=max_photons, replicas=replicas, seed=seed
    )
    if out is not None:
        write_detector(out, result)
    return result


def _ignored_faults(counts: Counts, stated: bool) -> list[Notice]:
    """The paper's method takes the counts and μ at face value."""
    fit = fit_counts(counts, max_photons=1, replicas=0)
    names = "; ".join([row.check for row in fit.health] if stated else faults_found(fit))
    text = (
        f"The paper's method ignores these faults of the bench: {names}. Its result may be wrong "
        "beyond its errors. The default method allows for them."
    )
    return [Notice("bench_ignored", text)] * bool(names)


def p_matrix(efficiencies: Sequence[float], max_photons: int = 9) -> ResponseMatrix:
    """P for pixels with these efficiencies, with no dark counts or crosstalk.

    Each efficiency is the chance that one incident photon is detected by that pixel. In the
    result, `p_matrix[n, m]` is the chance of n clicks from m photons, up to `max_photons`.
    """
    ordered = checked_efficiencies(efficiencies)
    check_photons(max_photons)
    return ResponseMatrix(ordered, response_matrix(ordered, max_photons))
