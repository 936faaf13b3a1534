"""What the time taggers share."""

from typing import Literal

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
