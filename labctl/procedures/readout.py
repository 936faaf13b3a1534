"""Which tagger input counts which number of clicks, at what threshold, in which window."""

import math
from dataclasses import dataclass

from labctl.bench.settings import Settings
from labctl_drivers.roles import TaggerSpec

_BIN_PS = 100


@dataclass(frozen=True)
class Pass:
    """The levels that the inputs count together: input i + 1 counts `levels[i]` clicks."""

    levels: tuple[int, ...]
    thresholds_v: tuple[float, ...]
    window_starts: tuple[int, ...] = ()


@dataclass(frozen=True)
class Readout:
    passes: tuple[Pass, ...] = ()
    """More than one if there are more levels than inputs."""
    dark_probability: float = 0.0

    @property
    def single_photon_v(self) -> float:
        return self.passes[0].thresholds_v[0]


def level_groups(count: int, inputs: int) -> list[tuple[int, ...]]:
    return [tuple(range(k, min(k + inputs, count + 1))) for k in range(1, count + 1, inputs)]


def binning(settings: Settings, spec: TaggerSpec) -> tuple[int, int]:
    """The bin width in ps with which one period fits the tagger, and the bins in a window."""
    least_ps = max(_BIN_PS, settings.optics.period_ps / spec.max_bins)
    bin_ps = math.ceil(least_ps / spec.bin_ps) * spec.bin_ps
    return bin_ps, max(math.ceil(round(settings.thresholds.window_ns * 1e3 / bin_ps, 6)), 2)
