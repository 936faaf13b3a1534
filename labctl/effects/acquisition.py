"""One acquisition as the effects see it, whichever readout took it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from labctl.analysis.budget import Budget
from labctl.analysis.windows import Integers, quiet_level
from labctl.detector import Array
from labctl.inference.counts import Sample, exact_clicks

# A judgement: with fewer empty pulses than 5 %, a loss of 0.1 % of the tags, which makes their
# pulses look empty, would move the exposure by more than 0.6 %.
_MOST_CLICKED = 0.95


@dataclass(frozen=True, eq=False)
class Delays:
    """Each input's tags against the delay after the sync. Only a time tagger has them."""

    histograms: Integers
    """[input, bin]"""
    bin_s: float
    window_starts: Sequence[int]
    window_bins: int
    tails: Sequence[tuple[int, int]] = ()
    """For each input, the bins before and after its window that belong to its peak."""

    def aligned(self, row: int) -> Array:
        """An input's histogram, from the start of its window."""
        return np.asarray(np.roll(self.histograms[row], -self.window_starts[row]), float)

    @cached_property
    def quiet(self) -> Array:
        """[input; level, error]: the tags in one bin, long after the pulse."""
        pairs = zip(self.histograms, self.window_starts, strict=False)
        return np.array([quiet_level(counts, start, self.window_bins) for counts, start in pairs])


@dataclass(frozen=True, eq=False)
class Acquisition:
    label: str
    sitting: int
    pulses: int
    levels: tuple[int, ...]
    """The clicks that each input's threshold stands for."""
    at_least: Array
    """The pulses that each input counted."""
    stored: Mapping[str, Any]
    """The record's values, which docs/run-file.md lists."""
    delays: Delays | None = None

    @property
    def mu(self) -> float:
        """As measured; 0 for unknown light."""
        return float(self.stored.get("mu") or 0.0)

    @property
    def mu_target(self) -> float:
        """The same for all passes in one light."""
        return float(self.stored.get("mu_target", 0.0))

    @cached_property
    def budget(self) -> Budget | None:
        return Budget.loads(self.stored["budget"]) if "budget" in self.stored else None

    @property
    def chances(self) -> Array:
        """That each input counts a pulse."""
        return self.at_least / self.pulses

    @property
    def counts_single_clicks(self) -> bool:
        """With more thresholds than inputs, only the first pass in each light does."""
        return self.levels[0] == 1

    @property
    def exposure(self) -> float:
        """The mean number of detected photons, from the empty pulses; NaN if they cannot tell."""
        clicked = self.chances[0]
        if self.counts_single_clicks and 0 < clicked < _MOST_CLICKED:
            return -math.log1p(-clicked)
        return math.nan

    @property
    def tags(self) -> Delays:
        """For a caller that has made sure of `SweepData.has_delays`."""
        assert self.delays
        return self.delays

    @property
    def background(self) -> Array:
        """[input]: the background clicks in one bin, for each pulse."""
        return np.asarray(self.tags.quiet[:, 0] / self.pulses)

    @property
    def background_sigma(self) -> Array:
        return np.asarray(self.tags.quiet[:, 1] / self.pulses)

    @property
    def background_cps(self) -> Array:
        return self.background / self.tags.bin_s

    def sample(self, rows: Sequence[int] | None = None) -> Sample:
        """With only these inputs, if they are given."""
        rows = list(range(len(self.levels)) if rows is None else rows)
        levels = [self.levels[row] for row in rows]
        at_least = [int(count) for count in self.at_least[rows]]
        clicks = exact_clicks(self.pulses, at_least, levels, self.label.capitalize())
        scatter = self.budget.scatter if self.budget else None
        return Sample(self.stored.get("mu"), clicks, (0, *levels), scatter, self.label)


def pooled(acquisitions: Sequence[Acquisition], level: int) -> tuple[Array, int]:
    """One level's histograms added up from the start of its window, and that window's width."""
    having = [each for each in acquisitions if level in each.levels]
    counts = np.sum([each.tags.aligned(each.levels.index(level)) for each in having], axis=0)
    return counts, having[0].tags.window_bins
