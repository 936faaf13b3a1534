"""Which tagger input counts which number of clicks, at what threshold, in which window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.bench.settings import Settings
from labctl_drivers.roles import TaggerSpec

_BIN_PS = 100
# Conventions: fine enough to set a peak apart, and few enough to store hundreds of histograms.
_COARSE_BIN_PS, _MOST_COARSE_BINS = 500, 2000


@dataclass(frozen=True)
class Pass:
    """The levels that the inputs count together: input i + 1 counts `levels[i]` clicks."""

    levels: tuple[int, ...]
    thresholds_v: tuple[float, ...]
    window_bins: int
    window_starts: tuple[int, ...] = ()


@dataclass(frozen=True)
class Discriminators:
    passes: tuple[Pass, ...] = ()
    """More than one if there are more levels than inputs."""
    dark_probability: float = 0.0
    mu: float = 0.0
    """Light that shows every input's peak within `dwell_s`."""
    dwell_s: float = 0.0
    floor_v: float = 0.0
    """The lowest threshold that is clear of the noise."""
    most_mu: float = math.inf
    """The most light that the detector and the tagger are known to take."""
    sinking: tuple[tuple[float, float], ...] = ()
    """At some μ, how many volts an AC-coupled baseline lies below zero."""
    efficiency: float = 1.0
    """A rough figure, for forecasts."""
    passed: tuple[tuple[float, Sequence[float]], ...] = ()
    """At some μ, the part of the pulses that passed each level."""

    def thresholds_v(self, reading: Pass, mu: float | None) -> tuple[float, ...]:
        """Those of faint light, moved down with the baseline."""
        mus, sunk_v = np.array(self.sinking).reshape(-1, 2).T
        if not (mu and len(mus) > 1 and sunk_v.all()):
            return reading.thresholds_v
        # The baseline follows the clicks, which saturate. So μ over it is nearly straight in μ.
        at = int(np.clip(np.searchsorted(mus, mu), 1, len(mus) - 1))
        line = np.polyfit(mus[at - 1 : at + 1], (mus / sunk_v)[at - 1 : at + 1], 1)
        by_v = mu / float(np.polyval(line, mu))
        return tuple(round(max(v - by_v, self.floor_v), 4) for v in reading.thresholds_v)

    @property
    def single_photon_v(self) -> float:
        return self.passes[0].thresholds_v[0]


def level_groups(count: int, inputs: int) -> list[tuple[int, ...]]:
    return [tuple(range(k, min(k + inputs, count + 1))) for k in range(1, count + 1, inputs)]


def bin_width_ps(settings: Settings, spec: TaggerSpec) -> int:
    """That with which one period fits the tagger."""
    least_ps = max(_BIN_PS, settings.optics.period_ps / spec.max_bins)
    return math.ceil(least_ps / spec.bin_ps) * spec.bin_ps


def coarse_bin_ps(settings: Settings, spec: TaggerSpec) -> int:
    """For histograms that need only tell the laser's peak from the background."""
    fine_ps = bin_width_ps(settings, spec)
    least_ps = max(_COARSE_BIN_PS, settings.optics.period_ps / _MOST_COARSE_BINS)
    return fine_ps * math.ceil(least_ps / fine_ps)
