"""Click counts: what a run or a table hands to the analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from labctl.detector import MODELS
from labctl.errors import InputError
from labctl.inference.evidence import Evidence
from labctl.inference.sample import Sample
from labctl.results import Notice

__all__ = ["Counts", "Sample", "check_fraction", "check_model", "exact_clicks"]


@dataclass(frozen=True)
class Counts:
    """Samples of one detector, with what their source knows about them."""

    samples: tuple[Sample, ...]
    pixels: int | None = None
    """None if the source does not say; the highest level is then the natural choice."""
    dark_probability: float = 0.0
    """Chance of a dark click in one window, all pixels together."""
    mu_uncertainty: float | None = None
    """Relative error that every `mu` shares; None if the source does not say."""
    name: str = ""
    warnings: tuple[Notice, ...] = ()
    """What every result from these counts must repeat, such as `results.SIMULATED`."""
    model: str = "pixels"
    """Or `loss`, for a detector with no pixels; `pixels` is then not used."""
    evidence: Evidence | None = field(default=None, repr=False, compare=False)
    """What is known of the bench's faults. None takes it for perfect."""


def exact_clicks(
    pulses: int, at_least: Sequence[int], levels: Sequence[int], where: str
) -> tuple[int, ...]:
    """Counts in each class, from the tagger's counts of at least `levels[i]` clicks."""
    if at_least[0] > pulses:
        raise InputError(
            f"{where} has more clicks than pulses ({at_least[0]:,} > {pulses:,}). Check the pulse "
            "count, that the lowest threshold is above the electrical noise, and that no "
            "afterpulses fall in the window."
        )
    for (low, many), (high, few) in pairwise(zip(levels, at_least, strict=True)):
        if few > many:
            raise InputError(
                f"{where} has c{high} above c{low} ({few:,} > {many:,}), though every pulse with "
                f"{high} clicks also has {low}. A threshold or a window is wrong, or two inputs "
                "are swapped."
            )
    return tuple(int(a - b) for a, b in pairwise([pulses, *at_least, 0]))


def check_model(name: str) -> str:
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Choose {' or '.join(MODELS)}.")
    return name


def check_fraction(name: str, value: float, most: float = 1.0) -> float:
    if not (math.isfinite(value) and 0 <= value <= most):
        raise InputError(f"{name} is a fraction from 0 to {most:g} (0.025 is 2.5 %), not {value}.")
    return value
