"""Curves measured elsewhere: count rates against bias, and histograms of times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.grid import Column, Floats, Grid, is_index, read_grid
from labctl.files.tables.table_options import TableOptions
from labctl.results import Notice

_NOT_READINGS = re.compile(r"\b(std|stddev|stdev|sd|sigma|σ|err|error|uncertainty|expected)\b")
# A program that cannot write µ leaves `time_?s`, which is not in seconds.
_LOST_PREFIX = re.compile(r"[?\ufffd][sA]\b")
_NET = re.compile(r"\b(net|minus|less|subtracted|corrected)\b")
_RATE_UNIT = re.compile(
    r"\b((x 10+|(x )?(1 e|10) \d+) (cps|hz)|[kmg]?(cps|hz)|cpm|[km]c s|([km] ?)?(counts|cts) per s"
    r"|[km] ?(counts|cts)|(counts|cts) (ms|us|min|h)$|per .*|\d+ [mu]?s)\b"
)
_PER_SECOND = re.compile(r"([km]?) ?(?:1|c|cts|counts?)? ?(?:/ ?s(?:ec)?|s\^?[-−]1|per s|(?<=c )s)")


@dataclass(frozen=True)
class BiasTable:
    """Rows are in the file's order; each repeated reading is a column."""

    bias_ua: Floats
    counts_cps: Floats
    dark_cps: Floats | None
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class HistogramTable:
    """Times rise. `counts` has a histogram for each heading, in the file's order."""

    time_ps: Floats
    counts: dict[str, NDArray[np.int64]]
    warnings: tuple[Notice, ...] = ()


def read_bias(
    path: StrPath,
    options: TableOptions | None = None,
    *,
    bias: str | None = None,
    counts: str | None = None,
    dark: str | None = None,
) -> BiasTable:
    """Read `bias_uA,counts_cps,dark_cps`, or the columns named as for `--columns`."""
    options = options or TableOptions()
    grid = read_grid(path, options, "points")
    axis = _axis(grid, "bias", bias, "--bias")
    grid = grid.pick(options.columns, lambda column: column is axis)
    lit = [] if counts is None else _chosen(grid, str(counts), "--counts")
    unlit = [] if dark is None else _chosen(grid, str(dark), "--dark")
    if len({axis, *lit, *unlit}) <= len(lit) + len(unlit):
        raise InputError("--bias, --counts and --dark must choose different columns.")
    rest = [c for c in _beside(grid, axis) if c not in lit and c not in unlit]
    if grid.has_header:
        raw = [column for column in rest if not _NET.search(_name(column))]
        unlit = unlit or _readings(grid, raw, "dark", "--dark")
        rest = [column for column in rest if headings.quantity(column.heading) != "dark"]
        lit = lit or _readings(grid, rest, "rate", "--counts")
    elif not lit and len(rest) <= (1 if unlit else 2):
        lit, unlit = rest[:1], unlit or rest[1:]
    if not lit:
        raise InputError(
            f"{grid.name} does not say which columns hold the count rate. Choose among "
            f"{grid.listing()} with --counts, and --dark for dark counts."
        )
    bias_ua, warnings = _scaled(grid, axis, "bias", options.unit)
    grid.require(axis, np.abs(bias_ua) <= 1e5, ", which is over 100 mA. Check the unit.")
    if grid.has_header and not re.search(
        r"rate|pcr|cps|hz|/ ?s|per.s|s\^?-1", lit[0].heading.lower()
    ):
        message = (
            f"{grid.name}, {lit[0].place} has no unit, and was read as counts a second. With "
            "another counting time than 1 s, every rate is off by that factor."
        )
        warnings += (Notice("assumed_rate", message),)
    if not grid.has_header and unlit and dark is None:
        message = (
            f"{grid.name} has no headings, so {unlit[0].place} was read as dark counts. Confirm "
            "that with --dark, or name it in --counts if it is a repeated reading."
        )
        warnings += (Notice("assumed_dark", message),)
    if unlit and _NET.search(_name(lit[0])):
        message = (
            f"{grid.name}, {lit[0].place} may be free of dark counts already, and they were "
            "subtracted again. If so, keep only that column with --columns."
        )
        warnings += (Notice("subtracted_twice", message),)
    dark_cps = _rates(grid, unlit) if unlit else None
    return BiasTable(bias_ua, _rates(grid, lit), dark_cps, grid.warnings + warnings)


def read_histograms(path: StrPath, options: TableOptions | None = None) -> HistogramTable:
    """Read a column of times and one or more columns of counts."""
    options = options or TableOptions()
    grid = read_grid(path, options, "bins")
    axis = _axis(grid, "time", None, "--columns", options.columns)
    grid = grid.pick(options.columns, lambda column: column is axis)
    columns = _beside(grid, axis)
    if not columns or grid.length < 2:
        raise InputError(
            f"{grid.name} is not a histogram, which has a row for each bin: time_ps,counts."
        )
    time_ps, warnings = _scaled(grid, axis, "time", options.unit)
    order = np.argsort(time_ps, kind="stable")
    first = np.ones(len(order), dtype=bool)
    first[order[1:]] = np.diff(time_ps[order]) > 0
    grid.require(axis, first, ", as an earlier row does. Choose one histogram with --rows.")
    histograms: dict[str, NDArray[np.int64]] = {}
    for column in columns:
        values = grid.numbers(column)
        grid.require_counts(column, values)
        name = column.heading if column.heading not in ("", *histograms) else column.place
        histograms[name] = np.rint(values[order]).astype(np.int64)
    return HistogramTable(time_ps[order], histograms, grid.warnings + warnings)


def _name(column: Column) -> str:
    return " ".join(headings.words(column.heading))


def _chosen(grid: Grid, wanted: str, flag: str) -> list[Column]:
    """The start of a heading does not take in the curve's errors, nor its dark counts."""
    found = grid.find(wanted, flag)
    if "," in wanted or wanted.strip()[:1].isdigit():
        return found
    found = [column for column in found if not _NOT_READINGS.search(_name(column))] or found
    lit = [column for column in found if headings.quantity(column.heading) != "dark"]
    return lit if lit and flag == "--counts" else found


def _axis(
    grid: Grid, quantity: str, wanted: str | None, flag: str, among: str | None = None
) -> Column:
    numeric = [column for column in grid.columns if column.is_numeric] or list(grid.columns)
    if wanted is not None:
        found = grid.find(str(wanted), flag)
    elif not grid.has_header:
        if len(numeric) > 2 and grid.length > 2 and is_index(numeric[0].cells):
            steps = np.diff(grid.numbers(numeric[1]))
            if steps[0] and np.allclose(steps, steps[0], rtol=0.01, atol=0):
                return numeric[1]
        return numeric[0]
    else:
        found = [column for column in numeric if headings.quantity(column.heading) == quantity]
        if len(found) > 1 and among is not None:
            found = [column for column in grid.find(str(among), flag) if column in found] or found
        # Of `bin, time_ps` or `Bias (V), Current (uA)`, the one with a fitting unit.
        units = headings.SCALES[quantity]
        with_unit = [column for column in found or numeric if _unit(column, quantity) in units]
        found = with_unit or found
    if len(found) != 1:
        example = "bias_uA" if quantity == "bias" else "time_ps"
        raise InputError(
            f"{grid.name} needs one column for the {quantity}, and has {grid.listing()}. Head it "
            f"{example}, or choose it with {flag}."
        )
    return found[0]


def _beside(grid: Grid, axis: Column) -> list[Column]:
    """The columns that may hold counts: not notes, nor an index."""

    def holds_counts(column: Column) -> bool:
        named = headings.quantity(column.heading)
        if named in ("rate", "dark"):
            return True
        index = column.heading and headings.role(column.heading) == "index"
        counting = (named == "time" or column.number < axis.number) and is_index(column.cells)
        return column.is_numeric and not (index or counting)

    return [column for column in grid.columns if column is not axis and holds_counts(column)]


def _readings(grid: Grid, columns: Sequence[Column], quantity: str, flag: str) -> list[Column]:
    """The repeated readings of one curve: headings that differ only in a count from 0 or 1."""
    found = [
        column
        for column in columns
        if headings.quantity(column.heading) == quantity and not _NOT_READINGS.search(_name(column))
    ]
    stems = {re.sub(r" ?\d+", "", _name(column)) for column in found}
    numbers = ["".join(re.findall(r"\d+", _name(column))) for column in found]
    counted = is_index(sorted(numbers, key=lambda n: (len(n), n))) or not any(numbers)
    channels = any(re.search(r"\b(ch|channel|det|detector|pixel|input)\b", stem) for stem in stems)
    if len(found) > 1 and (len(stems) > 1 or channels or not counted):
        raise InputError(
            f"{grid.name} holds several curves: {', '.join(c.heading for c in found[:12])}. Choose "
            f"one with {flag}, by the start of its headings."
        )
    return found


def _unit(column: Column, quantity: str) -> str:
    """The unit in brackets, or the word of the heading that is a unit."""
    if inside := headings.bracketed(column.heading):
        return " ".join(headings.words(inside)) if re.fullmatch(r"[\w ]+", inside) else inside
    words = headings.words(column.heading)
    if quantity == "rate":
        found = _RATE_UNIT.search(" ".join(words))
        return found[0] if found else ""
    if _LOST_PREFIX.search(column.heading):
        return ""
    known = (*headings.SCALES[quantity], "v", "mv", "uv", "volt", "volts", "voltage")
    return next((word for word in reversed(words[1:]) if word in known), "")


def _scaled(
    grid: Grid, column: Column, quantity: str, given: str | None
) -> tuple[Floats, tuple[Notice, ...]]:
    """The bias in µA or the time in ps."""
    scales, unit, values = headings.SCALES[quantity], _unit(column, quantity), grid.numbers(column)
    choices = "A, mA, uA or nA" if quantity == "bias" else "s, ms, us, ns or ps"
    where = f"{grid.name}, {column.place}"
    if given is not None:
        wanted = "".join(headings.words(given))
        if wanted not in scales:
            raise InputError(f"--unit is {choices} here, not {given!r}.")
        if unit and scales.get(unit) != scales[wanted]:
            raise InputError(f"{where} is in {unit}, not {given}. Drop --unit or mend the heading.")
        unit = wanted
    grid.require(column, np.abs(values) < 1e30, f", which is no {quantity}. Correct it.")
    if unit in scales:
        return values * scales[unit], ()
    if unit:
        raise InputError(f"{where} is in {unit!r}. Convert it to {choices}, and head it so.")

    largest = np.abs(values).max()
    # Nanowires take from about one to a few hundred µA; a thousandth of that is no bias at all.
    if quantity == "bias" and (largest < 5e-4 or 0.5 <= largest <= 500):
        unit, spelt = ("a", "A") if largest < 5e-4 else ("ua", "uA")
    elif quantity == "time" and not grid.has_header and np.ptp(values) >= len(values) / 2 - 1:
        unit = spelt = "ps"
    else:
        raise InputError(f"{where} has no unit. Give it with --unit: {choices}.")
    message = f"{where} has no unit, and was read in {spelt}. Confirm or change that with --unit."
    return values * scales[unit], (Notice("assumed_unit", message),)


def _rates(grid: Grid, columns: Sequence[Column]) -> Floats:
    rates = []
    for column in columns:
        unit = _unit(column, "rate")
        if per_second := _PER_SECOND.fullmatch(unit):
            unit = f"{per_second[1]}cps"
        elif "mHz" in column.heading:  # not MHz, though headings are read in any case
            unit = "mHz"
        if unit not in headings.SCALES["rate"] and unit not in ("", "counts", "dark", "light"):
            raise InputError(
                f"{grid.name}, {column.place} is in {unit!r}, but labctl needs a count rate. "
                "Convert it to cps, Hz, kHz or MHz, and head it so."
            )
        values = grid.numbers(column)
        grid.require(column, values >= 0, ", but a count rate is not negative. Give raw rates.")
        rates.append(values * headings.SCALES["rate"].get(unit, 1.0))
    return np.column_stack(rates)
