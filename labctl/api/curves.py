"""Analyse a curve that was measured elsewhere."""

from inspect import signature
from pathlib import Path
from typing import Any

from labctl.analysis.curves.curve_analysis import CurveAnalysis
from labctl.campaign.steps import measurements
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.imports.tags import Listener
from labctl.files.tables.table_options import TableOptions
from labctl.measurements.curve_figure import with_figure


def analyse(
    kind: str,
    file: StrPath,
    *,
    out: StrPath | None = None,
    bias: str | None = None,
    counts: str | None = None,
    dark: str | None = None,
    resistance_ohm: float | None = None,
    bin_ps: float | None = None,
    laser_fwhm_ps: float | None = None,
    tagger_fwhm_ps: float | None = None,
    normalised: bool | None = None,
    tagger_dead_time_ns: float | None = None,
    table: TableOptions | None = None,
    progress: Listener | None = None,
) -> CurveAnalysis:
    """Analyse a file as a campaign analyses its own data.

    Args:
        kind: `bias`, `jitter`, `recovery` or `rate`.
        file: A table, a run, or a PTU file of time tags. It is never changed.
        out: Where to draw the curve with what was found: a .png, .pdf or .svg file.
        bias: The column of a bias table that holds the bias, by heading or number.
        counts: The columns of counts. In a bias table, several are repeated readings.
        dark: The columns of a bias table that hold dark counts.
        resistance_ohm: The resistor that turns a bias in volts into a current.
        bin_ps: The width of a bin, for a histogram with no times or one made from time tags.
        laser_fwhm_ps: For jitter, the laser's share, to take out in quadrature.
        tagger_fwhm_ps: Likewise the tagger's.
        normalised: Whether a rate table's efficiency is relative. Without it: if its heading is.
        tagger_dead_time_ns: For a rate table, to bound the tagger's losses.
        table: How to read a table that leaves something open.
        progress: Called with a file of time tags, the bytes read and their total.
    """
    kinds = {name: found for name, found in measurements().items() if found.analyse_table}
    if kind not in kinds or not (of_table := kinds[kind].analyse_table):
        *first, last = sorted(kinds)
        raise InputError(f"labctl analyses {', '.join(first)} or {last}, not {kind!r}.")
    given: dict[str, Any] = {"bias": bias, "counts": counts, "dark": dark}
    given |= {"laser_fwhm_ps": laser_fwhm_ps, "tagger_fwhm_ps": tagger_fwhm_ps}
    given |= {"normalised": normalised, "tagger_dead_time_ns": tagger_dead_time_ns}
    given |= {"resistance_ohm": resistance_ohm, "bin_ps": bin_ps}
    known = signature(of_table).parameters
    flags = {name: given.pop(name) for name in known if name in given}
    if spare := [f"--{name.replace('_', '-')}" for name, v in given.items() if v is not None]:
        raise InputError(f"A {kind} table has no use for {' and '.join(spare)}. Drop that.")
    if out is not None and Path(out).exists() and Path(file).exists() and Path(out).samefile(file):
        raise InputError(f"{out} is the table itself. Choose another file with --out.")

    flags |= {"progress": progress} if "progress" in known else {}
    result = of_table(file, table or TableOptions(), **flags)
    return result if out is None else with_figure(kinds[kind], result, Path(out))
