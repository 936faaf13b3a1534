"""Which columns of a table are histograms, and the times of their bins."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from labctl.analysis.curves.scatter import dispersion
from labctl.errors import InputError
from labctl.files.evidence import is_axis, is_counts
from labctl.files.tables import curve_units, headings
from labctl.files.tables.grid import Column, Floats, Grid, is_index
from labctl.files.tables.stated_bins import stated_bins_ps
from labctl.results import Notice

_NUMBERS_BINS = re.compile(
    r"(time |adc |tdc )?(bins?|ch|chan|chn|channels?)( (no|nr|num|number|index))?"
)
_BOUNDS = re.compile(r"\b(start|end|stop|left|right|low(er)?|upper|high|from|to)\b")


class NoTimesError(InputError):
    """A table has nothing that gives the times of its bins."""


@dataclass(frozen=True, eq=False)
class Timed:
    """A column of a histogram, cut to its length, with the value and the time of each row."""

    column: Column
    values: Floats
    time_ps: Floats
    warnings: tuple[Notice, ...]


def turned_if_in_rows(grid: Grid) -> Grid:
    """A few long rows, as from `savetxt(file, [time, counts])`, are columns."""
    numeric = [column for column in grid.columns if column.is_numeric]
    if grid.has_header or len(numeric) < (3 if grid.length == 1 else 8 * grid.length):
        return grid
    if numeric[-1].number - numeric[0].number >= len(numeric):
        raise InputError(f"{grid.name} has a cell that is no number among its counts. Correct it.")
    first = grid.columns[0]
    return grid.transposed(None if first.is_numeric else list(map(str, first.cells)), numeric)


def timed_columns(
    grid: Grid, wanted: str | None, unit: str | None, bin_ps: float | None
) -> list[Timed]:
    """Each column of counts goes with the nearest times to its left, or with the bin's width."""
    filled = [c for c in grid.columns if c.is_numeric or (_counts(c) and any(c.cells))]
    picked = filled if wanted is None else grid.find(str(wanted), "--columns")
    axes, numbering = _axes(grid, filled)
    curves = [column for column in filled if column not in (*axes, *numbering)]
    if not axes or not curves:
        for column in filled[:4]:
            if column not in numbering:
                _refuse_tags(grid, column)
    if not (chosen := [c for c in picked if c in curves]) or grid.length < 2:
        raise InputError(
            f"{grid.name} is not a histogram, which has a row for each bin: time_ps,counts."
            if not curves or grid.length < 2
            else f"--columns takes in no counts. {grid.name} has {grid.listing()}."
        )
    if len(curves) == 1:
        axes = [axis for axis in axes if axis in picked] or axes
    stated_ps, source = stated_bins_ps(grid.preamble)
    if bin_ps and stated_ps and not np.allclose(stated_ps, bin_ps, rtol=0.01):
        message = f"{grid.name} says {source[:80]!r}, but the bin was given as {bin_ps:g} ps."
        doubts: tuple[Notice, ...] = (Notice("bin_overridden", message),)
    elif not bin_ps and not axes and "resolution" in source.lower():
        message = (
            f"The bin's width was taken from {source[:80]!r}. If it is another, give --bin-ps."
        )
        doubts = (Notice("assumed_bin", message),)
    else:
        doubts = ()
    if bin_ps or len(stated_ps) != len(curves):
        stated_ps = [bin_ps or (stated_ps[0] if len(set(stated_ps)) == 1 else 0)] * len(curves)

    found, times = [], dict[tuple[Column | None, int, float], tuple[Floats, tuple[Notice, ...]]]()
    for column in chosen:
        axis = max((a for a in axes if a.number < column.number), key=_number, default=None)
        axis = axis or next(iter(axes + numbering), None)
        length, width_ps = _length(grid, axis, column), stated_ps[curves.index(column)]
        if (key := (axis, length, width_ps)) not in times:
            times[key] = _times(grid, axis, axis in numbering, length, unit, width_ps)
        time_ps, warnings = times[key]
        values = grid.numbers(column := _cut(column, length))
        if axis is not None:
            _refuse_photons(grid, time_ps, values)
        found.append(Timed(column, values, time_ps, warnings + doubts))
    varied = [each for each in found if np.ptp(each.values)]
    if varied and all(_are_readings(each.column, each.values) for each in varied):
        raise _photon_list(grid, f"the numbers in {varied[0].column.place} follow no curve")
    return found


def _number(column: Column) -> int:
    return column.number


def _name(column: Column) -> str:
    return " ".join(headings.words(column.heading))


def _counts(column: Column) -> bool:
    return headings.quantity(column.heading) in ("rate", "dark")


def _cut(column: Column, length: int) -> Column:
    return column if length == len(column.cells) else replace(column, cells=column.cells[:length])


def _axes(grid: Grid, filled: Sequence[Column]) -> tuple[list[Column], list[Column]]:
    """The columns of times, and those that only number the rows."""
    others = [column for column in filled if not _counts(column)]
    timed = [c for c in others if curve_units.unit_of(c, "time") in headings.SCALES["time"]]
    # `IRF (10 s)` and `delay 2 ns` name a curve.
    timed = [c for c in timed if not re.search(r"\d ?[a-zµμ]?s\b", c.heading) or _runs(grid, c)]
    numbering = [
        column
        for column in others
        if column not in timed and column.heading and _numbers_rows(grid, column)
    ]
    rest = [column for column in others if column not in (*timed, *numbering)]
    named = [c for c in rest if headings.quantity(c.heading) == "time" and len(filled) > 1]
    axes = timed or [c for c in named if c is named[0] or _runs(grid, c)]
    if rest and rest[0] is filled[0] and rest[0] not in axes and len(filled) > 1:
        first, second = filled[:2]
        if is_index(first.cells) and (axes or (len(filled) > 2 and _runs(grid, second))):
            numbering.append(first)
            first = second
        if not axes and (_runs(grid, first) or _mostly_rises(grid, first)):
            # Some programs repeat the times before each curve.
            axes = [first, *(c for c in rest if c.number > first.number + 1 and _runs(grid, c))]
    if not axes and not numbering and grid.length > 20:
        axes = [column for column in rest if _runs(grid, column)]
    # Of a bin's start, middle and end, one is enough.
    twins = [b for a, b in pairwise(axes) if _BOUNDS.search(_name(b)) and b.number == a.number + 1]
    return [axis for axis in axes if axis not in twins], numbering + twins


def _numbers_rows(grid: Grid, column: Column) -> bool:
    if headings.role(column.heading) == "index" and column.heading:
        return True
    return (
        bool(_NUMBERS_BINS.fullmatch(_name(column)))
        and _mostly_rises(grid, column)
        and 1 in _steps(grid, column)
    )


def _steps(grid: Grid, column: Column) -> Floats:
    start = replace(column, cells=column.cells[:200])
    lenient = replace(grid, decimal_is_sure=True)
    return np.diff(lenient.numbers(start, blanks=("",)))


def _runs(grid: Grid, column: Column) -> bool:
    """Whether it goes in even steps, as no counts do."""
    steps = _steps(grid, column)
    steps = steps[~np.isnan(steps)]
    if _is_rounded(np.append(0, np.cumsum(steps))):
        return True
    return bool(len(steps) > 1 and steps[0] and np.allclose(steps, steps.mean(), rtol=0.3, atol=0))


def _mostly_rises(grid: Grid, column: Column) -> bool:
    """Or falls. A short table is taken to begin with its times, so that its faults are named."""
    steps = _steps(grid, column)
    return bool(len(steps) < 8 or max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9)


def _length(grid: Grid, axis: Column | None, column: Column) -> int:
    """Curves side by side may differ in length, and the edges of bins are one more than they."""
    if axis is None or column.cells[-1] != "":
        return grid.length
    rows = [
        max((i + 1 for i, cell in enumerate(c.cells) if cell != ""), default=0)
        for c in (axis, column)
    ]
    edges = rows[0] == rows[1] + 1 and re.search(r"edge|^bins\b", _name(axis))
    return rows[1] if rows[1] > 1 and (edges or rows[0] == rows[1]) else grid.length


def _times(
    grid: Grid, axis: Column | None, numbers: bool, length: int, unit: str | None, bin_ps: float
) -> tuple[Floats, tuple[Notice, ...]]:
    if axis is None:
        # A row that --rows leaves out still had its bin.
        values = (np.arange(length) if grid.kept is None else grid.kept) * 1.0
    else:
        edges = length < grid.length and axis.cells[length] != ""
        axis = _cut(axis, length + edges)
        values = grid.numbers(axis)
        bare = (
            not curve_units.unit_of(axis, "time")
            and not np.any(values % 1)
            and 1 in np.diff(values)
        )
        if unit or not (numbers or (bare and bin_ps)):
            try:
                values, warnings = curve_units.time_ps(grid, axis, unit, bin_ps)
            except InputError:
                _refuse_photons(grid, values, None)
                raise
            values, rounded = _unrounded(values, grid, axis)
            return (values[1:] + values[:-1]) / 2 if edges else values, warnings + rounded
        values = values[:length] - (values[0] == 1)
    if not bin_ps:
        raise NoTimesError(
            f"{grid.name} is not a histogram as it stands: it has no column of times, and does not "
            "state one width for its bins. If its rows are bins, give their width with --bin-ps."
        )
    return (values + 0.5) * bin_ps, ()


def _is_rounded(times: Floats) -> bool:
    """Whether even times were saved with so few digits that neighbours are often the same."""
    return len(times) > 20 and np.mean(np.diff(times) == 0) > 0.05 and is_axis(times)


def _unrounded(time_ps: Floats, grid: Grid, axis: Column) -> tuple[Floats, tuple[Notice, ...]]:
    if not _is_rounded(time_ps):
        return time_ps, ()
    rows = np.arange(len(time_ps))
    bin_ps, start_ps = np.polyfit(rows, time_ps, 1)
    message = (
        f"The times in {grid.name}, {axis.place} have too few digits to tell the bins apart. They "
        f"were taken to be even, which makes each {bin_ps:.4g} ps wide."
    )
    return start_ps + bin_ps * rows, (Notice("rounded_times", message),)


def _are_readings(column: Column, values: Floats) -> bool:
    """Whole numbers with no peak and no slope, which do not scatter as a flat background does."""
    if len(values) < 50 or not is_counts(values := values[:100_000]):
        return False
    middle, spread = np.median(values), np.std(values)
    unrelated = np.var(np.diff(values)) > 1.4 * spread**2
    if not unrelated or middle < 5 or values.max() > middle + 5 * spread:
        return False
    # A tagger's unequal bins also scatter more than counts, but nothing makes them scatter less.
    names_other = column.heading and not headings.is_known(column.heading)
    return bool(spread**2 < 0.5 * middle or (names_other and spread**2 > 20 * middle))


def _refuse_photons(grid: Grid, times: Floats, counts: Floats | None) -> None:
    """Bins follow each other evenly, at least at the peak. Photons come at random."""
    early = np.abs(np.diff(times[:10_000]))
    if len(early) < 10 or np.mean(np.abs(np.diff(early)) < 0.1 * early[1:]) > 0.5:
        return
    steps = np.abs(np.diff(times))
    if counts is not None:
        # A histogram may leave out its empty bins, or round its times.
        top = int(counts.argmax())
        close = steps[max(top - 1, 0) : top + 1].max() < 2.1 * steps.min()
        if close and (counts[top] > 3 * np.median(counts) or steps.max() < 3 * steps.min()):
            return
    raise _photon_list(grid, "its times come at random")


def _refuse_tags(grid: Grid, column: Column) -> None:
    values = grid.numbers(column, blanks=("",))
    if len(values) < 50 or np.isnan(values).any() or _runs(grid, column):
        return
    if np.mean(np.diff(values) > 0) > 0.95:
        raise _photon_list(grid, f"the numbers in {column.place} keep rising")
    # Counts resemble their neighbours, or scatter like counts. The delays of photons do neither.
    unrelated = np.var(np.diff(values)) > 1.4 * np.var(values) > 0
    if unrelated and np.mean(values > 0) > 0.98 and np.std(values) < 2 * np.mean(values):
        found, doubt = dispersion(values)
        if abs(math.log(found + 1e-9)) > 3 * doubt:
            raise _photon_list(grid, f"the numbers in {column.place} follow no curve")


def _photon_list(grid: Grid, sign: str) -> InputError:
    return InputError(
        f"{grid.name} is not a histogram: {sign}, so it seems to be a list of {grid.length:,} "
        "photons. Save a histogram of their delays, as time_ps,counts. A file with one delay in "
        "ps on each line can go to `labctl import --layout delays`."
    )
