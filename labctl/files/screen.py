"""The screen for numbers that come in: what an instrument or a script wrote but never measured.

It works on arrays, so it is the same for every format. What it finds is converted or left out with
a warning, or refused.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.zeros import unfilled_runs
from labctl.results import Notice

Mask = NDArray[np.bool_]

OVERLOAD = 1e30
"""SCPI instruments give 9.9e37 for an overload and 9.91e37 for a failure. No reading comes near."""

_COUNTER = 2**16
# Five times the scatter between the steps of a curve near the counter's end.
_STEP_NOISE = 10 * _COUNTER**0.5
# Counts just past the counter's end scatter by 256, so they do not stay below this.
_DEAD = 100
# Units differ by 1,000. Noise, gain and light change a size by far less.
_UNIT_JUMP = 300
_STRETCHES, _END = 20, 50
_MOST_CHANNELS = 64
# Shorter or quieter traces can be the same by chance.
_FEWEST_CHANGES = 16
# A quiet digitiser gives the same smooth pulse again and again, but not the same noise.
_FEWEST_TURNS = 8


def screened_values(values: Array, name: str, *, one_light: bool) -> tuple[Mask, list[Notice]]:
    """Which pulses of [pulse, value] were measured, and are there for the first time."""
    if np.isnan(values).any():
        raise not_a_number(name)
    kept: Mask = np.ones(len(values), bool)
    notices = []
    if max(-values.min(), values.max()) >= OVERLOAD:
        kept = np.abs(values).max(axis=1) < OVERLOAD
        message = (
            f"{name} holds {np.abs(values[~kept][0]).max():.3g}, an instrument's mark for an "
            "overload or a failed reading. Such pulses were left out, "
            f"{np.count_nonzero(~kept):,} in all. If they were too large for its range, the top "
            "class lacks them."
        )
        notices.append(Notice("overload", message))
    filled: Mask = np.ones(len(values), bool)
    for run in _unfilled(values):
        # Among several lights, a run of zeros may be the darkest.
        if one_light or run.stop == len(values):
            filled[run.start : run.stop] = False
    if unfilled := np.count_nonzero(~filled):
        kept &= filled
        message = (
            f"{unfilled:,} values in {name}, the first at pulse {filled.argmin() + 1:,}, are runs "
            "of exactly 0, as in an array that was never filled. They were left out."
        )
        notices.append(Notice("unfilled", message))
    if not kept.any():
        raise InputError(f"{name} holds only overloads. Check the instrument's range.")
    if (again := _repeated(values[filled] if unfilled else values)) is not None:
        kept[filled] &= ~again
        notices.append(_repeats(np.count_nonzero(again), f"pulses in {name}"))
    return kept, notices


def _unfilled(values: Array) -> list[range]:
    zeros = np.flatnonzero(values[:, 0] == 0)
    zeros = zeros[~values[zeros].any(axis=1)]
    if len(zeros) in (0, len(values)) or not (runs := unfilled_runs(zeros, len(values))):
        return []
    # Values that were sorted, whole or in batches, have their zeros together too.
    others = np.delete(values[:, 0], zeros)
    rises, falls = np.sum(others[1:] > others[:-1]), np.sum(others[1:] < others[:-1])
    return runs if min(rises, falls) > 0.2 * max(rises, falls) else []


def _repeated(values: Array) -> Mask | None:
    """The pulses that were read again before the next trigger, or saved again with the whole."""
    first = values[:, 0]
    if len(values) < 200 or is_sorted(first):
        return None
    starts = np.flatnonzero(first[1:-_FEWEST_CHANGES] == first[0]) + 1
    for step in range(1, _FEWEST_CHANGES):
        starts = starts[first[starts + step] == first[step]]
    if len(starts) and np.array_equal(values[starts[0] :], values[: -starts[0]]):
        return np.arange(len(values)) >= int(starts[0])
    if len(starts) and len(np.unique(first[: starts[0]])) >= _FEWEST_CHANGES:
        copies = _repeated_buffers(values, int(starts[0]))
        if copies.any():
            return copies
    again = np.append(False, (values[1:] == values[:-1]).all(axis=1))
    # Values on a grid also meet by chance, and then as often a hundred pulses apart.
    by_chance = np.count_nonzero((values[101:] == values[:-101]).all(axis=1))
    excess = np.count_nonzero(again) - 3 * by_chance
    return again if excess > 10 + 0.01 * len(values) else None


def _repeated_buffers(values: Array, size: int) -> Mask:
    """The pulses of each buffer that is the same as the one before it."""
    buffers = values[: len(values) // size * size].reshape(len(values) // size, -1)
    is_copy = (buffers[1:] == buffers[:-1]).all(axis=1)
    again = np.zeros(len(values), bool)
    again[size : size * len(buffers)] = np.repeat(is_copy, size)
    return again


def _repeats(count: int | np.intp, what: str) -> Notice:
    message = (
        f"Some {what} repeat earlier ones exactly. They were left out, {count:,} in all. An "
        "instrument that is read again before its next trigger gives such copies."
    )
    return Notice("repeated_records", message)


def is_sorted(values: Array) -> bool:
    parts = values[:100], values  # the start mostly settles it
    return all(np.all(v[1:] >= v[:-1]) or np.all(v[1:] <= v[:-1]) for v in parts)


class TraceScreen:
    """Goes through traces a piece at a time, and counts what it leaves out.

    Unless it `remembers` every trace, which takes memory, it finds only copies that follow their
    original within a piece.
    """

    def __init__(self, *, remembers: bool) -> None:
        self._seen: set[int] | None = set() if remembers else None
        self._repeated = 0

    def sift(self, traces: NDArray[Any], name: str) -> tuple[Mask, Mask, Mask]:
        """Which of [trace, sample] to keep, which of those went out of range, and which are all 0.

        Those that are all 0 are not among the kept: only the whole file shows what they are.
        """
        overloaded = _overloaded(traces, name)
        # Two samples rule out nearly every trace, which is much quicker than all of them.
        first, second = traces[:, 0].copy(), traces[:, 1].copy()
        is_zero = (first == 0) & (second == 0)
        if is_zero.any():
            is_zero[is_zero] = ~traces[is_zero].any(axis=1)
        again = np.zeros(len(traces), bool)
        if self._seen is None:
            rows = np.flatnonzero((first[1:] == first[:-1]) & (second[1:] == second[:-1])) + 1
            again[rows] = (traces[rows] == traces[rows - 1]).all(axis=1)
        else:
            for row, trace in enumerate(traces):
                again[row] = (key := hash(trace.tobytes())) in self._seen
                self._seen.add(key)
        again &= ~is_zero
        if again.any():
            again[again] = [_is_noisy(trace) for trace in traces[again]]
        self._repeated += int(np.count_nonzero(again))
        kept = ~(is_zero | again)
        return kept, overloaded & kept, is_zero

    def notices(self) -> list[Notice]:
        return [_repeats(self._repeated, "traces")] if self._repeated else []


def _is_noisy(trace: NDArray[Any]) -> bool:
    """Whether chance would not give this trace twice."""
    rises = (trace[1:] > trace[:-1])[trace[1:] != trace[:-1]]
    turns = np.count_nonzero(rises[1:] != rises[:-1])
    never_rests = len(rises) == len(trace) - 1
    return len(rises) >= _FEWEST_CHANGES and bool(never_rests or turns >= _FEWEST_TURNS)


def _overloaded(traces: NDArray[Any], name: str) -> Mask:
    with np.errstate(over="ignore", invalid="ignore"):
        # One quick sum clears the whole piece.
        if traces.dtype.kind != "f" or float(np.vdot(traces, traces)) < OVERLOAD:
            return np.zeros(len(traces), bool)
    largest = np.abs(traces).max(axis=1).astype(float)
    if np.isnan(largest).any():
        raise not_a_number(name)
    return np.asarray(largest >= OVERLOAD)


def not_a_number(name: str) -> InputError:
    return InputError(f"{name} holds NaN where a number should be. Take those pulses out.")


def unwrapped(counts: Array, where: str) -> tuple[Array, list[Notice]]:
    """A histogram's counts, put right if a counter of 16 bits ran over and began again at 0."""
    if len(counts) < 5 or not _COUNTER / 2 < counts.max() < _COUNTER:
        return counts, []
    if (full := np.count_nonzero(counts == _COUNTER - 1)) > 1:
        message = (
            f"{full:,} bins of {where} hold 65,535, where a counter of 16 bits stops. The peak has "
            "lost its top, and seems too wide. Count for a shorter time."
        )
        return counts, [Notice("full_counter", message)]
    # The slope of a peak changes little from bin to bin, so a change near 2^16 is a wrap.
    jumps = np.rint(np.diff(counts, 2) / _COUNTER)
    wraps = np.append([0, 0], -np.cumsum(np.cumsum(jumps)))
    if wraps.min() < 0 or wraps[-2:].any() or not counts[wraps > 0].any():
        return counts, []
    message = (
        f"The counts of {where} wrap at 65,536, as a counter of 16 bits does. That was added back "
        f"in {np.count_nonzero(wraps):,} bins."
    )
    return counts + _COUNTER * wraps, [Notice("wrapped_counts", message)]


def may_have_wrapped(counts: Array, where: str) -> list[Notice]:
    """For a histogram that fits poorly. In a peak of few bins, a wrap cannot be undone."""
    if not _COUNTER / 2 < counts.max() < _COUNTER - 1:
        return []
    message = (
        f"The counts of {where} come near 65,536 and never pass it. If the peaks in the figure "
        "have notches for tops, a counter of 16 bits wrapped and the classes are wrong. Count "
        "for a shorter time."
    )
    return [Notice("maybe_wrapped", message)]


def unwrapped_curve(counts: Array, where: str) -> tuple[Array, list[Notice]]:
    """As `unwrapped`, for a curve that rises and need not come down again.

    A detector that latches also drops, but the curve does not then go on at its old slope.
    """
    if counts.min() < 0 or counts.max() >= _COUNTER or np.any(counts % 1):
        return counts, []
    steps = np.diff(np.unwrap(counts, period=_COUNTER))
    jumps = np.rint((steps - np.diff(counts)) / _COUNTER)
    wraps, on_slope = np.zeros(len(counts)), False
    for i in range(1, len(steps)):
        around, after = steps[i - 1 : i + 2 : 2], counts[i + 1 : i + 4]
        in_line = abs(steps[i] - around.mean()) < 0.5 * np.abs(around).min() + _STEP_NOISE
        has_died = np.median(after) < (_DEAD if len(after) == 3 else 1)
        if (jumps[i] and not in_line) or has_died or steps[i] < -_COUNTER / 8:
            if wraps[i]:
                break
            continue
        wraps[i + 1] = max(wraps[i] + jumps[i], 0)
        if jumps[i] > 0 and len(around) == 2 and around.min() > _STEP_NOISE:
            on_slope = True
    # On a plateau, only a curve that keeps crossing the counter's end shows a wrap.
    if not on_slope and np.count_nonzero(np.diff(wraps)) < 5:
        return counts, []
    message = (
        f"The counts of {where} wrap at 65,536, as a counter of 16 bits does. That was added back "
        f"at {np.count_nonzero(wraps):,} of the points."
    )
    return counts + _COUNTER * wraps, [Notice("wrapped_counts", message)]


def refuse_mixed_units(sizes: Mapping[str, float]) -> None:
    """`sizes` has a number for each part of the data that should be alike, such as its noise."""
    known = {place: size for place, size in sizes.items() if 0 < size < OVERLOAD}
    if not known:
        return
    small, large = min(known, key=known.__getitem__), max(known, key=known.__getitem__)
    if known[large] > _UNIT_JUMP * known[small]:
        raise InputError(
            f"The numbers of {large} are about {known[large] / known[small]:,.0f} times those of "
            f"{small}, as with mV and V. Convert them to one unit. If they are in one unit, sort "
            "the two parts separately."
        )


def refuse_change_of_unit(values: Array, name: str) -> None:
    """Compares stretches of one light's values."""
    length = len(values) // _STRETCHES
    if length < 20 or is_sorted(values):
        return
    sizes = {}
    for start in range(0, length * _STRETCHES, length):
        stretch = values[start : start + min(length, 1000)]
        sizes[f"{name} near pulse {start + 1:,}"] = float(np.quantile(np.abs(stretch), 0.9))
    # A short part at either end is lost in its stretch.
    for place, end in (("start", values[:_END]), ("end", values[-_END:])):
        if (largest := float(np.abs(end).max())) < min(sizes.values()) / 10:
            sizes[f"the {place} of {name}"] = largest
    refuse_mixed_units(sizes)


def refuse_channels(channels: list[str], heading: str, name: str, rows: int) -> None:
    """`channels` are the different values in a column that names each row's channel."""
    if 1 < len(channels) <= min(_MOST_CHANNELS, rows / 2):
        raise InputError(
            f"{name} mixes {len(channels)} channels: its {heading} is {', '.join(channels[:8])}. "
            f'Choose one, as with --where "{heading}={channels[0]}".'
        )
