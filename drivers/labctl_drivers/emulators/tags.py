"""The events on a tagger's cables, drawn stretch by stretch as time passes.

Time is in whole picoseconds, and sync pulses are kept as fractions until they are read, so that
their number is exactly rate × duration however a run was cut up.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labctl_drivers.emulators.device import Stage
from labctl_drivers.twins.nanowire import Floats
from labctl_drivers.twins.signals import Signals

SYNC = -1
"""The sync's cable. The detector's cables, from its splitter, are 0, 1, 2..."""
_UNREACHED_V = 1e3
_PULSE_WIDTH_PS = 10_000


@dataclass(frozen=True)
class Source:
    cable: int
    delay_ps: int = 0


def discriminate(cable: int | None, threshold_v: float, *, rising: bool) -> Source | None:
    """The detector's pulses are positive. The sync swings both ways, and any level sees it."""
    if cable is None or (cable != SYNC and threshold_v < 0):
        return None
    return Source(cable, 0 if rising else _PULSE_WIDTH_PS)


class Stretch:
    """A time in which nothing was changed. Draw its histograms first: counts then agree."""

    def __init__(
        self,
        stage: Stage,
        signals: Signals,
        span_ps: tuple[int, int],
        thresholds_v: Mapping[int, float],
    ) -> None:
        self._world, self._signals = stage.world, signals
        self.start_ps, self.end_ps = span_ps
        self.duration_s = (self.end_ps - self.start_ps) * 1e-12
        middle_s = (self.start_ps + self.end_ps) * 0.5e-12
        lost = any(start_s <= middle_s < end_s for start_s, end_s in stage.sync_outages_s)
        self.sync_hz = 0.0 if lost else stage.world.sync_rate_hz()
        cables = range(stage.world.simulation.tagger_inputs)
        self._thresholds_v = np.array([thresholds_v.get(i, _UNREACHED_V) for i in cables])
        self._counts: dict[int, float] = {SYNC: self.sync_hz * self.duration_s}

    def count(self, source: Source | None) -> float:
        if source is None:
            return 0.0
        if source.cable not in self._counts:
            drawn = self._signals.count(self.duration_s, self._thresholds_v)
            self._counts = dict(enumerate(drawn.tolist())) | self._counts
        return self._counts[source.cable]

    def copy_rates(self, other: "Stretch") -> None:
        """Take the clicks in proportion from a longer stretch under the same settings."""
        for cable in range(len(self._thresholds_v)):
            self._counts[cable] = other.count(Source(cable)) * self.duration_s / other.duration_s

    def after_sync(self, wanted: Sequence[tuple[int, Floats]]) -> list[Floats]:
        """For each cable, its clicks between the given delays after the sync. Needs a sync.

        The delays may run over many periods, and each then counts every click again.
        """
        if not wanted:
            return []
        period_ps = 1e12 / self.sync_hz
        folded = [np.divmod(edges_ps, period_ps) for _, edges_ps in wanted]
        cuts_ps = np.unique(np.concatenate([[0, period_ps], *(phase for _, phase in folded)]))
        cables = [cable for cable, _ in wanted]
        used = np.isin(np.arange(len(self._thresholds_v)), cables)
        thresholds_v = np.where(used, self._thresholds_v, _UNREACHED_V)
        drawn = self._signals.histogram(self.duration_s, thresholds_v, cuts_ps)
        totals = np.pad(np.cumsum(drawn, axis=1), ((0, 0), (1, 0)))
        self._counts |= {cable: float(totals[cable, -1]) for cable in cables}
        return [
            np.diff(turns * totals[cable, -1] + totals[cable, np.searchsorted(cuts_ps, phase)])
            for cable, (turns, phase) in zip(cables, folded, strict=True)
        ]

    def intervals(self, cable: int, edges_ps: Floats) -> Floats:
        """Times between consecutive events on one cable."""
        if cable == SYNC:
            period_ps = 1e12 / self.sync_hz if self.sync_hz else math.inf
            return np.diff(self._counts[SYNC] * (edges_ps > period_ps))
        level_v = self._thresholds_v[cable]
        counts, self._counts[cable] = self._signals.intervals(self.duration_s, level_v, edges_ps)
        return counts.astype(float)

    def since(self, origin_ps: int, source: Source, edges_ps: Floats) -> Floats:
        """Events by their time after one moment, such as the start of a run."""
        elapsed_ps = edges_ps + (origin_ps - self.start_ps)
        shares = np.diff(np.clip(elapsed_ps / (self.end_ps - self.start_ps), 0, 1))
        if source.cable == SYNC:
            return shares * self._counts[SYNC]
        shares = np.append(shares, max(1 - shares.sum(), 0))
        events = round(self.count(source))
        return self._world.random.multinomial(events, shares / shares.sum())[:-1].astype(float)


class Timeline:
    def __init__(self, stage: Stage, catch_up: Callable[[], None]) -> None:
        self._stage, self._signals = stage, Signals(stage.world)
        self.drawn_to_ps = self.now_ps()
        stage.watchers.append(catch_up)

    def now_ps(self) -> int:
        return round(self._stage.now_s() * 1e12)

    def advance(
        self, now_ps: int, cuts_ps: Iterable[float], thresholds_v: Mapping[int, float]
    ) -> list[Stretch]:
        """The time since the last call, cut where the caller asks and where the sync changed."""
        outages_ps = [time_s * 1e12 for outage in self._stage.sync_outages_s for time_s in outage]
        inside = [round(t) for t in (*cuts_ps, *outages_ps) if self.drawn_to_ps < t < now_ps]
        ends_ps = sorted({self.drawn_to_ps, *inside, now_ps})
        self.drawn_to_ps = now_ps
        spans = itertools.pairwise(ends_ps)
        return [Stretch(self._stage, self._signals, span, thresholds_v) for span in spans]


def whole(counts: Floats) -> list[int]:
    """Rounded so that the sum is right."""
    return [int(count) for count in np.diff(np.round(np.cumsum(counts)), prepend=0)]
