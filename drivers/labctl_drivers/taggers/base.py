"""What the time taggers share."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from labctl_drivers.driver import check_range
from labctl_drivers.errors import LimitError
from labctl_drivers.options import NoOptions
from labctl_drivers.roles import TaggerSpec

PS_PER_S = 10**12
_LONGEST_S = 1e6


class PulseOptions(NoOptions):
    polarity: Literal["positive", "negative"] = "positive"
    """Of the detector's pulses."""
    sync_threshold_v: float = 0.5
    """Negative for a negative sync pulse, such as NIM."""

    @property
    def sign(self) -> int:
        return 1 if self.polarity == "positive" else -1


def duration_ps(name: str, duration_s: float) -> int:
    check_range(name, duration_s, 0.001, _LONGEST_S, " s")
    return round(duration_s * PS_PER_S)


def check_threshold(name: str, spec: TaggerSpec, input_number: int, threshold_v: float) -> None:
    if input_number not in range(1, spec.inputs + 1):
        raise LimitError(f"{name} has no input {input_number}. Choose from 1 to {spec.inputs}.")
    check_range(name, threshold_v, 0, spec.max_threshold_v, " V")


def bins_in(name: str, spec: TaggerSpec, bin_ps: int, span_ps: int) -> int:
    if bin_ps <= 0 or bin_ps % spec.bin_ps:
        raise LimitError(f"{name} has no bins of {bin_ps} ps. Use a multiple of {spec.bin_ps} ps.")
    bins = -(-span_ps // bin_ps)
    check_range(name, bins, 1, spec.max_bins, " bins")
    return bins


def fine_window(
    duration_s: float,
    period_ps: int,
    bin_ps: int,
    max_bins: int,
    survey: Callable[[float, int, int], NDArray[np.int64]],
) -> tuple[int, int]:
    """The start (ps) and the number of the finest bins that cover the period, or else its peak.

    `survey(duration_s, bin_ps, bins)` takes a coarse histogram. The window may run past the end
    of the period, and then goes on from its beginning.
    """
    bins = -(-period_ps // bin_ps)
    if bins <= max_bins:
        return 0, bins
    coarse_ps = bin_ps * max(-(-bins // max_bins), max_bins // 64)
    seconds = max(min(duration_s, 0.2), duration_s / 10)
    peak = int(survey(seconds, coarse_ps, -(-period_ps // coarse_ps)).argmax())
    start_ps = (peak * coarse_ps + (coarse_ps - max_bins * bin_ps) // 2) % period_ps
    return start_ps, max_bins
