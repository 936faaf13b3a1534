"""What the readers of time tags share. Nothing here grows with the length of a file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.results import Notice
from labctl.runs.imported import Acquisition, Integers

DELAY_BINS = 1 << 17
"""The longest histogram made from time tags."""
USUAL_BIN_PS = 100

Listener = Callable[[Path, int, int], None]
"""Hears how many bytes of a file have been read, and of how many."""


class Photons(NamedTuple):
    """A stretch of photons in the order of their pulses. A delay is in bins."""

    row: Integers
    pulse: Integers
    delay: Integers

    def only(self, wanted: NDArray[np.bool_] | Integers) -> "Photons":
        return Photons(*(values[wanted] for values in self))


@dataclass(frozen=True)
class Reading:
    """What a reader makes of one acquisition."""

    acquisition: Acquisition
    warnings: tuple[Notice, ...] = ()
    streams: Sequence[Callable[[], Iterator[Photons]]] = ()
    """Each reads a file again. There are none unless the files number the pulses."""
    lists_idle_channels: bool = True
    """False if a channel without a photon leaves no trace."""


class DelayHistograms:
    """Counts by row and bin, which grow to fit what comes."""

    def __init__(self) -> None:
        self._counts = np.zeros((1, 1), np.int64)

    def add(self, row: Integers, delay: Integers) -> None:
        """Delays below 0 or past the last bin are left out; `unbinned` tells of them."""
        if delay.size and (delay.min() < 0 or delay.max() >= DELAY_BINS):
            inside = (delay >= 0) & (delay < DELAY_BINS)
            row, delay = row[inside], delay[inside]
        if delay.size:
            self._grow(int(row.max()) + 1, int(delay.max()) + 1)
            np.add.at(self._counts.reshape(-1), row * self._counts.shape[1] + delay, 1)

    def counts(self, rows: int) -> Integers:
        self._grow(rows, 1)
        return self._counts

    def _grow(self, rows: int, bins: int) -> None:
        if rows > self._counts.shape[0] or bins > self._counts.shape[1]:
            self._counts = padded(self._counts, rows, bins)


def padded(counts: Integers, rows: int, bins: int) -> Integers:
    """With zeros added, to at least this shape."""
    return np.pad(counts, [(0, max(rows - len(counts), 0)), (0, max(bins - counts.shape[1], 0))])


def bin_centres(histograms: Integers, bin_ps: float) -> NDArray[np.float64]:
    return (np.arange(histograms.shape[1]) + 0.5) * bin_ps


def smallest_gap(times: Integers) -> int:
    return int(np.abs(np.diff(times)).min()) if len(times) > 1 else -1


def unbinned(acquisition: Acquisition) -> list[Notice]:
    if acquisition.histograms is None or acquisition.bin_ps is None:
        return []
    total = int(acquisition.totals.sum())
    left_out = total - int(acquisition.histograms.sum())
    message = (
        f"{left_out:,} of the {total:,} photons in {acquisition.name} are in no histogram: no sync "
        f"came in the {DELAY_BINS * acquisition.bin_ps / 1e6:.3g} µs before them. A wider --bin-ps "
        "reaches further."
    )
    # A few always come before the first sync.
    return [Notice("unbinned", message)] if left_out > max(10, total / 1e4) else []


def falls_short(seen: float, stated: float, events: int) -> bool:
    """Whether tags that end at `seen` stop too early for an acquisition of length `stated`."""
    return stated - seen > stated * (0.01 + 20 / max(events, 1))


def count_clicks(
    streams: Sequence[Iterator[Photons]], starts: Integers, width: int, bins: int, pixels: int
) -> Integers:
    """[k − 1, bin]: where in its window the k-th pixel of a pulse clicked.

    So row k − 1 adds up to the pulses with at least k clicks. `starts` has the first bin of each
    row's window, on a circle of `bins`. A pixel counts once in a pulse.
    """
    counts = np.zeros((pixels, width), np.int64)
    for photons in _whole_pulses([_in_windows(s, starts, width, bins) for s in streams]):
        photons = photons.only(np.lexsort((photons.delay, photons.row, photons.pulse)))
        new = (np.diff(photons.pulse, prepend=-2) != 0) | (np.diff(photons.row, prepend=-1) != 0)
        photons = photons.only(new)
        photons = photons.only(np.lexsort((photons.delay, photons.pulse)))
        rank = np.arange(len(photons.pulse)) - np.searchsorted(photons.pulse, photons.pulse)
        np.add.at(counts, (rank, photons.delay), 1)
    return counts


def lone_share(
    streams: Sequence[Iterator[Photons]], starts: Integers, width: int, bins: int, rows: list[int]
) -> float:
    """Of the early clicks on the later `rows`, the part with none on the first in their pulse."""
    inside = [_in_windows(stream, starts, width, bins) for stream in streams]
    lone, total = 0, 0
    for row, pulse, _ in islice(_whole_pulses(inside), 4 * len(streams)):
        higher = pulse[np.isin(row, rows[1:])]
        lone += int(np.isin(higher, pulse[row == rows[0]], invert=True).sum())
        total += len(higher)
    return lone / max(total, 20)


def _in_windows(
    stream: Iterator[Photons], starts: Integers, width: int, bins: int
) -> Iterator[Photons]:
    for row, pulse, delay in stream:
        # A window may begin before its sync, or run on past the next.
        turns, offset = np.divmod(delay - starts[row], bins)
        wanted = (delay >= 0) & (delay < bins) & (offset < width)
        yield Photons(row, pulse + turns, offset).only(wanted)


def _whole_pulses(streams: list[Iterator[Photons]]) -> Iterator[Photons]:
    """The streams merged, in stretches that part no pulse."""
    reached = dict.fromkeys(streams, -1)
    held = Photons(*np.empty((3, 0), np.int64))
    while reached:
        behind = min(reached, key=reached.__getitem__)
        if (more := next(behind, None)) is None:
            del reached[behind]
        elif more.pulse.size:
            reached[behind] = int(more.pulse[-1])
            held = Photons(*map(np.concatenate, zip(held, more, strict=True)))
        # Windows across a sync leave the pulse numbers out of order by up to two.
        done = held.pulse < min(reached.values(), default=np.inf) - 2
        yield held.only(done)
        held = held.only(~done)
