"""The counting window round a histogram's peak. The time axis is a circle: one laser period."""

import math

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]

_HELD = 0.995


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


def peak_bins(counts: Integers) -> tuple[int, int]:
    """The first bin and the width of a stretch that amply holds the highest peak."""
    excess, top = counts - np.median(counts), int(counts.argmax())
    near = np.roll(excess, -top)[: len(counts) // 4], np.roll(excess[::-1], top + 1)
    after, before = (int(np.append(side > 0.01 * excess[top], False).argmin()) for side in near)
    half = min(round(1.3 * max(before, after)) + 1, (len(counts) - 1) // 4)
    return top - half, 2 * half + 1


def quiet_bins(bins: int, start: int, width: int) -> Integers:
    """From 60 to 90 % of the way from one window to the next, when all has recovered."""
    free = bins - width
    return window_bins(bins, start - round(0.4 * free), max(round(0.3 * free), 1))


def quiet_level(counts: Integers, start: int, width: int) -> tuple[float, float]:
    """The background in a bin and its error, from late in the period."""
    late = counts[quiet_bins(len(counts), start, width)]
    typical = float(np.median(late))
    late = late[late <= typical + 5 * math.sqrt(typical + 1) + 2]
    return float(late.mean()), math.sqrt(late.sum() + 1) / len(late)


def tails(counts: Integers, start: int, width: int) -> tuple[int, int]:
    """How many bins before and after its window a peak goes on falling towards the background.

    An afterpulse, an echo or late light is a peak of its own: before it the counts end, or rise.
    """
    level, level_sigma = quiet_level(counts, start, width)
    reach, found = (len(counts) - width) // 4, []
    for side in (start - 1 - np.arange(-2, reach), start + width + np.arange(-2, reach)):
        excess = counts[side % len(counts)] - level
        done, kept, before = 2, 2, float(excess[:2].mean())
        while done + (size := max(2, done // 3)) <= len(excess):
            now = float(excess[done : done + size].mean())
            sigma = math.hypot(math.sqrt((max(now, 0) + level + 1 / size) / size), level_sigma)
            if now > 1.2 * before + 5 * sigma:
                done = kept
            if not 3 * sigma < now <= 1.2 * before + 5 * sigma:
                break
            done, kept, before = done + size, done, now
        found.append(done - 2)
    return found[0], found[1]


def fitting_width(counts: Integers, least: int) -> int:
    """The width, from `least` up, of a window that holds nearly all of the peak."""
    width = least
    while (start := find_window(counts, width)) is not None and 2.5 * width < len(counts):
        before, after = tails(counts, start, width)
        excess = counts - quiet_level(counts, start, width)[0]
        whole = excess[window_bins(len(counts), start - before, before + width + after)].sum()
        # The tails of a peak that is far wider than the window do not seem to fall.
        beside = excess[window_bins(len(counts), start - 1, width + 2)[[0, -1]]].max()
        inside = excess[window_bins(len(counts), start, width)]
        if inside.sum() >= _HELD * whole and beside < 0.1 * inside.max():
            break
        width = math.ceil(1.25 * width)
    return width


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
