"""Which way the photon number runs, and which number the first peak has."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from labctl.analysis.classes.histograms import Histograms
from labctl.analysis.classes.search import Seen
from labctl.detector import Array
from labctl.errors import InputError
from labctl.results import Notice

_MOST_CLASSES = 9
# Neither μ nor a law of equal pixels is exact.
_SLACK = 0.03
# Two humps of one peak are at most half a step apart, and a weak first step is more than that.
_CLOSE = 0.55
# Before gaps that agree within a tenth, a smaller shortfall already stands out.
_EVEN, _SHORT = 0.1, 0.8


class Numbering(NamedTuple):
    first: int
    """The photon number of the first peak: its highest, if it is merged."""
    merged: bool = False
    """Whether it also holds all smaller numbers."""

    def levels(self, classes: int) -> tuple[int, ...]:
        return (0 if self.merged else self.first, *range(self.first + 1, self.first + classes))


def is_descending(histograms: Histograms, seen: list[Seen], given: bool | None) -> bool:
    """Ascending is the default, unless the data speak against it."""
    by_light = _direction_by_light(histograms)
    if by_light is not None and given not in (None, by_light):
        raise InputError(
            f"More light gives {'smaller' if by_light else 'larger'} values here. Leave out "
            f"--{'descending' if given else 'ascending'}, or check that each μ is with its light."
        )
    if given is not None or by_light is not None:
        return bool(given or by_light)
    centres, widths, _ = np.transpose(seen)
    gaps = np.diff(centres)
    # The first gap may be only that between two humps of one peak.
    if _is_at_zero(centres[0], max(gaps[:2])) or _is_at_zero(centres[-1], gaps[-1]):
        return _is_at_zero(centres[-1], gaps[-1])
    if _is_at_zero(centres[1], gaps[-1]) and _short_gap(centres) == 0:
        return False
    apart = gaps / (widths[1:] + widths[:-1])
    # Peaks crowd, and end in a hump, on the side of more photons.
    crowded = gaps[0] < 0.8 * gaps[-1] and apart[0] < 0.6 * apart[-1]
    foot = centres[0] - max(3 * widths[0], 0.7 * gaps[0])
    before = histograms.counts[:, histograms.edges[1:] < foot].sum()
    if centres[-1] < 0 or crowded or before > 0.05 * histograms.counts.sum():
        raise InputError(
            f"The peaks at {_listed(centres)} look as if more photons gave smaller values. If so, "
            "give --descending; if not, --ascending. Give the first peak's number with --first."
        )
    return False


def number_peaks(
    centres: Array,
    pulses: Array,
    doubt: Array,
    mu: Array | None,
    first: int | None,
    *,
    has_pixels: bool,
    zero_is_dark: bool,
) -> tuple[Numbering, list[Notice]]:
    """`centres` and `pulses[light, class]` are in order of photon number.

    `doubt` is the variance that the overlaps add to `pulses`.
    """
    found = None if mu is None else _numbering_by_light(pulses, doubt, mu, has_pixels)
    if found and found.merged and first in (None, 0, found.first):
        message = (
            f"The first peak is merged: by the light's μ it holds 0 to {found.first} photons. It "
            f"is class 0, and the next is class {found.first + 1}. Another value may part them."
        )
        return found, [Notice("merged_first_peak", message)]
    steps = centres[0] / (centres[1] - centres[0])
    if first is not None:
        if found and found != Numbering(first):
            reason = f"the light's μ shows that it is {'0 to ' * found.merged}{found.first}"
        elif not found and _is_even(centres, steps) and round(steps) != first:
            reason = f"it is {round(steps)} if no light gives a value of zero"
        else:
            return Numbering(first), []
        message = (
            f"The first peak was given the photon number {first}, but {reason}. Check --first."
        )
        return Numbering(first), [Notice("doubtful_numbering", message)]
    if found:
        return found, []
    if abs(steps) < (0.35 if zero_is_dark else 0.1) or (zero_is_dark and 0.7 < steps < 1.4):
        message = (
            f"The first peak, at {centres[0]:.4g}, was given the photon number {round(steps)} by "
            "its distance from zero. If that is wrong, give --first."
        )
        return Numbering(round(steps)), [Notice("assumed_numbering", message)]
    doubts = "".join(f" {notice.message}" for notice in uneven_spacing(centres))
    raise InputError(
        f"The peaks are at {_listed(centres)}, and the data do not show the photon number of the "
        "first. Give --first 0 if it holds the empty pulses, or --first 1 if those were not "
        f"recorded. If more photons give smaller values, add --descending.{doubts}"
    )


def uneven_spacing(centres: Array) -> list[Notice]:
    if (k := _short_gap(centres)) is None:
        return []
    later = np.median(np.abs(np.diff(centres))[k + 1 : k + 4])
    message = (
        f"The peaks at {centres[k]:.4g} and {centres[k + 1]:.4g} are far closer than the next "
        f"ones, which are {later:.3g} apart. If they are two humps of one photon number, the "
        "second and every class after it are numbered one too high. Look for the cause, such as "
        "a baseline that jumps."
    )
    return [Notice("uneven_spacing", message)]


def _short_gap(centres: Array) -> int | None:
    """The gaps between photon numbers stay or shrink. One that is far below the next is none."""
    gaps = np.abs(np.diff(centres))
    for k in range(len(gaps) - 1):
        later = gaps[k + 1 : k + 4]
        are_even = len(later) > 1 and np.ptp(later) < _EVEN * later.mean()
        limit = (_SHORT if are_even else _CLOSE) * np.median(later)
        # The last gap is the least sure, so only the first is judged by it alone.
        if gaps[k] < limit and (k == 0 or len(later) > 1):
            return k
    return None


def _listed(centres: Array) -> str:
    return ", ".join(f"{centre:.4g}" for centre in centres[:6]) + ", ..." * (len(centres) > 6)


def _is_at_zero(centre: float, gap: float) -> bool:
    return bool(abs(centre) < 0.1 * abs(gap))


def _is_even(centres: Array, steps: float) -> bool:
    """Whether the peaks are evenly spaced on a line through zero."""
    gaps = np.abs(np.diff(centres[:6]))
    on_line = -0.1 < steps < 4.1 and abs(steps - round(steps)) < 0.1
    return bool(len(gaps) > 2 and on_line and np.ptp(gaps) < 0.05 * gaps.mean())


def _direction_by_light(histograms: Histograms) -> bool | None:
    if histograms.mu is None:
        return None
    counts = histograms.counts[[np.argmin(histograms.mu), np.argmax(histograms.mu)]]
    totals = np.maximum(counts.sum(axis=1), 1)
    # A test of ranks, which a floor of dark counts moves less than it moves the mean.
    dim, bright = counts / totals[:, None]
    above = bright @ (np.cumsum(dim) - dim / 2) - 0.5
    sure = abs(above) > max(0.05, 5 * math.sqrt((1 / totals).sum() / 12))
    return bool(above < 0) if sure else None


def _numbering_by_light(
    pulses: Array, doubt: Array, mu: Array, has_pixels: bool
) -> Numbering | None:
    """The one numbering under which coherent light gives these counts, if there is one."""
    pulses, doubt, mu = pulses[mu > 0], doubt[mu > 0], mu[mu > 0]
    if not len(mu) or pulses.shape[1] < 3:
        return None
    starts = np.arange(min(pulses.shape[1], _MOST_CLASSES))
    pulses, doubt = np.add.reduceat([pulses, doubt], starts, axis=2)
    tried = [Numbering(n) for n in range(4)] + [Numbering(n, True) for n in (1, 2, 3)]
    misfits = np.array([_misfit(pulses, doubt, mu, numbering, has_pixels) for numbering in tried])
    best, second = np.sort(misfits)[:2]
    dof = max(int((pulses > 3).sum()) - len(mu) - 1 - has_pixels, 0)
    return (
        tried[misfits.argmin()] if dof and best < 3 * dof + 6 and second > 2 * best + 16 else None
    )


def _misfit(
    pulses: Array, doubt: Array, mu: Array, numbering: Numbering, has_pixels: bool
) -> float:
    """χ² of the best detector with loss alone, or with any number of equal pixels."""
    levels, totals = np.array(numbering.levels(pulses.shape[1])), pulses.sum(axis=1, keepdims=True)
    n = np.arange(levels[-1])

    def residuals(parameters: Array) -> Array:
        mean = np.exp(parameters[0]) * mu[:, None]
        share = max(parameters[1] * has_pixels / levels[-1], 1e-9)  # of one pixel
        odds = np.expm1(np.minimum(mean * share, 50)) / share
        rises = np.log(odds * np.maximum(1 - n * share, 1e-9) / (n + 1))
        exact = np.exp(np.minimum(np.cumsum(rises, axis=1) - rises - mean, 0))
        chances = np.column_stack([exact, np.maximum(1 - exact.sum(axis=1), 0)])
        chances = np.add.reduceat(chances, levels, axis=1) + 1e-300
        expected = totals * chances / chances.sum(axis=1, keepdims=True)
        typical = (expected + pulses) / 2
        return np.ravel(
            (pulses - expected) / np.sqrt(typical + doubt + 1 + (_SLACK * typical) ** 2)
        )

    means = pulses @ levels / np.maximum(totals[:, 0], 1)
    scale = math.log(max(means.sum(), 1e-9) / mu.sum())
    starts = [np.array([scale + shift, 0.3]) for shift in np.linspace(-8, 1, 19)]
    start = min(starts, key=lambda start: np.square(residuals(start)).sum())
    bounds = [scale - 15, 0], [scale + 5, 1]
    return float(2 * least_squares(residuals, start, bounds=bounds, ftol=1e-3, max_nfev=20).cost)
