"""Analysing each histogram of a table, a PTU file or an imported run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from labctl.analysis.curves.curve_analysis import Curve, CurveAnalysis
from labctl.analysis.curves.histogram import Floats
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.formats import PTU_MARK, begins_with, is_run
from labctl.files.imports.import_options import check_range
from labctl.files.imports.intervals import interval_histograms
from labctl.files.imports.ptu import read_ptu
from labctl.files.imports.ptu_records import read_header
from labctl.files.imports.tags import DELAY_BINS, USUAL_BIN_PS, Listener, bin_centres
from labctl.files.tables.curve_table import read_curves
from labctl.files.tables.table_options import TableOptions
from labctl.results import Notice
from labctl.runs.imported import Acquisition, acquisitions
from labctl.runs.run import Run, load_run

_MOST_COLUMNS = 256
_FINE_BIN_PS = 4


@dataclass(frozen=True, eq=False)
class Histogram:
    time_ps: Floats
    counts: Floats
    period_ps: float | None = None
    """Of the sync, if the times are delays after it."""


Found = tuple[dict[str, Histogram], tuple[Notice, ...]]


def run_with(step: str, file: StrPath, table: TableOptions, *flags: object) -> Run | None:
    """The file as a run, if it is one that measured this step."""
    if not is_run(file) or not (run := load_run(file)).below(step):
        return None
    if table != TableOptions() or any(flag is not None for flag in flags):
        raise InputError(f"{file} is a run with one {step} curve. Drop the flags for tables.")
    return run


def each_histogram(
    file: StrPath,
    table: TableOptions,
    counts: str | None,
    analyse: Callable[[Histogram], Curve],
    *,
    bin_ps: float | None = None,
    intervals: bool = False,
    progress: Listener | None = None,
) -> CurveAnalysis:
    """Of time tags, it takes the delays after the sync, or the `intervals` between clicks."""
    check_range("bin_ps", bin_ps, 1e-3, 1e12)
    if counts is not None:
        if table.columns is not None:
            raise InputError("For a histogram, --counts and --columns do the same. Give one.")
        table = replace(table, columns=counts)
    path = Path(file)
    if is_run(path):
        found, warnings = _chosen(_of_run(path, intervals), path, table)
    elif begins_with(path, PTU_MARK):
        read = _of_ptu(path, bin_ps, intervals, progress or (lambda *_: None))
        (found, warnings), bin_ps = _chosen(read, path, table), None
    else:
        curves, warnings = read_curves(path, table, bin_ps=bin_ps)
        found = {name: Histogram(*curve) for name, curve in curves.items()}
    if len(found) > _MOST_COLUMNS:
        raise InputError(
            f"{file} has {len(found):,} histograms, and labctl takes {_MOST_COLUMNS} at a time. "
            "Choose some with --columns."
        )
    for histogram in found.values() if bin_ps else ():
        if not math.isclose(own_ps := np.diff(histogram.time_ps).min(), bin_ps or 0, rel_tol=0.3):
            raise InputError(f"{path.name} has its own bins, of {own_ps:.4g} ps. Drop --bin-ps.")
    results = {name: analyse(each) for name, each in found.items()}
    return CurveAnalysis(results, warnings, read_as=_described(list(found.values())))


def _described(found: list[Histogram]) -> str:
    sizes = (f"{len(h.time_ps):,} bins of {np.diff(h.time_ps).min():.4g} ps" for h in found)
    number = "a histogram" if len(found) == 1 else f"{len(found)} histograms"
    return f"{number} of {' or '.join(list(dict.fromkeys(sizes))[:4])}"


def _of_ptu(path: Path, bin_ps: float | None, intervals: bool, listener: Listener) -> Found:
    header = read_header(path)
    if intervals:
        counts, width_ps = interval_histograms(header, bin_ps or USUAL_BIN_PS, listener)
        time_ps = bin_centres(counts, width_ps)
        return {str(i): Histogram(time_ps, row * 1.0) for i, row in enumerate(counts)}, ()
    if bin_ps and header.layout.is_t3:
        raise InputError(f"{path.name} has its own bins, of {header.delay_ps:g} ps. Drop --bin-ps.")
    # The bins must reach the end of the period.
    reaching_ps = math.ceil(1.05e12 / header.rate_hz / DELAY_BINS) if header.rate_hz else 0
    reading = read_ptu(path, listener, bin_ps=bin_ps or max(_FINE_BIN_PS, reaching_ps))
    return _delays(reading.acquisition), reading.warnings


def _of_run(path: Path, intervals: bool) -> Found:
    run = load_run(path)
    if not (imported := acquisitions(run)):
        raise InputError(
            f"{path} has no histogram of this kind: that step was not measured. `labctl show` "
            "gives what it holds."
        )
    if intervals and any(each.records is not None for each in imported):
        raise InputError(
            f"{path} keeps the delays of its time tags after the sync, not the intervals between "
            "them. Analyse the PTU file itself, or a histogram of intervals."
        )
    found = {
        f"{each.name}: {name}" if len(imported) > 1 else name: histogram
        for each in imported
        for name, histogram in _delays(each).items()
    }
    return found, tuple(warning for warning in run.warnings if warning.code != "not_fitted")


def _delays(found: Acquisition) -> dict[str, Histogram]:
    if found.histograms is None or found.time_ps is None:
        raise InputError(
            f"{found.name} has no sync, so its photons have no delays. If an input of a T2 file "
            "had the sync, analyse the run of `labctl import --sync-channel N --bin-ps 4`."
        )
    period_ps = 1e12 / found.rate_hz if found.rate_hz and found.records is not None else None
    each = zip(found.channels, found.histograms, strict=True)
    return {name: Histogram(found.time_ps, row * 1.0, period_ps) for name, row in each}


def _chosen(read: Found, path: Path, table: TableOptions) -> Found:
    """Channels are chosen by name, and those with no count are left out."""
    found, warnings = read
    if replace(table, columns=None) != TableOptions():
        raise InputError(
            f"{path.name} is not a table. Of the flags for tables, drop all but --columns."
        )
    if table.columns is None:
        names = [name for name, histogram in found.items() if histogram.counts.any()]
    else:
        parts = [table.columns] if table.columns in found else str(table.columns).split(",")
        names = [part.strip() for part in parts]
        if unknown := [name for name in names if name not in found]:
            raise InputError(
                f"{path.name} has no channel {unknown[0]!r}, only {', '.join(list(found)[:30])}."
            )
    if not names or any(len(found[name].time_ps) < 2 for name in names):
        raise InputError(f"{path.name} has too few counts for a histogram. Check the measurement.")
    return {name: found[name] for name in names}, warnings
