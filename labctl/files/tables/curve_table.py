"""Histograms of times, measured elsewhere."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.curves.scatter import dispersion
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.screen import unwrapped
from labctl.files.tables import headings
from labctl.files.tables.grid import Floats, Grid, is_whole, read_grid
from labctl.files.tables.table_options import TableOptions
from labctl.files.tables.time_axes import Timed, timed_columns, turned_if_in_rows
from labctl.files.tables.totals import without_totals
from labctl.limits import check_limit
from labctl.results import Notice

Curves = dict[str, tuple[Floats, Floats]]
"""By heading: rising times in ps, and counts."""


@dataclass(frozen=True)
class HistogramTable:
    """Times rise. `counts` has a histogram for each heading, in the file's order."""

    time_ps: Floats
    counts: dict[str, NDArray[np.int64]]
    warnings: tuple[Notice, ...] = ()


def read_histograms(
    path: StrPath, options: TableOptions | None = None, *, bin_ps: float | None = None
) -> HistogramTable:
    """Read histograms of whole counts that share their bins."""
    curves, warnings = read_curves(path, options, bin_ps=bin_ps, only_counts=True)
    (first, (time_ps, _)), *others = curves.items()
    for name, (other_ps, _) in others:
        if not np.array_equal(other_ps, time_ps):
            flag = "--rows" if name.startswith("block") else "--columns"
            raise InputError(
                f"In {path}, {first} and {name} differ in their bins. Choose with {flag}."
            )
    counts = {name: values.astype(np.int64) for name, (_, values) in curves.items()}
    return HistogramTable(time_ps, counts, warnings)


def read_curves(
    path: StrPath,
    options: TableOptions | None = None,
    *,
    bin_ps: float | None = None,
    only_counts: bool = False,
) -> tuple[Curves, tuple[Notice, ...]]:
    """Read histograms. Values that are not counts are scaled until they scatter as counts do."""
    options = options or TableOptions()
    grid = without_totals(turned_if_in_rows(read_grid(path, options, "bins")))
    check_limit("channels", len(grid.columns) // 2)
    if _repeats_times(grid):  # if not, a column headed `detector` holds its counts
        grid.require_one_channel()
    blocks, curves, warnings = _histogram_blocks(grid), Curves(), list(grid.warnings)
    for number, block in enumerate(blocks, 1):
        timed = timed_columns(block, options.columns, options.unit, bin_ps)
        counted = [each for each in timed if _are_counts(each.values)]
        if options.columns is None and 0 < len(counted) < len(timed):
            places = ", ".join(each.column.place for each in timed if each not in counted)
            text = f"In {grid.name}, only counts were used, and not {places[:200]}."
            timed, warnings = counted, [*warnings, Notice("ignored_columns", text)]
        for each in timed:
            order = _rising(block, each)
            counts, doubts = _as_counts(block, each, order, only_counts)
            prefix = f"block {number}, " * (len(blocks) > 1)
            name = prefix + (each.column.heading or each.column.place)
            in_order = each.time_ps if isinstance(order, slice) else each.time_ps[order]
            curves[prefix + each.column.place if name in curves else name] = in_order, counts
            warnings += (*each.warnings, *doubts)
    stated = (re.search(r"channels per curve: (\d{1,9})", text) for text in grid.preamble)
    if (bins := next((int(s[1]) for s in stated if s), 0)) > grid.length and options.rows is None:
        text = f"{grid.name} may be cut off: it has {grid.length:,} of its {bins:,} bins."
        warnings.append(Notice("cut_off", text))
    return curves, tuple(dict.fromkeys(warnings))


def _repeats_times(grid: Grid) -> bool:
    others = [column for column in grid.columns if not headings.names_channels(column.heading)]
    return 1 < len(others) < len(grid.columns) and len(set(others[0].cells)) <= grid.length / 2


def _histogram_blocks(grid: Grid) -> list[Grid]:
    """A new histogram begins below a mark, if the times start again or the program says so."""
    if not grid.breaks:
        return [grid]
    first = next((column for column in grid.columns if column.is_numeric), grid.columns[0])
    values = grid.numbers(first, blanks=("",))
    if np.mean(np.diff(values) > 0) > 0.8:
        starts = [row for row in grid.breaks if values[row] < values[row - 1]]
    else:  # only counts
        sizes = set(np.diff([0, *grid.breaks, grid.length]).tolist())
        marked = any(text.startswith(("BLOCK", "[")) for text in grid.preamble)
        starts = list(grid.breaks) if marked or (len(sizes) == 1 and min(sizes) > 20) else []
    return grid.blocks(starts) if starts else [grid]


def _rising(grid: Grid, timed: Timed) -> NDArray[np.intp] | slice:
    if np.all(np.diff(timed.time_ps) > 0):
        return slice(None)
    order = np.argsort(timed.time_ps, kind="stable")
    if len(again := order[1:][np.diff(timed.time_ps[order]) == 0]):
        raise InputError(
            f"{grid.name}, {grid.row_place(int(again.min()))} has the same time as an earlier row. "
            "Choose one histogram with --rows, or save the times with more digits."
        )
    return order


def _are_counts(values: Floats) -> bool:
    """A few bad cells do not make it anything else: they are faults, and get named."""
    bad = np.count_nonzero(~is_whole(values) | (values < 0))
    return bool(bad <= 2 or bad < 0.05 * np.count_nonzero(values))


def _as_counts(
    grid: Grid, timed: Timed, order: NDArray[np.intp] | slice, only_counts: bool
) -> tuple[Floats, list[Notice]]:
    column, values, where = timed.column, timed.values, f"{grid.name}, {timed.column.place}"
    if _are_counts(values):
        grid.require_counts(column, values)
        counts, wraps = unwrapped(np.rint(values, out=values)[order], where)
        # Becker & Hickl's cards can add more than 1 for each photon.
        step = int(np.gcd.reduce(counts.astype(np.int64)))
        if step < 2 or len(np.unique(counts)) < 12:
            return counts, wraps
        done = "They were kept as they are." if only_counts else "They were divided by it."
        text = f"The values in {where} are all multiples of {step}, so are no plain counts. {done}"
        return counts if only_counts else counts / step, [Notice("not_counts", text)]
    grid.require(
        column, values >= 0, ", but a histogram is not negative. Give it with its background."
    )
    if only_counts:
        raise InputError(
            f"{where} holds normalised values, and a run needs counts. `labctl analyse` takes the "
            "file as it is."
        )
    values = values[order] / values.max()
    if not (unit := dispersion(values)[0]) >= 0:
        raise InputError(
            f"{where} holds no counts, and too few bins to show their noise. Give counts."
        )
    text = (
        f"The values in {where} are not counts. The errors, and the counts that are shown, come "
        "from the scatter between bins, and are too good if the curve was smoothed."
    )
    return values / max(unit, 1e-9), [Notice("not_counts", text)]
