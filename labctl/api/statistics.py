"""Photon statistics of unknown light, and P with no model."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace

from labctl.analysis.comparison import faults_found
from labctl.analysis.detector import Detector
from labctl.analysis.fitting.fit import Fit, fit_counts
from labctl.analysis.given_detector import check_same_model, given_detector
from labctl.analysis.statistics.readout import sound_counts, with_corrected_mu
from labctl.analysis.statistics.reconstruction import ENTROPY_WEIGHT, reconstruct_counts
from labctl.analysis.statistics.reconstruction_result import Reconstruction
from labctl.analysis.statistics.tomography import Tomography, tomography_of
from labctl.api.sources import is_run, load_counts
from labctl.disk import StrPath
from labctl.errors import InputError, LabctlError
from labctl.files.detector_file import read_detector
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import Counts
from labctl.measurements.source.analysis import detector_of, named_detector, source_counts
from labctl.results import Notice
from labctl.runs.run import Run, load_run

_OWN_SWEEP = Notice(
    "own_sweep",
    "The detector is fitted to these same counts, so the means are no independent measure of μ.",
)
_CORRECTED = Notice(
    "bench_corrected",
    "The bench has faults. μ and the counts are corrected for them first, and that small "
    "correction rests on the fitted model. `labctl show` gives the bench's health.",
)
_MU_ONLY = Notice(
    "bench_ignored",
    "The bench has faults, and μ is corrected for them. The counts are not, as the model is "
    "rejected: this P includes the readout's faults and any noise in the pulse energy.",
)


def reconstruct(
    source: StrPath | Run | Counts,
    detector: StrPath | Fit | Detector | None = None,
    *,
    efficiencies: Sequence[float] | None = None,
    model: str | None = None,
    method: str = "eme",
    entropy_weight: float = ENTROPY_WEIGHT,
    max_photons: int | None = None,
    seed: int = 0,
    table: TableOptions | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Reconstruction:
    """Give the photon-number distribution, mean, g² and Mandel's Q of each light state.

    Args:
        source: A counts table, which needs no μ; or a run, whose unknown source is used if it
            measured one, and its sweep if not.
        detector: A detector file or a fit. Without one, a run uses its own detector.
        efficiencies: Each pixel's efficiency, in place of `detector`. They bring no uncertainty.
        model: `loss` if `efficiencies` is the one efficiency of a detector with no pixels.
        method: `eme`, or `inversion` for the method of Stasi et al.
        entropy_weight: λ of `eme`.
        max_photons: Where `eme` cuts the distribution. None chooses for each state.
        seed: The same seed gives the same errors. The values do not depend on it.
        table: How to read a table that leaves something open.
        progress: Called after each state, with the number done and the number of all.
    """
    if detector is not None and efficiencies is not None:
        raise InputError("Give --detector or --efficiencies, not both.")
    if isinstance(source, str | os.PathLike) and is_run(source):
        source = load_run(source)
    if isinstance(source, Run) and source.below("source"):
        counts = source_counts(source)
    else:
        counts = _corrected(load_counts(source, table, need_mu=False))[0]
    if efficiencies is not None:
        detector = given_detector(efficiencies, model or counts.model)
    elif isinstance(detector, Fit):
        detector = detector.detector
    elif detector is None:
        if not isinstance(source, Run):
            raise InputError(
                "A table does not say what the detector is. Give --detector FILE, which "
                "`labctl fit --out` writes, or --efficiencies A,B,..."
            )
        detector = detector_of(source)
        if not (source.below("source") or named_detector(source)):
            counts = replace(counts, warnings=(*counts.warnings, _OWN_SWEEP))
    elif not isinstance(detector, Detector):
        detector = read_detector(detector)
    check_same_model(detector, model)
    return reconstruct_counts(
        counts,
        detector,
        method=method,
        entropy_weight=entropy_weight,
        max_photons=max_photons,
        seed=seed,
        progress=progress,
    )


def tomography(
    source: StrPath | Run | Counts,
    *,
    max_photons: int | None = None,
    smoothing: float | None = None,
    table: TableOptions | None = None,
) -> Tomography:
    """Find P from coherent light at many values of μ, with no model of the detector.

    Args:
        source: A run or a counts table.
        max_photons: The last column of P. None reaches past the brightest light.
        smoothing: γ, the weight of the squared steps from one photon number to the next. None
            chooses it from the noise of the counts.
        table: How to read a table that leaves something open.
    """
    counts, fit = _corrected(load_counts(source, table))
    if fit:
        notice = _MU_ONLY if fit.goodness.rejected else _CORRECTED
        warnings = (*counts.warnings, *[notice] * bool(faults_found(fit)))
        counts = replace(counts if fit.goodness.rejected else sound_counts(fit), warnings=warnings)
    return tomography_of(counts, max_photons=max_photons, smoothing=smoothing)


def _corrected(counts: Counts) -> tuple[Counts, Fit | None]:
    """With the corrected μ and the fit that gives it, if the counts bring evidence of a bench."""
    if not counts.evidence:
        return counts, None
    try:
        fit = fit_counts(counts, max_photons=1, replicas=0)
    except LabctlError as error:
        text = f"μ is as the meter gave it, and not corrected for the bench's faults. {error}"
        return replace(counts, warnings=(*counts.warnings, Notice("bench_ignored", text))), None
    return with_corrected_mu(counts, fit), fit
