"""All that a readout hands to the effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.heights import Heights
from labctl.detector import Array, LossModel, PixelModel
from labctl.effects.acquisition import Acquisition
from labctl.inference.counts import Counts, Sample
from labctl.inference.evidence import Estimate
from labctl.inference.first_look import FirstLook, first_look
from labctl.inference.model import clicks_to_follow, ideal_passing, padded_levels
from labctl.results import Notice

# Judgements of how an input may lose tags of its own: a dead time, and a part lost in any case.
_USUAL_DEAD_S, _USUAL_LOSS = 1e-8, 1e-4


@dataclass(frozen=True, eq=False)
class Sorting:
    """The points' clicks in finer classes, from a value that each click has, such as its delay."""

    samples: tuple[Sample, ...]
    at_least: Array
    """[point, level]: the pulses of at least 1, 2, ... photons, corrected for the overlaps."""
    roots: Array
    """[point, level, cause]: what independent causes of 1 σ add to `at_least`."""
    confusion: Array
    """[assigned, true], from one photon up."""
    poor_fit: bool


@dataclass(frozen=True, eq=False)
class SweepData:
    """A field is None, or empty, if the run has no such evidence."""

    points: tuple[Acquisition, ...]
    pixels: int | None
    """None for a detector with loss and no pixels."""
    checks: Mapping[str, Acquisition] = field(default_factory=dict)
    """By the names that they have under `checks/`."""
    dark_cps: Estimate | None = None
    heights: Heights | None = None
    sorting: Sorting | None = None
    confusion: Array | None = None
    """[class, clicks], in faint light."""
    warnings: tuple[Notice, ...] = ()

    @property
    def has_delays(self) -> bool:
        return all(point.delays for point in self.points)

    def checks_of(self, kind: str) -> list[Acquisition]:
        """`split`, `bright`, `leak` or `again`."""
        return [each for name, each in self.checks.items() if name.startswith(kind)]

    @cached_property
    def _inputs(self) -> dict[Acquisition, list[int]]:
        """The acquisitions that the fit takes, each with the inputs that it uses."""
        inputs = {point: list(range(len(point.levels))) for point in self.points}
        for point in self.points:
            if (np.diff(point.at_least) > 0).any():  # so bright that an input's losses show
                inputs[point] = _trusted_inputs(point)
        for check in (*self.checks_of("bright"), *self.checks_of("again")):
            if rows := _trusted_inputs(check):
                inputs[check] = rows
        return inputs

    @property
    def fitted(self) -> list[Acquisition]:
        """One for each sample of the fit: the points, and then some of the checks."""
        return list(self._inputs)

    @cached_property
    def samples(self) -> tuple[Sample, ...]:
        samples = tuple(each.sample(rows) for each, rows in self._inputs.items())
        if self.sorting:  # the checks' light is too bright to be sorted
            return self.sorting.samples + samples[len(self.points) :]
        return samples

    @cached_property
    def levels(self) -> Array:
        """[sample, level]: the clicks that each threshold in use stands for."""
        return padded_levels([[a.levels[row] for row in rows] for a, rows in self._inputs.items()])

    @property
    def top_level(self) -> int:
        return max(each.levels[-1] for each in self.fitted)

    @property
    def most_clicks(self) -> int:
        return self.pixels or clicks_to_follow(LossModel(self.top_level))

    @cached_property
    def ideal(self) -> Array:
        """[sample, clicks, level]: 1 where a perfect threshold counts such a pulse."""
        return ideal_passing(self.levels, self.most_clicks)

    def by_level(self, values: Sequence[NDArray[Any]]) -> Array:
        """[sample, level], from a value for each input of each of `fitted`."""
        table = np.empty(self.levels.shape, np.asarray(values[0]).dtype)
        for row, own, inputs in zip(table, values, self._inputs.values(), strict=True):
            row[:] = own[0]  # where a sample has fewer levels, any value will do
            row[: len(inputs)] = own[inputs]
        return table

    @cached_property
    def rough(self) -> FirstLook:
        """For each of `fitted`. It needs no empty pulses, so it holds in any light."""
        model = LossModel.name if self.pixels is None else PixelModel.name
        return first_look(Counts(self.samples, self.pixels, model=model))

    def exposure(self, acquisition: Acquisition) -> float:
        """The detected photons in a pulse of one of `fitted`, by its own counts."""
        if acquisition.exposure > 0:
            return acquisition.exposure
        return float(self.rough.exposure[self.fitted.index(acquisition)])

    @cached_property
    def efficiency(self) -> float:
        """A first figure for the total. Bright light counts most, as a leak matters least there."""
        return float(self.rough.exposure.sum() / sum(each.mu for each in self.fitted))


def _trusted_inputs(check: Acquisition) -> list[int]:
    """In bright light a low class is so rare that the tags which its input loses can swamp it."""
    lost = _USUAL_LOSS + np.zeros(len(check.levels))
    if check.delays:
        lost += check.background_cps * _USUAL_DEAD_S
    chances = check.chances
    kept: list[int] = []
    for row in reversed(range(len(chances))):
        above = chances[kept[0]] if kept else 0.0
        if chances[row] <= 1 and chances[row] - above >= 2 * lost[row] * above:
            kept.insert(0, row)
    return kept
