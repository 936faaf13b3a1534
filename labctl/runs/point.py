"""One acquisition at one light level, and its clicks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.budget import Budget
from labctl.analysis.windows import missed_fraction, quiet_level, window_count
from labctl.inference.counts import Sample, exact_clicks
from labctl.results import plain

POINT_AXES = {"histograms": ("input", "time_ps")}
# A judgement: no usual tagger and detector are dead for longer after a click.
_LONGEST_BLIND_PS = 30_000


def point_data(
    histograms: NDArray[np.int64],
    *,
    bin_ps: float,
    duration_s: float,
    pulses: int,
    levels: Sequence[int],
    window_starts: Sequence[int],
    window_bins: int,
) -> dict[str, Any]:
    """The values that make a record a point. Row i of the histograms counts `levels[i]` clicks."""
    return {
        "histograms": histograms,
        "input": np.arange(1, len(histograms) + 1),
        "time_ps": (np.arange(histograms.shape[1]) + 0.5) * bin_ps,
        "bin_ps": bin_ps,
        "duration_s": duration_s,
        "pulses": pulses,
        "levels": np.array(levels),
        "window_starts": np.array(window_starts),
        "window_bins": window_bins,
    }


@dataclass(frozen=True, eq=False)
class Point:
    """A stored acquisition. `data` has every stored value; see docs/run-file.md."""

    label: str
    data: Mapping[str, Any]

    @property
    def mu(self) -> float | None:
        """The measured mean photon number; None for unknown light."""
        return self.data.get("mu")

    @property
    def pulses(self) -> int:
        return int(self.data["pulses"])

    @property
    def histograms(self) -> NDArray[np.int64]:
        """[input, bin]"""
        return np.asarray(self.data["histograms"])

    @property
    def time_ps(self) -> NDArray[np.float64]:
        """The middle of each bin."""
        return np.asarray(self.data["time_ps"])

    @property
    def input_levels(self) -> tuple[int, ...]:
        """The least number of clicks that each input counts."""
        return tuple(self.data["levels"].tolist())

    @property
    def levels(self) -> tuple[int, ...]:
        """The least number of clicks in each class of `clicks`."""
        return (0, *(self.input_levels[row] for row in self._rows))

    @cached_property
    def at_least(self) -> tuple[int, ...]:
        """The count in each input's window; as stored, for a readout that has no histograms."""
        if "histograms" not in self.data:
            return tuple(self.data["at_least"].tolist())
        return tuple(window_count(*window) for window in self._windows())

    @property
    def clicks(self) -> tuple[int, ...]:
        """Pulses with exactly 0, 1, ... clicks. The last class includes all above it."""
        at_least = [self.at_least[row] for row in self._rows]
        return exact_clicks(self.pulses, at_least, self.levels[1:], self.label.capitalize())

    @property
    def missed(self) -> tuple[float, ...]:
        """The part of each input's peak that is surely outside its window."""
        return tuple(missed_fraction(*window) for window in self._windows())

    @property
    def budget(self) -> Budget | None:
        return Budget.loads(self.data["budget"]) if "budget" in self.data else None

    def sample(self) -> Sample:
        scatter = self.budget.scatter if self.budget else None
        return Sample(self.mu, self.clicks, self.levels, scatter, self.label)

    def to_json(self) -> dict[str, Any]:
        stored = {name: self.data.get(name) for name in ("mu_target", "duration_s", "thresholds_v")}
        derived = {name: getattr(self, name) for name in ("mu", "pulses", "clicks", "levels")}
        return dict(plain(derived | stored))

    @cached_property
    def _rows(self) -> list[int]:
        """The inputs whose counts make `clicks`.

        In bright light nearly every pulse passes the lowest thresholds, and background clicks can
        blind an input so often that it counts fewer than the next. Its class then joins the one
        below.
        """
        rows = [len(self.at_least) - 1]
        for row in reversed(range(rows[0])):
            shortfall = self.at_least[rows[0]] - self.at_least[row]
            if not 0 < shortfall <= self._most_blinded(row):
                rows.insert(0, row)
        return rows

    def _most_blinded(self, row: int) -> float:
        if "histograms" not in self.data:
            return 0.0
        background_in_a_bin = quiet_level(*self._windows()[row])[0]
        return float(background_in_a_bin * _LONGEST_BLIND_PS / self.data["bin_ps"])

    def _windows(self) -> list[tuple[NDArray[np.int64], int, int]]:
        starts, width = self.data["window_starts"], self.data["window_bins"]
        return [(self.histograms[row], int(start), width) for row, start in enumerate(starts)]
