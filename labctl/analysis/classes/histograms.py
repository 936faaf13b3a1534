"""The histograms of a pulse's value, one for each light."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.detector import Array

_BINS = 8192
_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class Histograms:
    edges: Array
    """Ascending and evenly spaced, unless they are those of saved cuts."""
    counts: Array
    """[light, bin]"""
    mu: Sequence[float] | None = None
    """Of each light, if it is coherent and known."""
    outside: Array | None = None
    """[light, 2]: pulses below the first edge and above the last."""

    def nearest(self, values: Array) -> NDArray[np.intp]:
        """The index of the edge that is closest to each value."""
        return np.rint(np.interp(values, self.edges, np.arange(len(self.edges)))).astype(np.intp)

    def trimmed(self) -> "Histograms":
        """Without the long empty ends of a converter's range."""
        filled = np.flatnonzero(self.counts.any(axis=0))
        margin = (filled[-1] - filled[0]) // 20 + 2
        low, high = max(filled[0] - margin, 0), filled[-1] + margin
        return replace(self, edges=self.edges[low : high + 1], counts=self.counts[:, low:high])

    def merged(self, kept: NDArray[np.intp]) -> Array:
        """[light, cell]: the counts between the edges with these indices."""
        summed = np.pad(np.cumsum(self.counts, axis=1, dtype=float), ((0, 0), (1, 0)))
        return np.asarray(np.diff(summed[:, kept], axis=1))


def of_values(lights: Sequence[Array], mu: Sequence[float] | None = None) -> Histograms:
    """Bins far finer than any peak, over a range that a few wild values cannot stretch."""
    step = max(1, sum(map(len, lights)) // _SAMPLE)
    sample = np.sort(np.concatenate([values[::step] for values in lights]))
    low, high = sample[[len(sample) // 500, -1 - len(sample) // 500]]
    span = (high - low) or 1.0
    low = max(min(v.min() for v in lights if len(v)), low - 3 * span) - 0.02 * span
    high = min(max(v.max() for v in lights if len(v)), high + 3 * span) + 0.02 * span
    width = (high - low) / _BINS
    quantum = _quantum(sample)
    if digits := _digits(sample, quantum):
        lights = [_unrounded(values, digits, quantum) for values in lights]
        # The few largest values may be in a coarser decade than the peaks.
        quantum = max(quantum, float(_last_digit(np.quantile(np.abs(sample), 0.98), digits)))
        sample = np.rint(sample / (quantum or 1)) * quantum
    if quantum:
        # Bins that held now one of a digitiser's levels and now two would look like peaks.
        width = quantum * np.ceil(width / quantum)
        middle = sample[len(sample) // 2]
        low = middle - quantum * (np.ceil((middle - low) / quantum) + 0.5)
    bins = int(np.ceil((high - low) / width))
    counts = np.zeros((len(lights), bins + 2))
    for row, values in zip(counts, lights, strict=True):
        for start in range(0, len(values), 1 << 16):  # pieces that stay in the cache
            places = (values[start : start + (1 << 16)] - (low - width)) / width
            row += np.bincount(places.clip(0, bins + 1).astype(np.intp), minlength=bins + 2)
    return Histograms(low + width * np.arange(bins + 1), counts[:, 1:-1], mu, counts[:, [0, -1]])


def between_edges(edges: Array, values: Array) -> Array:
    """The counts below the first edge, in each bin, and above the last edge."""
    below = np.concatenate([[0], np.sort(values).searchsorted(edges), [len(values)]])
    return np.asarray(below[1:] - below[:-1], float)


def _last_digit(values: Array, digits: int) -> Array:
    """The step between numbers of this size that have so many significant digits."""
    decade = np.floor(np.log10(np.maximum(np.abs(values), 1e-300)) + 1e-6)
    return np.asarray(10.0 ** (decade + 1 - digits))


def _digits(ordered: Array, quantum: float) -> int:
    """The significant digits that the values were saved with, if they are few enough to show."""
    levels = np.unique(ordered)
    if len(levels) < 20:
        return 0
    for digits in (2, 3, 4):
        step = _last_digit(levels, digits)
        # Allows for numbers that were kept in 32 bits.
        if np.abs(levels / step - np.rint(levels / step)).max() < 2e-3:
            return digits if step.max() > 1.5 * quantum else 0
    return 0


def _unrounded(values: Array, digits: int, quantum: float) -> Array:
    """Each value somewhere in the stretch that rounds to it, since their grid is not even."""
    step = np.maximum(_last_digit(values, digits), quantum)
    return values + step * (np.random.default_rng(0).random(len(values)) - 0.5)


def _quantum(ordered: Array) -> float:
    """The step between the values, if they lie on a grid; else 0."""
    levels = np.unique(ordered)
    if not 1 < len(levels) < 0.9 * len(ordered):
        return 0.0
    gaps = np.diff(levels)
    steps = gaps / np.quantile(gaps, 0.25, method="lower")
    near = steps < 4.5
    if np.mean(np.abs(steps - np.rint(steps))[near] < 0.2) < 0.95:
        return 0.0
    return float(gaps[near].sum() / np.rint(steps[near]).sum())
