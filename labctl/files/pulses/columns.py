"""What the heading and the numbers of one column say about it."""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.evidence import is_axis
from labctl.files.pulses.contents import FEWEST_SAMPLES
from labctl.files.pulses.units import unit_in, unit_named
from labctl.files.screen import is_sorted
from labctl.files.tables import headings
from labctl.files.tables.grid import Column, Grid, is_index
from labctl.files.tables.layout import as_text
from labctl.files.tables.settings_lines import stated

_CHANNEL = re.compile(r"(?i)(ch(an(nel)?)?|c) ?[\da-d]v?\b|ampl|volt|^v$|\d \(volt")
_SAMPLE_AXIS = re.compile(r"(?i)(x|\(?seconds?\)?|samples?)( \(.*)?")
# So many rows show that a column repeats itself by design.
_TELLING_ROWS = 64


def block_of(grid: Grid, columns: Sequence[Column]) -> Array:
    """[row, column], with any overloads."""
    return np.transpose([grid.readings(column) for column in columns])


def glance(grid: Grid, column: Column) -> Array:
    """Its numbers, or none if a cell is bad: a column that is not used may have faults."""
    try:
        return grid.readings(column)
    except InputError:
        return np.zeros(0)


def numbers_rows(column: Column) -> bool:
    return headings.role(column.heading) == "index" and is_index(column.cells)


def taking_turns(column: Column) -> list[str]:
    """The few cells that it repeats in a fixed order, too few to be the times of a trace."""
    cells = list(islice(column.cells, _TELLING_ROWS))
    turns = list(dict.fromkeys(cells))
    if len(cells) < _TELLING_ROWS or not 1 < len(turns) < FEWEST_SAMPLES or "" in turns:
        return []
    return list(map(as_text, turns)) if cells[len(turns) :] == cells[: -len(turns)] else []


def says_time(column: Column) -> bool:
    is_time = headings.quantity(column.heading) == "time"
    return is_time or bool(_SAMPLE_AXIS.fullmatch(column.heading))


def says_counts(column: Column) -> bool:
    return headings.quantity(column.heading) == "rate"


def is_channel(column: Column) -> bool:
    """Whether it is headed as an oscilloscope heads its inputs."""
    return bool(_CHANNEL.match(column.heading))


def runs_evenly(grid: Grid, column: Column, holds: str | None) -> bool:
    """Whether it times or numbers the rows, once or again for each trace."""
    if numbers_rows(column):
        return True
    numbers = glance(grid, column)
    if holds == "traces" and (says_time(column) or is_sorted(numbers)):
        return True
    run = numbers[: first_run(numbers)]
    return len(run) >= FEWEST_SAMPLES and is_axis(run)


def is_timed(grid: Grid, axis: Column) -> bool:
    """Without headings, 0, 1, 2... may number the pulses as well as the samples."""
    return says_time(axis) or not (grid.has_header or is_index(axis.cells))


def first_run(times: Array) -> int:
    """The number of times before they start again or leap ahead."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(times)
    usual = np.max(steps[: FEWEST_SAMPLES - 1], initial=0) or np.inf
    return int(np.argmax(np.append((steps < 0) | (steps > 3 * usual), True))) + 1


def source_of(column: Column) -> str:
    return f'under "{column.heading}"' if column.heading else f"from column {column.number}"


def unit_of(grid: Grid, column: Column) -> str:
    above = stated(grid.preamble, "vertical units?|y[ _-]?units?")
    return unit_in(column.heading) or unit_named(above or "")
