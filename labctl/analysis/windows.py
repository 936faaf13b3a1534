"""The counting window round a histogram's peak. The time axis is a circle: one laser period."""

import math

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


def window_bins(bins: int, start: int, width: int) -> Integers:
    return np.arange(start, start + width) % bins


def window_count(counts: Integers, start: int, width: int) -> int:
    return int(counts[window_bins(len(counts), start, width)].sum())


def find_window(counts: Integers, width: int) -> int | None:
    """The first bin of a window centred on the peak; None if nothing stands out."""
    bins = len(counts)
    running = np.cumsum(np.concatenate([[0], counts, counts[: width - 1]]))
    sums = running[width:] - running[:-width]
    best = int(sums.argmax())
    background = _background(counts, best, width) * width
    if sums[best] - background < 10 + 6 * math.sqrt(background):
        return None
    # Many windows hold a narrow peak equally well, so centre on its middle.
    inside = counts[window_bins(bins, best, width)]
    centre = best + float(np.average(np.arange(width) + 0.5, weights=inside))
    return round(centre - width / 2) % bins


def missed_fraction(counts: Integers, start: int, width: int) -> float:
    """The part of the counts above a flat background that the window misses, less 4 σ."""
    bins, inside = len(counts), window_count(counts, start, width)
    outside = np.delete(counts, window_bins(bins, start, width))
    if not outside.size:
        return 0.0
    # Bins far above the typical one are signal; the rest give the background.
    typical = float(np.median(outside))
    peaked = outside > typical + 5 * math.sqrt(typical + 1) + 5
    missed = float(outside[peaked].sum() - peaked.sum() * outside[~peaked].mean())
    surely = missed - 4 * math.sqrt(outside[peaked].sum())
    return max(surely, 0.0) / max(inside + missed, 1.0)


def _background(counts: Integers, start: int, width: int) -> float:
    """Mean counts in a bin outside the window."""
    return (int(counts.sum()) - window_count(counts, start, width)) / max(len(counts) - width, 1)
