"""Analyse a curve that was measured elsewhere."""

from dataclasses import replace
from pathlib import Path

from labctl.analysis.curves.bias import analyse_bias
from labctl.analysis.curves.curve_analysis import Curve, CurveAnalysis
from labctl.analysis.curves.jitter import Shares, analyse_jitter
from labctl.analysis.curves.recovery import analyse_recovery
from labctl.api.sources import is_run
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.tables.curve_table import read_bias, read_histograms
from labctl.files.tables.table_options import TableOptions
from labctl.results import Notice

KINDS = ("bias", "jitter", "recovery")
_MOST_COLUMNS = 256


def analyse(
    kind: str,
    file: StrPath,
    *,
    out: StrPath | None = None,
    bias: str | None = None,
    counts: str | None = None,
    dark: str | None = None,
    laser_fwhm_ps: float | None = None,
    tagger_fwhm_ps: float | None = None,
    table: TableOptions | None = None,
) -> CurveAnalysis:
    """Analyse a table as a campaign analyses its own data.

    Args:
        kind: `bias`, `jitter` or `recovery`.
        file: The table. It is never changed.
        out: Where to draw the curve with what was found: a .png, .pdf or .svg file.
        bias: The column of a bias table that holds the bias, by heading or number.
        counts: The columns of counts. In a bias table, several are repeated readings.
        dark: The columns of a bias table that hold dark counts.
        laser_fwhm_ps: For jitter, the laser's share, to take out in quadrature.
        tagger_fwhm_ps: Likewise the tagger's.
        table: How to read a table that leaves something open.
    """
    if kind not in KINDS:
        raise InputError(f"labctl analyses bias, jitter or recovery, not {kind!r}.")
    if kind != "bias" and (bias, dark) != (None, None):
        raise InputError(f"--bias and --dark are for bias tables. Drop them for {kind}.")
    shares = Shares(laser_fwhm_ps, tagger_fwhm_ps)
    if kind != "jitter" and shares.known:
        raise InputError(
            f"The laser's and the tagger's share are for jitter. Drop them for {kind}."
        )
    if is_run(file):
        raise InputError(f"{file} is a run, not a table. `labctl show` gives its curves' results.")
    if out is not None and Path(out).exists() and Path(out).samefile(file):
        raise InputError(f"{out} is the table itself. Choose another file with --out.")

    if kind == "bias":
        read = read_bias(file, table, bias=bias, counts=counts, dark=dark)
        curve = analyse_bias(read.bias_ua, read.counts_cps, read.dark_cps)
        result = CurveAnalysis({"counts": curve}, read.warnings)
    else:
        result = _histograms(kind, file, table or TableOptions(), counts, shares)
    return result if out is None else _drawn(result, Path(out))


def _histograms(
    kind: str, file: StrPath, table: TableOptions, counts: str | None, shares: Shares
) -> CurveAnalysis:
    if counts is not None:
        if table.columns is not None:
            raise InputError("For a histogram, --counts and --columns do the same. Give one.")
        table = replace(table, columns=counts)
    read = read_histograms(file, table)
    if len(read.counts) > _MOST_COLUMNS:
        raise InputError(
            f"{file} has {len(read.counts):,} histograms, and labctl takes {_MOST_COLUMNS} at a "
            "time. Choose some with --columns."
        )
    columns: dict[str, Curve] = {
        name: analyse_jitter(read.time_ps, column, shares)
        if kind == "jitter"
        else analyse_recovery(read.time_ps, column)
        for name, column in read.counts.items()
    }
    return CurveAnalysis(columns, read.warnings)


def _drawn(result: CurveAnalysis, out: Path) -> CurveAnalysis:
    from labctl.report import curves, drawing  # matplotlib is slow to import

    drawing.save(curves.curves_plot(result.columns), out, simulated=False, width_in=7.5)
    text = f"The figure shows the first {curves.MOST_DRAWN} columns. Choose others with --columns."
    cut = (Notice("not_drawn", text),) * (len(result.columns) > curves.MOST_DRAWN)
    return replace(result, figure=out, table_warnings=result.table_warnings + cut)
