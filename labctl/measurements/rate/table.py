"""Efficiency against count rate, from a table."""

import re
from dataclasses import replace

import numpy as np

from labctl.analysis.curves.curve_analysis import Curve, CurveAnalysis
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.formats import is_run
from labctl.files.tables import headings
from labctl.files.tables.curve_units import rate_cps as column_cps
from labctl.files.tables.grid import Column, Floats, Grid, read_grid
from labctl.files.tables.table_options import TableOptions
from labctl.measurements.findings import Findings
from labctl.measurements.histogram_tables import run_with
from labctl.measurements.rate.analysis import of_run
from labctl.measurements.rate.curve import RateCurve, analyse_rate, most_hidden
from labctl.results import Notice

# The first that fits a heading holds.
_KINDS = {
    "error": r"\b(std|stddev|stdev|sd|sigma|σ|err|error|uncertainty)\b",
    "dark": r"dark|\bdcr\b|background",
    "efficiency": r"\beff|\b(s?de|pde|qe|eta|η|relative|normali[sz]ed)\b",
    "counts": r"count|click|detect|measured|output",
    "loss": r"atten|\bdb\b",
    "light": r"photon|flux|incident|input|power|light|\bdbm\b",
}
_COLLAPSE = 0.4


def of_table(
    file: StrPath,
    table: TableOptions,
    *,
    counts: str | None,
    dark: str | None,
    normalised: bool | None,
    tagger_dead_time_ns: float | None,
) -> CurveAnalysis:
    if run := run_with("rate", file, table, counts, dark, normalised, tagger_dead_time_ns):
        return CurveAnalysis({"counts": of_run(run, Findings(run))}, run.warnings)
    if is_run(file):
        raise InputError(f"{file} has no rate step. `labctl show` gives what it holds.")
    if table.unit is not None:
        raise InputError("A rate table has no use for --unit. Put the unit in the heading.")
    if tagger_dead_time_ns is not None and not 0 <= tagger_dead_time_ns <= 1e6:
        raise InputError(f"--tagger-dead-time-ns is from 0 to 1e6, not {tagger_dead_time_ns:g}.")
    grid = read_grid(file, table, "points").pick(table.columns, lambda column: False)
    grid.require_one_channel()
    darks = None if dark is None else grid.find(str(dark), "--dark")
    pairs, notices = _pairs(grid, counts, darks or [])
    if darks and _kind(pairs[0][1]) not in ("light", "loss"):
        raise InputError(f"{grid.name} has its efficiencies worked out already. Drop --dark.")
    darks = darks or [c for c in grid.columns if _kind(c) == "dark"]
    if len(darks) > 1 or (darks and len(pairs) > 1):
        raise InputError(f"{grid.name} has dark counts of several curves. Choose with --columns.")
    curves: dict[str, Curve] = {}
    for pair in pairs:
        name = pair[0].heading if pair[0].heading not in ("", *curves) else pair[0].place
        curves[name] = _curve(grid, *pair, darks, normalised, tagger_dead_time_ns)
    return CurveAnalysis(curves, (*grid.warnings, *notices))


def _kind(column: Column) -> str | None:
    text = " ".join(headings.words(column.heading))
    found = next((kind for kind, pattern in _KINDS.items() if re.search(pattern, text)), None)
    return found or ("counts" if headings.quantity(column.heading) == "rate" else None)


def _pairs(
    grid: Grid, counts: str | None, darks: list[Column]
) -> tuple[list[tuple[Column, Column]], list[Notice]]:
    """Each column of count rates, with that of its efficiency or its light."""
    columns = [column for column in grid.columns if column not in darks]
    if not grid.has_header and len(columns) == 2 and counts is None:
        text = f"{grid.name} has no headings, and was read as counts a second and efficiency."
        return [(columns[0], columns[1])], [Notice("assumed_columns", text)]

    def named(*kinds: str) -> list[Column]:
        return [column for column in columns if _kind(column) in kinds and column not in rates]

    rates: list[Column] = [] if counts is None else grid.find(str(counts), "--counts")
    rates = rates or named("counts")
    others = named("efficiency") or named("light") or named("loss")
    others *= len(rates) if len(others) == 1 and _kind(others[0]) != "efficiency" else 1
    if not rates or len(rates) != len(others):
        raise InputError(
            f"{grid.name} needs count rates, each with its efficiency or its light, and has "
            f"{grid.listing()}. Head them counts_cps and efficiency, photons_per_s, power_W or "
            "attenuation_dB, or choose one curve with --columns."
        )
    unitless = [c for c in rates if not re.search(r"(?i)rate|cps|hz|/ ?s|per.s|s\^?-1", c.heading)]
    text = "has no unit, and was read as counts a second."
    notices = [Notice("assumed_rate", f"{grid.name}, {c.place} {text}") for c in unitless[:1]]
    return list(zip(rates, others, strict=True)), notices


def _curve(
    grid: Grid,
    counts: Column,
    other: Column,
    darks: list[Column],
    normalised: bool | None,
    dead_ns: float | None,
) -> RateCurve:
    # Curves side by side may differ in length.
    length = max((i + 1 for i, cell in enumerate(counts.cells) if cell != ""), default=0)

    def cut(column: Column) -> Column:
        return replace(column, cells=list(column.cells)[:length])

    counts, other = cut(counts), cut(other)
    rate_cps = column_cps(grid, counts)
    if given := _kind(other) not in ("light", "loss"):
        efficiency = grid.fractions(other)
        grid.require(other, efficiency >= 0, ", but an efficiency is not negative.")
        light = np.divide(rate_cps, efficiency, np.full(length, np.inf), where=efficiency > 0)
        if normalised is None:
            normalised = bool(re.search(r"(?i)\brel|norm", other.heading))
    elif normalised:
        raise InputError(f"{grid.name} has no column of efficiencies. Drop --normalised.")
    else:
        light = _light(grid, other)
        dark_cps = column_cps(grid, cut(darks[0])) if darks else 0.0
        efficiency = (rate_cps - dark_cps) / np.where(light > 0, light, np.inf)

    order = np.argsort(light, kind="stable")
    collapsed = rate_cps[order] < _COLLAPSE * np.maximum.accumulate(rate_cps[order])
    order = order[~np.maximum.accumulate(collapsed) & (efficiency * rate_cps > 0)[order]]
    if len(order) < 3:
        raise InputError(f"{grid.name}, {counts.place} has fewer than three points with counts.")
    if normalised and not 0.5 < np.median(efficiency[order[:5]]) < 5:
        raise InputError(
            f"{grid.name}, {other.place} does not start near 1. If it is in percent, put % in "
            "its heading; or give --not-normalised."
        )
    if dead_ns and rate_cps.max() * dead_ns > 1e9:
        raise InputError(
            f"A tagger with {dead_ns:g} ns of dead time cannot count {rate_cps.max():.3g} a "
            "second. Check --tagger-dead-time-ns and the unit of the rates."
        )
    found = analyse_rate(
        rate_cps[order],
        efficiency[order],
        normalised=bool(normalised),
        dark_left_in=given or not darks,
        hidden=None if dead_ns is None else most_hidden(rate_cps[order], dead_ns),
    )
    text = f"{length - len(order)} of {length} rows were left out: no counts, or after a collapse."
    left_out = (Notice("rows_left_out", text),) * (len(order) < length)
    return replace(found, warnings=(*left_out, *found.warnings))


def _light(grid: Grid, column: Column) -> Floats:
    """In any unit, since only its ratios matter."""
    values, words = grid.numbers(column), headings.words(column.heading)
    if "dbm" not in words and _kind(column) != "loss":
        grid.require(column, values >= 0, ", but light is not negative. Is it in dBm? Say so.")
        return values
    grid.require(column, np.abs(values) < 300, ", which is no number of decibels.")
    rising = "dbm" in words or not re.search(r"(?i)att|loss", column.heading)
    # A dial may show a loss as a negative number.
    return np.asarray(10 ** ((values if rising else -np.abs(values)) / 10))
