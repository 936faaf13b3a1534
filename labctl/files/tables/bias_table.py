"""Count rates against bias, measured elsewhere."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.screen import unwrapped_curve
from labctl.files.tables import curve_units, headings
from labctl.files.tables.grid import Column, Floats, Grid, is_index, read_grid
from labctl.files.tables.table_options import TableOptions
from labctl.files.tables.totals import without_totals
from labctl.results import Notice

_NOT_READINGS = re.compile(r"\b(std|stddev|stdev|sd|sigma|σ|err|error|uncertainty|expected)\b")
_NET = re.compile(
    r"\b(net|minus|less|sub|subtracted)\b|(dark|background|dcr) (counts? )?(corr|free|removed)"
)
_MINUS_DARK = re.compile(r"(?i)\w\)? ?[-−–] ?(dark|dcr|background|bg\b)")
# A bare hyphen may only join words, as in `counts-dark` beside `counts-light`.
_SURELY_MINUS = re.compile(r"(?i) [-–] |[−]|^(pcr|lcr|light|signal|total|photon)")
_OTHER_VOLTAGE = re.compile(r"trig|thr|level|height|amp|pulse|device|sample|dut")


@dataclass(frozen=True)
class BiasTable:
    """Rows are in the file's order; each repeated reading is a column."""

    bias_ua: Floats
    counts_cps: Floats
    dark_cps: Floats | None
    warnings: tuple[Notice, ...] = ()
    is_net: bool = False
    """Whether the counts are free of dark counts, which the table then does not give."""

    def text(self) -> str:
        points, readings = self.counts_cps.shape
        text = f"{points:,} points from {self.bias_ua.min():.4g} to {self.bias_ua.max():.4g} µA"
        if readings > 1:
            text += f", each read {readings} times"
        return text if self.dark_cps is None else f"{text}, with dark counts"


def read_bias(
    path: StrPath,
    options: TableOptions | None = None,
    *,
    bias: str | None = None,
    counts: str | None = None,
    dark: str | None = None,
    resistance_ohm: float | None = None,
) -> BiasTable:
    """Read `bias_uA,counts_cps,dark_cps`, or the columns named as for `--columns`."""
    options = options or TableOptions()
    if resistance_ohm is not None and not 1 <= resistance_ohm <= 1e10:
        raise InputError(f"--resistance-ohm lies from 1 to 1e10, not at {resistance_ohm:g}.")
    grid = without_totals(_turned_if_in_rows(read_grid(path, options, "points")))
    axis = _bias_column(grid, bias, resistance_ohm is not None)
    grid = grid.pick(options.columns, lambda column: column is axis)
    lit = [] if counts is None else _chosen(grid, str(counts), "--counts")
    unlit = [] if dark is None else _chosen(grid, str(dark), "--dark")
    if len({axis, *lit, *unlit}) <= len(lit) + len(unlit):
        raise InputError("--bias, --counts and --dark must choose different columns.")
    grid.require_one_channel([axis, *lit, *unlit])
    rest = [c for c in _beside(grid, axis) if c not in lit and c not in unlit]
    if grid.has_header:
        net = [column for column in rest if _says_net(column)]
        raw = [column for column in rest if column not in net]
        unlit = unlit or _readings(grid, raw, "dark", "--dark")
        lit = lit or _readings(grid, raw, "rate", "--counts") or _one_curve(grid, net, "--counts")
    elif not lit and len(rest) <= (1 if unlit else 2):
        lit, unlit = rest[:1], unlit or rest[1:]
    if not lit:
        raise InputError(
            f"{grid.name} does not say which columns hold the count rate. Choose among "
            f"{grid.listing()} with --counts, and --dark for dark counts."
        )
    bias_ua, warnings = curve_units.bias_ua(grid, axis, options.unit, resistance_ohm)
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
    counts_cps = _rates(grid, lit, may_be_net=True)
    dark_cps = _rates(grid, unlit, may_be_net=False) if unlit else None
    for rates, columns in ((counts_cps, lit), (dark_cps, unlit)):
        if rates is not None:
            warnings += _unwrap(grid, columns, rates, np.argsort(np.abs(bias_ua), kind="stable"))
    headed_net = _says_net(lit[0]) or bool(unlit and _MINUS_DARK.search(lit[0].heading))
    is_net = headed_net or counts_cps.min() < 0
    if is_net:
        sign = "its heading" if headed_net else "its negative values"
        message = (
            f"By {sign}, {grid.name}, {lit[0].place} is free of dark counts already. None were "
            "subtracted from it."
        )
        warnings += (Notice("net_counts", message),)
        if dark_cps is not None:  # the analysis takes them off again
            counts_cps, is_net = counts_cps + dark_cps.mean(axis=1, keepdims=True), False
    elif unlit and "corrected" in _name(lit[0]):
        message = (
            f"{grid.name}, {lit[0].place} may be free of dark counts already, and they were "
            "subtracted again. If so, keep only that column with --columns."
        )
        warnings += (Notice("subtracted_twice", message),)
    return BiasTable(bias_ua, counts_cps, dark_cps, grid.warnings + warnings, bool(is_net))


def _turned_if_in_rows(grid: Grid) -> Grid:
    """Rows that begin with their names, one of them the bias, are columns."""
    first, *others = grid.columns
    if grid.has_header or first.is_numeric or len(others) < max(grid.length, 3):
        return grid
    names = [str(cell) for cell in first.cells]
    if not any(headings.quantity(name) in ("bias", "rate") for name in names):
        return grid
    return grid.transposed(names, others)


def _name(column: Column) -> str:
    return " ".join(headings.words(column.heading))


def _says_net(column: Column) -> bool:
    """`net_cps`, `counts minus dark`, `counts - dark`, `PCR-DCR`."""
    difference = _MINUS_DARK.search(column.heading) and _SURELY_MINUS.search(column.heading)
    return bool(_NET.search(_name(column)) or difference)


def _chosen(grid: Grid, wanted: str, flag: str) -> list[Column]:
    """The start of a heading does not take in the curve's errors, nor its dark counts."""
    found = grid.find(wanted, flag)
    if "," in wanted or wanted.strip()[:1].isdigit():
        return found
    found = [column for column in found if not _NOT_READINGS.search(_name(column))] or found
    lit = [column for column in found if headings.quantity(column.heading) != "dark"]
    return lit if lit and flag == "--counts" else found


def _bias_column(grid: Grid, wanted: str | None, in_volts: bool) -> Column:
    numeric = [column for column in grid.columns if column.is_numeric] or list(grid.columns)
    if wanted is not None:
        found = grid.find(str(wanted), "--bias")
    elif not grid.has_header:
        if len(numeric) > 2 and grid.length > 2 and is_index(numeric[0].cells):
            steps = np.diff(grid.numbers(numeric[1]))
            if steps[0] and np.allclose(steps, steps[0], rtol=0.01, atol=0):
                return numeric[1]
        return numeric[0]
    else:
        named = [column for column in numeric if headings.quantity(column.heading) == "bias"]
        # Of `Bias (V), Current (uA)`, the one that needs nothing more.
        units = headings.SCALES["bias"]
        currents = [c for c in named or numeric if curve_units.unit_of(c, "bias") in units]
        volts = [c for c in numeric if curve_units.is_voltage(c)]
        volts = [c for c in volts if c in named] or [
            c for c in volts if not _OTHER_VOLTAGE.search(_name(c))
        ]
        found = (volts if in_volts else []) or currents or named or volts
    if len(found) != 1:
        raise InputError(
            f"{grid.name} needs one column for the bias, and has {grid.listing()}. Head it "
            "bias_uA, or choose it with --bias."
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
    return _one_curve(grid, [c for c in columns if headings.quantity(c.heading) == quantity], flag)


def _one_curve(grid: Grid, columns: Sequence[Column], flag: str) -> list[Column]:
    """The repeated readings of one curve: headings that differ only in a count from 0 or 1."""
    found = [column for column in columns if not _NOT_READINGS.search(_name(column))]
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


def _unwrap(
    grid: Grid, columns: Sequence[Column], rates: Floats, order: NDArray[np.intp]
) -> tuple[Notice, ...]:
    """Puts `rates` right in place. `order` is that of rising bias."""
    notices = []
    for i, column in enumerate(columns):
        rates[order, i], found = unwrapped_curve(rates[order, i], f"{grid.name}, {column.place}")
        notices += found
    return tuple(notices)


def _rates(grid: Grid, columns: Sequence[Column], *, may_be_net: bool) -> Floats:
    return np.column_stack([curve_units.rate_cps(grid, c, may_be_net=may_be_net) for c in columns])
