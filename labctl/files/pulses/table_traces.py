"""Traces in a table: side by side in a wide one, or one below another in a narrow one."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from labctl.analysis.classes.sorting import MOST_LIGHTS
from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.evidence import is_axis, is_counts, is_spectrum
from labctl.files.pulses.blocks import read_block, shows_pulse
from labctl.files.pulses.columns import (
    block_of,
    first_run,
    is_channel,
    is_timed,
    says_counts,
    source_of,
    unit_of,
)
from labctl.files.pulses.contents import FEWEST_SAMPLES, Content, Traces, in_memory
from labctl.files.pulses.stored import Stored
from labctl.files.tables.grid import Column, Grid
from labctl.files.tables.settings_lines import stated

_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)
_ONE_OF_MANY = re.compile(r"trace|seg|frame|wave|wfm|pulse|event", re.IGNORECASE)
# Most oscilloscopes have up to four inputs, and a few have eight.
_USUAL_INPUTS, _MOST_INPUTS = 4, 8


def wide_traces(
    grid: Grid, holds: str | None, axis: Column | None, columns: list[Column], mu: Array | None
) -> Content | None:
    """None if headings stand over numbers that show no pulse."""
    timed = axis is not None and is_timed(grid, axis)
    if axis is not None and not is_axis(times := grid.numbers(axis)):
        if timed and np.any(np.diff(times) < 0):
            return None  # several traces in each column
        timed = False  # the times of the triggers
    if grid.has_header:
        # The headings of samples differ only in their numbers.
        stems = [_NUMBER.sub("", column.heading) for column in columns]
        stem, count = Counter(stems).most_common(1)[0]
        if count >= FEWEST_SAMPLES:
            columns = [column for column, own in zip(columns, stems, strict=True) if own == stem]
        elif not (holds or timed):
            return None
        if timed:
            _refuse_channels(grid, columns, holds)
    block = block_of(grid, columns)
    if grid.has_header and holds is None:
        is_sure = timed and not is_counts(block)
        if says_counts(columns[0]) or not (is_sure or shows_pulse(block) or shows_pulse(block.T)):
            return None
    if axis is not None:
        block = np.column_stack([grid.numbers(axis), block])
    content = read_block(Stored.of(block), grid.name, holds, mu, timed=timed)
    if isinstance(content, Traces):
        return replace(content, unit=unit_of(grid, columns[0]))
    return content


def narrow_traces(
    grid: Grid, holds: str | None, axis: Column | None, columns: list[Column], *, chosen: bool
) -> Traces | None:
    """None if there is at most one, which is left for all the files to decide together."""
    length = _trace_length(grid, axis, holds)
    if length == grid.length and len(columns) == 1:
        return None
    if holds is None and not _look_like_traces(grid, axis, columns, length, chosen):
        return None
    _refuse_channels(grid, columns, holds)
    _check_lengths(grid, axis, length)
    traces = block_of(grid, columns).T.reshape(-1, length)
    layout = " and ".join(map(source_of, columns)) if chosen else ""
    return in_memory(traces, from_scope=True, unit=unit_of(grid, columns[0]), layout=layout)


def _look_like_traces(
    grid: Grid, axis: Column | None, columns: list[Column], length: int, chosen: bool
) -> bool:
    """Several columns that were `chosen` are the values of each pulse."""
    timed = axis is not None and is_timed(grid, axis)
    if any(map(says_counts, columns)) or length < FEWEST_SAMPLES:
        return False
    if len(columns) > 1 and (chosen or not (timed or length < grid.length)):
        return False
    numbers = block_of(grid, columns[:1])[:, 0]
    if is_spectrum(numbers[:length]):
        return False
    if timed and (all(map(is_channel, columns)) or not chosen) and not is_counts(numbers):
        return True
    whole = numbers[: grid.length // length * length].reshape(-1, length)
    return len(whole) > 1 and shows_pulse(whole)


def _trace_length(grid: Grid, axis: Column | None, holds: str | None) -> int:
    """By the times, by the file's own word, or by the lines between the traces."""
    if axis is not None and (run := first_run(grid.numbers(axis))) < grid.length:
        return run if run >= FEWEST_SAMPLES else grid.length
    told = stated(grid.preamble, "record length|segmentsize|points") or ""
    if told.isdecimal() and FEWEST_SAMPLES <= int(told) <= grid.length / 2:
        return int(told)
    sizes = set(np.diff([0, *grid.breaks, grid.length]).tolist())
    many = holds is not None or len(grid.breaks) > MOST_LIGHTS
    if many and len(sizes) == 1 and min(sizes) >= FEWEST_SAMPLES:
        return int(min(sizes))
    return grid.length


def _check_lengths(grid: Grid, axis: Column | None, length: int) -> None:
    if length < FEWEST_SAMPLES:
        raise InputError(f"{grid.name} has {length} rows, too few for a trace in each column.")
    whole = grid.length // length * length
    even = whole
    if axis is not None and length < grid.length:
        steps = np.diff(grid.numbers(axis)[:whole].reshape(-1, length))
        broken = ((steps < 0) | (steps > 3 * steps[0].max())).any(axis=1)
        even = length * int(broken.argmax()) if broken.any() else whole
    if even < grid.length:
        raise InputError(
            f"The traces in {grid.name} have {length:,} samples, but the one from "
            f"{grid.row_place(even)} on has not. Keep those before it with --rows 1-{even}."
        )


def _refuse_channels(grid: Grid, columns: list[Column], holds: str | None) -> None:
    """A few columns against one time are more often an oscilloscope's inputs than traces of one."""
    names = {column.heading for column in columns}
    if not 1 < len(columns) <= _MOST_INPUTS:
        return
    if len(names) > 1 and all(map(is_channel, columns)):
        listed = ", ".join(column.heading for column in columns)
        raise InputError(
            f"{grid.name} has several channels: {listed}. Name the detector's with "
            f'--value, as in --value "{columns[0].heading}".'
        )
    if holds is None and len(columns) <= _USUAL_INPUTS and not all(map(_ONE_OF_MANY.search, names)):
        # A number would be taken for a heading, if there is one like it.
        is_numbered = len(names) > 1 and any(name[:1].isdigit() for name in names)
        first = f'"{columns[0].heading}"' if is_numbered else columns[0].number
        raise InputError(
            f"{grid.name} has {len(columns)} columns beside its times. If they are channels, name "
            f"the detector's, as with --value {first}. If each is one of its traces, "
            "give --holds traces."
        )
