"""A block of numbers: traces in its rows or its columns, or a histogram in two dimensions."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from labctl.analysis.classes.traces import Chunk
from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.evidence import follows_curve, is_axis, is_counts, is_spectrum
from labctl.files.pulses.contents import FEWEST_SAMPLES, Plane, Traces, in_memory
from labctl.files.pulses.stored import Stored
from labctl.files.screen import OVERLOAD

_CHUNK_NUMBERS = 1 << 18
# So many rows show whether a column counts them.
_TELLING_ROWS = 12
# A board, a channel, a trigger's number and its time.
_MOST_LABELS = 4


def read_block(
    block: Stored, name: str, holds: str | None, mu: Array | None, *, timed: bool = False
) -> Plane | Traces:
    """`timed` says that the first column has times, so that traces are likely to run down."""
    if holds not in (None, "histogram2d", "traces"):
        raise InputError(
            f"{name} is a block of {block.shape[0]:,} by {block.shape[1]:,} numbers. For --holds "
            f"{holds}, save one row or column of it as an array of its own."
        )
    rows = max(_CHUNK_NUMBERS // block.shape[1], 1)
    start = next(block.pieces(max(rows, _TELLING_ROWS + 1)))
    top = int(len(start) > 1 and _is_times(start[0]) and not _is_times(start[1]))
    left = max(_labels(start[top:]), timed)
    end = block.shape[1] - _labels(start[top:, left:][:, ::-1])

    def pieces() -> Iterator[Chunk]:
        for number, piece in enumerate(block.pieces(rows)):
            yield piece[top if number == 0 else 0 :, left:end]

    start = start[top:, left:end]
    if _is_plane(start, holds, name):
        counts = block.whole()[top:, left:end]
        if not is_counts(counts):
            raise InputError(f"The counts in {name} are not whole numbers from 0. Give raw counts.")
        return Plane(counts)
    timed = timed and not top
    if mu is None and _runs_down(start, pieces(), timed):
        traces = block.whole()[top:, left:end].T
        if holds is None and is_spectrum(traces[0]):
            raise InputError(
                f"{name} could hold a histogram or a trace in each column. Give --holds histogram "
                "or --holds traces."
            )
        return in_memory(traces, from_scope=left > 0, layout="one in each column")
    end -= _padding(start)
    layout = ["one in each row"]
    if top:
        layout.append("below their times")
    if left:
        layout.append(f"from column {left + 1} on")
    if end < block.shape[1]:
        layout.append(f"up to column {end}")
    count, samples = block.shape[0] - top, end - left
    return Traces(count, samples, pieces, None if mu is None else mu[top:], layout=" ".join(layout))


def shows_pulse(traces: Chunk) -> bool:
    """Whether the mean of [trace, sample] has a shape."""
    return follows_curve(_bounded(traces).mean(axis=0))


def _bounded(numbers: Chunk) -> Array:
    numbers = numbers.astype(float)
    return np.where(np.abs(numbers) < OVERLOAD, numbers, 0)


def _is_times(row: Chunk) -> bool:
    """Its first cell may be the corner, above a column that numbers the traces."""
    return len(row) >= FEWEST_SAMPLES and is_axis(row[1:])


def _labels(start: Chunk) -> int:
    """How many columns stand before the samples: they count the rows, time them or never change."""
    leading = _bounded(start[:, : _MOST_LABELS + 1])
    steps, found = np.diff(leading, axis=0), 0
    for column in range(min(_MOST_LABELS, start.shape[1] - FEWEST_SAMPLES)):
        own = steps[:, column]
        if len(start) < _TELLING_ROWS:
            is_label = len(own) > 1 and leading[0, column] in (0, 1) and np.all(own == 1)
        elif own.any():
            is_label = own.min() >= 0 and np.mean(own > 0) > 0.5
        else:  # unless it is a histogram's empty edge, or a baseline with no noise
            is_label = leading[0, column] != 0 and np.mean(steps[:, -1] != 0) > 0.5
        if is_label:
            found = column + 1
    return found


def _padding(start: Chunk) -> int:
    """How many last columns are zeros that fill up traces whose baseline is elsewhere."""
    filled = start[start.any(axis=1)]
    width = int(np.flatnonzero(filled.any(axis=0)).max(initial=-1)) + 1
    if width < FEWEST_SAMPLES or len(filled) < _TELLING_ROWS:
        return 0
    last = filled[:, width - 1]
    return start.shape[1] - width if np.all(last > 0) or np.all(last < 0) else 0


def _is_plane(start: Chunk, holds: str | None, name: str) -> bool:
    """A histogram has many empty cells, and a digitiser seldom gives exactly 0."""
    if holds is not None:
        return holds == "histogram2d"
    if not is_counts(start):
        return False
    filled_rows = start[start.any(axis=1)]
    if filled_rows.size and np.mean(filled_rows == 0) <= 0.02:
        return False
    if np.mean(start == 0) < 0.3:
        raise InputError(
            f"{name} could hold a trace in each row, or a histogram in two dimensions. Give "
            "--holds traces or --holds histogram2d."
        )
    return True


def _runs_down(start: Chunk, pieces: Iterator[Chunk], timed: bool) -> bool:
    """Whether the pulse shows down the columns. If both ways or in neither, `timed` decides."""
    across = shows_pulse(start)
    if across and not timed:
        return False
    profiles = [(rows.mean(axis=1), rows.std(axis=1)) for rows in map(_bounded, islice(pieces, 50))]
    # A baseline that drifts from trace to trace shows in the means alone.
    down = all(follows_curve(np.concatenate(profile)) for profile in zip(*profiles, strict=True))
    return timed if down == across else down
