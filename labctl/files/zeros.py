"""Records that are exactly 0: empty pulses, or a part of an array that was never filled."""

import math
from collections import Counter, defaultdict

import numpy as np
from numpy.typing import NDArray

from labctl.results import Notice

_UNLIKELY = 1e-9
# Copies of one reading make shorter runs than this.
_SHORTEST_BLOCK = 20
# So many records beside a run show how dim the light is there.
_BESIDE = 50
# In light with more empty pulses than this, only the end of a file can be told to be unfilled.
_DIM = 0.9


def unfilled_runs(zeros: NDArray[np.intp], total: int) -> list[range]:
    """The runs too long for chance. `zeros` are the rising places of the zeros among `total`."""
    firsts = np.flatnonzero(np.diff(zeros, prepend=-2) > 1)
    starts, lengths = zeros[firsts], np.diff(firsts, append=len(zeros))
    # How often a zero follows a filled record, which long runs do not change.
    usual = (len(starts) + 1) / (total - len(zeros) + 3)
    is_long = (lengths >= _SHORTEST_BLOCK) | (starts + lengths == total)
    found = []
    for start, stop in zip(starts[is_long], (starts + lengths)[is_long], strict=True):
        counted = zeros.searchsorted([start - _BESIDE, start, stop, stop + _BESIDE])
        beside = np.diff(counted)[::2].max() / _BESIDE
        if beside > _DIM and stop < total:
            continue
        log_chance = (stop - start) * math.log(max(usual, beside))
        tries = 1 if stop == total else len(starts)
        if log_chance < math.log(_UNLIKELY / tries):
            found.append(range(start, stop))
    return found


class ZeroTraces:
    """Notes where the traces of nothing but zeros are, to judge them once all were seen."""

    def __init__(self) -> None:
        self._places: dict[int, list[NDArray[np.intp]]] = defaultdict(list)
        self._totals = Counter[int]()

    def add(self, light: int, is_zero: NDArray[np.bool_]) -> None:
        if is_zero.any():
            self._places[light].append(self._totals[light] + np.flatnonzero(is_zero))
        self._totals[light] += len(is_zero)

    def empty_pulses(self) -> dict[int, int]:
        """How many of each light's are data."""
        found, blank = {}, {}
        for light, places in self._places.items():
            zeros, total = np.concatenate(places), self._totals[light]
            if len(zeros) == total:
                blank[light] = total
            else:
                found[light] = len(zeros) - sum(map(len, unfilled_runs(zeros, total)))
        # Where empty pulses are saved as zeros, a light may have nothing else.
        return found | blank if any(found.values()) else found

    def notices(self) -> list[Notice]:
        empty = sum(self.empty_pulses().values())
        unfilled = sum(len(part) for places in self._places.values() for part in places) - empty
        notices = []
        if unfilled:
            message = (
                "Runs of traces are exactly 0 throughout, as in an array that was never filled. "
                f"They were left out, {unfilled:,} in all."
            )
            notices.append(Notice("unfilled", message))
        if empty:
            message = (
                "Traces that are exactly 0 throughout lie among the others, and were counted as "
                f"empty pulses, {empty:,} in all. If they are failed readings, take them out."
            )
            notices.append(Notice("zero_traces", message))
        return notices
