"""Write counts and results in the forms that papers and other programs take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from labctl.analysis.comparison import faults_found
from labctl.analysis.detector import check_photons
from labctl.analysis.fitting.fit import Fit, fit_counts
from labctl.api.sources import is_run
from labctl.campaign.summary import RunResult, summarise
from labctl.disk import StrPath
from labctl.errors import InputError, LabctlError
from labctl.files import exports
from labctl.files.exports import Content, Writers
from labctl.files.imports.import_options import check_range
from labctl.files.latex import latex_files
from labctl.files.stored_fit import is_detector_file, read_fit
from labctl.files.tables.counts_table import read_counts
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import Counts, check_model
from labctl.limits import check_limit
from labctl.measurements.sweep.analysis import counts_of
from labctl.results import Notice, Result, Table, plain
from labctl.runs.imported import acquisitions
from labctl.runs.run import load_run
from labctl.waiting import working

_SUFFIXES = {"csv": ".csv", "json": ".json", "mat": ".mat", "latex": ".tex", "povm": ".npz"}
_SUFFIXES |= {kind: f".{kind}" for kind in ("pdf", "svg", "png")}
_DATA_FILES = {
    "csv": exports.csv_files,
    "json": exports.json_files,
    "mat": exports.mat_files,
    "povm": exports.povm_files,
    "latex": latex_files,
}


@dataclass(frozen=True, eq=False)
class Export(Result):
    """The files that were written, by what each holds. The first is the main one."""

    format: str
    files: dict[str, Path]
    warnings: tuple[Notice, ...]

    def tables(self) -> list[Table]:
        rows = [(name, str(path)) for name, path in self.files.items()]
        return [Table("Files written", ("holds", "file"), rows)]

    def to_json(self) -> dict[str, Any]:
        return {name: plain(getattr(self, name)) for name in ("format", "files", "warnings")}


@working("Exporting")
def export(
    source: StrPath | RunResult | Fit,
    *,
    out: StrPath,
    format: str | None = None,
    only: Sequence[str] | None = None,
    max_photons: int | None = None,
    model: str | None = None,
    width_mm: float = 86.0,
    overwrite: bool = False,
    table: TableOptions | None = None,
) -> Export:
    """Write a run, a counts table, a detector file or a result in another format.

    Args:
        source: It is never changed. A run or a counts table is fitted as `show` would.
        out: A folder, or the name of the main file; further files then go beside it.
        format: csv, json, mat, latex, povm, pdf, svg or png. Without one: as `out` ends.
        only: The tables or figures to write, by name. Without them: all.
        max_photons: The last column of P. Without one: that of the fit, usually 9.
        model: As for `fit`, for a counts table.
        width_mm: The width of a figure.
        overwrite: Whether files may be replaced. The source and runs never are.
        table: How to read a counts table that leaves something open.
    """
    target = Path(out)
    kind = _format(format, target)
    check_range("width_mm", width_mm, 50, 500)
    if max_photons is not None:
        check_photons(max_photons)
    content = _content(source, table, model and check_model(model))
    if model and content.fit and content.fit.model_name != model:
        raise InputError(
            f"This source is fitted with the {content.fit.model_text}. Export the detector file "
            f"that `labctl fit --model {model} --out FILE` writes."
        )
    if kind == "povm":
        outcomes, size = content.needed_fit().p_matrix.shape
        check_limit("numbers in a POVM", outcomes * (max_photons + 1 if max_photons else size) ** 2)
    content = _with_photons(content, max_photons)
    lost = _evidence_lost(content) if kind == "csv" and "counts" in (only or ["counts"]) else ()
    if lost and content.counts:
        counts = replace(content.counts, warnings=(*content.counts.warnings, *lost))
        content = replace(content, counts=counts)
    writers = _DATA_FILES[kind](content) if kind in _DATA_FILES else _figures(content, width_mm)
    if unknown := [name for name in only or () if name not in writers]:
        raise InputError(f"There is no {unknown[0]!r} to write. Choose from {', '.join(writers)}.")
    files = _paths(list(only or writers), target, _SUFFIXES[kind])
    for path in files.values():
        _check_replaceable(path, source, overwrite)
    for name, path in files.items():
        writers[name](path)
    return Export(kind, files, (*content.warnings, *lost))


def _evidence_lost(content: Content) -> tuple[Notice, ...]:
    """The table keeps this warning, and every result from it repeats it."""
    if not (content.fit and content.counts and (names := faults_found(content.fit))):
        return ()
    text = (
        f"The counts table holds nothing of these faults of its bench: {'; '.join(names)}. A fit "
        "of it ignores them and may be wrong beyond its errors, so fit the run itself."
    )
    return (Notice("bench_ignored", text),)


def _format(given: str | None, out: Path) -> str:
    suffix, formats = "" if out.is_dir() else out.suffix.lower(), ", ".join(_SUFFIXES)
    kind = given or next((name for name, known in _SUFFIXES.items() if known == suffix), None)
    if kind is None or (kind := kind.lower()) not in _SUFFIXES:
        raise InputError(f"--format is one of {formats}" + (f", not {given!r}." if given else "."))
    if suffix not in ("", _SUFFIXES[kind]):
        raise InputError(
            f"{out} cannot hold {kind}. End its name in {_SUFFIXES[kind]}, or name a folder."
        )
    return kind


def _content(
    source: StrPath | RunResult | Fit, table: TableOptions | None, model: str | None
) -> Content:
    if not isinstance(source, RunResult | Fit):
        if is_run(source):
            source = summarise(load_run(source))
        elif is_detector_file(Path(source)):
            source = read_fit(Path(source))
        else:
            counts = _counts(source, table)
            try:
                fit = fit_counts(counts, model=model)
            except LabctlError as error:
                unfitted = Notice("not_analysed", f"There is no fit. {error}")
                return Content(counts.name, (*counts.warnings, unfitted), counts)
            return Content(fit.name, fit.warnings, counts, fit)
    if isinstance(source, Fit):
        return Content(source.name, source.warnings, fit=source)
    run = source.run
    return Content(
        run.name,
        source.warnings,
        counts_of(run) if run.points else None,
        source.fit,
        source,
        acquisitions(run),
    )


def _counts(path: StrPath, table: TableOptions | None) -> Counts:
    """As `fit` reads it or, failing that, as unknown light."""
    try:
        return read_counts(path, table)
    except InputError:
        return read_counts(path, table, need_mu=False)


def _with_photons(content: Content, max_photons: int | None) -> Content:
    if (fit := content.fit) is None or max_photons in (None, fit.p_matrix.shape[1] - 1):
        return content
    assert max_photons is not None
    p_matrix, sigma = fit.detector.p_matrix(max_photons), fit.detector.p_matrix_sigma(max_photons)
    read = None if fit.confusion is None else fit.confusion @ p_matrix
    fit = replace(fit, p_matrix=p_matrix, p_matrix_sigma=sigma, readout_matrix=read)
    run = replace(content.run, fit=fit) if isinstance(content.run, RunResult) else None
    return replace(content, fit=fit, run=run)


def _figures(content: Content, width_mm: float) -> Writers:
    # Matplotlib is slow to load.
    from labctl.figures.drawing import save
    from labctl.report.sections import plots_in, sections_of

    source = content.run if isinstance(content.run, RunResult) else content.needed_fit()
    plots = plots_in(sections_of(source))
    if not plots:
        raise InputError(f"{content.name} has nothing to draw. Export it as json or csv.")
    return {
        name: partial(save, plot, simulated=content.simulated, width_in=width_mm / 25.4)
        for name, plot in plots.items()
    }


def _paths(names: list[str], out: Path, suffix: str) -> dict[str, Path]:
    if out.is_dir() or not out.suffix:
        if out.is_file():
            raise InputError(f"{out} is a file. End the name in {suffix}, or name a folder.")
        return {name: out / f"{name}{suffix}" for name in names}
    return {name: out.with_stem(f"{out.stem}-{name}") if i else out for i, name in enumerate(names)}


def _check_replaceable(path: Path, source: StrPath | RunResult | Fit, overwrite: bool) -> None:
    if not path.exists():
        return
    is_source = not isinstance(source, RunResult | Fit) and path.samefile(source)
    if is_source or path.is_dir() or is_run(path):
        what = "the file being exported" if is_source else "a folder" if path.is_dir() else "a run"
        raise InputError(f"{path} is {what}, which is never replaced. Choose another --out.")
    if not overwrite:
        raise InputError(f"{path} exists already. Choose another --out, or give --overwrite.")
