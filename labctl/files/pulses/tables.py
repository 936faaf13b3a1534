"""Pulses in a table: values, histograms, or an oscilloscope's traces."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.evidence import follows_curve, is_axis, is_counts, is_spectrum
from labctl.files.pulses.columns import (
    block_of,
    glance,
    is_channel,
    is_timed,
    numbers_rows,
    runs_evenly,
    says_counts,
    says_time,
    source_of,
    taking_turns,
    unit_of,
)
from labctl.files.pulses.contents import (
    FEWEST_SAMPLES,
    Binned,
    Choice,
    Content,
    Series,
    Values,
)
from labctl.files.pulses.table_traces import narrow_traces, wide_traces
from labctl.files.pulses.units import unit_in
from labctl.files.screen import is_sorted
from labctl.files.tables.grid import Column, Grid, is_index, read_grid
from labctl.files.tables.numbers import is_number
from labctl.results import Notice


def read_table(path: Path, choice: Choice) -> tuple[Sequence[Content | Series], tuple[Notice, ...]]:
    grid = read_grid(path, choice.table, "rows")
    mu_column = _one(grid, choice.mu_column, "--mu-column") if choice.mu_column else None
    mu = None
    if mu_column:
        mu = grid.numbers(mu_column)
        grid.require(mu_column, mu >= 0, ", but μ cannot be negative. Correct it.")
    named = [_one(grid, name, "--value") for name in choice.value]
    picked = grid.pick(choice.table.columns, lambda _: False).columns
    columns = [column for column in picked if column.is_numeric and column is not mu_column]
    if not columns:
        raise InputError(f"{grid.name} has no column of numbers to sort.")
    if grid.length == 1 and not (named or grid.has_header) and len(columns) >= FEWEST_SAMPLES:
        return [Series("", block_of(grid, columns)[0])], grid.warnings
    if len(columns) > 2 and grid.has_header and numbers_rows(columns[0]):
        columns = columns[1:]
    if choice.counts is not None or choice.holds == "histogram":
        return _asked_histograms(grid, choice, columns, named, mu), grid.warnings
    grid.require_one_channel(named or (columns if len(columns) == 1 else []))
    grid = _noting_turns(grid, [mu_column, *named])
    if choice.table.columns is None and not named and not grid.has_header:
        _refuse_text_among(grid, columns)
    return _contents(grid, choice.holds, columns, named, mu), grid.warnings


def _contents(
    grid: Grid, holds: str | None, columns: list[Column], named: list[Column], mu: Array | None
) -> Sequence[Content | Series]:
    if len(columns) > FEWEST_SAMPLES and _is_below_corner(grid, columns[0]):
        columns = columns[1:]
    if len(columns) > 3 and all(is_axis(glance(grid, column)) for column in columns[::2]):
        columns = [columns[0], *columns[1::2]]  # each trace has its own times
    if holds is None and not named and (pair := _bins_and_counts(grid, columns)):
        return _histograms(grid, pair[0], [pair[1]], mu)

    first, *others = _axis_first(grid, columns, named)
    columns = [first, *others]
    axis = first if others and first not in named and runs_evenly(grid, first, holds) else None
    data = named or (others if axis else columns)
    traces: Content | None = None
    if len(data) >= FEWEST_SAMPLES and holds != "values":
        traces = wide_traces(grid, holds, axis, data, mu)
    if not traces and holds in (None, "traces") and mu is None:
        traces = narrow_traces(grid, holds, axis, data, chosen=bool(named))
    if traces:
        return [traces]
    if len(data) == 1 and mu is None:
        return [_series(grid, axis, data[0], bool(named))]
    if holds in (None, "values") and len(data) <= (2 if named or holds else 1):
        unit = unit_in(data[0].heading) if len(data) == 1 else ""
        return [Values([c.heading or "value" for c in data], block_of(grid, data), mu, unit)]
    if holds == "traces":
        raise InputError(f"Give the μ of the traces in {grid.name} with --mu, not --mu-column.")
    advice = "Name the one or two with a value for each pulse with --value"
    if holds is None:
        advice += ", or a histogram's counts with --counts. If they are traces, give --holds traces"
    elif holds == "histogram2d":
        advice = f"A histogram in two dimensions has {FEWEST_SAMPLES} or more. Leave out --holds"
    raise InputError(f"{grid.name} has the columns {grid.listing()}. {advice}.")


def _find(grid: Grid, name: str, flag: str) -> list[Column]:
    """Keysight heads its channels 1, 2..., and such a heading goes before a column's number."""
    headed = [column for column in grid.columns if column.heading.partition(" (")[0] == name]
    return headed if name.isdigit() and headed else grid.find(name, flag)


def _one(grid: Grid, name: str, flag: str) -> Column:
    found = _find(grid, name, flag)
    if len(found) > 1:
        places = " and ".join(column.place for column in found[:2])
        raise InputError(f"{flag} {name} fits both {places} of {grid.name}. Give its number.")
    return found[0]


def _noting_turns(grid: Grid, used: list[Column | None]) -> Grid:
    """It may as well be a setting of the light, so it is no ground for a refusal."""
    for column in grid.columns:
        if column not in used and (turns := taking_turns(column)):
            name = column.heading or column.number
            message = (
                f"In {grid.name}, {column.place} goes through {', '.join(turns)} again and again. "
                "If those are channels, they were mixed and the classes are wrong. Choose one, as "
                f'with --where "{name}={turns[0]}".'
            )
            return grid.noting("mixed_channels", message)
    return grid


def _refuse_text_among(grid: Grid, columns: list[Column]) -> None:
    """What stands before a column of flags or dates is no part of a trace."""
    span = range(columns[0].number, columns[-1].number)
    texts = [c for c in grid.columns if c.number in span and not c.is_numeric]
    if texts and len(columns) >= FEWEST_SAMPLES:
        raise InputError(
            f"{grid.name} has no headings, and text in {texts[-1].place}. Choose the samples with "
            f"--columns, as in --columns {texts[-1].number + 1}-, or a value with --value."
        )


def _is_below_corner(grid: Grid, column: Column) -> bool:
    """Whether it numbers the traces, with a word or nothing in the row of their times."""
    return not (grid.has_header or is_number(column.cells[0])) and is_index(column.cells[1:])


def _axis_first(grid: Grid, columns: list[Column], named: list[Column]) -> list[Column]:
    """The times may stand behind the samples, or behind a column that numbers the traces."""
    if not 1 < len(columns) < FEWEST_SAMPLES or columns[1] in named:
        return columns
    first, second, *rest = columns
    if not (rest or says_time(second)) or not runs_evenly(grid, second, None):
        return columns
    if rest and is_sorted(glance(grid, first)):
        return [second, *rest]
    return [second, first, *rest] if says_time(second) else columns


def _series(grid: Grid, axis: Column | None, column: Column, is_named: bool) -> Series:
    series = Series(column.heading, grid.readings(column), unit_of(grid, column))
    if is_named:
        series = replace(series, source=source_of(column))
    if axis is None:
        return series
    series = replace(series, axis=grid.numbers(axis), axis_name=axis.heading)
    series = replace(series, axis_unit=unit_in(axis.heading))
    if is_counts(series.numbers):
        # An oscilloscope's raw numbers look like counts, and 0, 1, 2... may number pulses.
        is_open = is_named or is_channel(column) or is_index(axis.cells)
        no_curve = series.numbers.min() > 0 and not follows_curve(series.numbers)
        return series if is_open or no_curve else replace(series, suggests="histogram")
    is_scopes = is_channel(column) or not is_named or follows_curve(series.numbers)
    return replace(series, suggests="traces") if is_scopes and is_timed(grid, axis) else series


def _bins_and_counts(grid: Grid, columns: list[Column]) -> tuple[Column, Column] | None:
    """The two as a histogram, in either order, if a heading or uneven bins leave no doubt."""
    if len(columns) != 2:
        return None
    for axis, counts in (columns, columns[::-1]):
        if says_counts(counts) and not says_counts(axis):
            return axis, counts
    for axis, counts in (columns, columns[::-1]):
        centres, numbers = grid.readings(axis), grid.readings(counts)
        if axis is columns[0] and is_axis(centres):
            return None
        in_order = is_sorted(centres) and len(np.unique(centres)) == len(centres)
        if in_order and is_counts(numbers) and follows_curve(numbers) and not is_channel(counts):
            return axis, counts
    return None


def _asked_histograms(
    grid: Grid, choice: Choice, columns: list[Column], named: list[Column], mu: Array | None
) -> list[Content]:
    counts = _find(grid, choice.counts, "--counts") if choice.counts else []
    if not counts and not named and (pair := _bins_and_counts(grid, columns)):
        counts = [pair[1]]
    rest = [column for column in columns if column not in counts]
    bare = len(columns) == 1 or not rest or (not named and is_spectrum(glance(grid, rest[0])))
    axis = None if bare else (named + rest)[0]
    counts = counts or [column for column in columns if column is not axis]
    grid.require_one_channel([*counts, *([axis] if axis else [])])
    if axis in counts:
        raise InputError(f"--value names the bins of {grid.name}, and --counts another column.")
    return _histograms(grid, axis, counts, mu)


def _histograms(
    grid: Grid, axis: Column | None, columns: list[Column], mu: Array | None
) -> list[Content]:
    """Without an axis, the bins are numbered."""
    name, unit = (axis.heading or "value", unit_in(axis.heading)) if axis else ("bin", "")
    found: list[Content] = []
    for column in columns:
        counts = grid.numbers(column)
        grid.require_counts(column, counts)
        label = column.heading if len(columns) > 1 else ""
        for level in [None] if mu is None else np.unique(mu).tolist():
            rows = slice(None) if mu is None else mu == level
            centres = (
                grid.numbers(axis)[rows] if axis else np.arange(counts[rows].size, dtype=float)
            )
            found.append(Binned(name, label, centres, counts[rows], level, unit))
    return found
