"""What single rows of numbers are: values, histograms or traces. All files decide it together."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.classes.sorting import MOST_LIGHTS
from labctl.errors import InputError
from labctl.files.evidence import follows_curve, is_counts, is_spectrum
from labctl.files.pulses.blocks import shows_pulse
from labctl.files.pulses.contents import (
    FEWEST_SAMPLES,
    Binned,
    Choice,
    Content,
    Series,
    Values,
    in_memory,
)
from labctl.files.screen import is_sorted


def kind_of(named: Sequence[tuple[str, Series]], choice: Choice) -> str:
    """Each series comes with the name of its file."""
    if choice.holds is not None:
        return choice.holds
    every = [series for _, series in named]
    lengths, said = {len(s.numbers) for s in every}, {s.suggests for s in every}
    if said == {"traces"} or lengths == {choice.samples}:
        return "traces"
    if all(is_spectrum(series.numbers) for series in every):
        return "histogram"
    # They are too many to be a light each.
    many = len(every) > MOST_LIGHTS and len(lengths) == 1
    if many and shows_pulse(np.array([series.numbers for series in every[:200]])):
        return "traces"
    if said == {"histogram"}:
        return "histogram"
    for name, series in named:
        if follows_curve(series.numbers) or _has_empty_stretches(series):
            raise InputError(
                f"Neighbours are alike among the {len(series.numbers):,} numbers of {name}, as "
                "they are not among pulses. Give --holds histogram if they are the counts of bins, "
                "--holds traces if they are the samples of a trace, or --holds values if each is "
                "a pulse."
            )
    return "values"


def _has_empty_stretches(series: Series) -> bool:
    """As a histogram has between and beyond its peaks, however narrow those are."""
    numbers = series.numbers[:20_000]
    numbers = numbers[: len(numbers) - int(np.argmax(numbers[::-1] != 0))]  # an unfilled tail
    if len(numbers) < 50 or not is_counts(numbers) or is_sorted(numbers):
        return False
    empty = numbers == 0
    if np.count_nonzero(empty) < 20:
        return False
    after_empty = empty[1:][empty[:-1]]
    return bool(after_empty.mean() > (1 + empty.mean()) / 2)


def as_kind(series: Series, kind: str, name: str) -> Content:
    numbers = series.numbers
    if kind == "values":
        return Values([series.name or "value"], numbers[:, None], None, series.unit)
    if kind == "traces":
        if len(numbers) < FEWEST_SAMPLES:
            raise InputError(f"{name} has {len(numbers)} samples, too few for a trace.")
        return in_memory(numbers[None], from_scope=True, unit=series.unit, layout=series.source)
    if kind == "histogram2d":
        raise InputError(
            f"{name} has one row of numbers, and a histogram in two dimensions is a block of "
            "them. Leave out --holds."
        )
    if not is_counts(numbers):
        raise InputError(f"The counts in {name} are not whole numbers from 0. Give raw counts.")
    if series.axis is None:
        return Binned("bin", "", np.arange(len(numbers), dtype=float), numbers, None)
    return Binned(series.axis_name or "value", "", series.axis, numbers, None, series.axis_unit)
