"""The section `[thresholds]`."""

from pydantic import Field

from labctl.bench.section import NotNegative, Positive, Seconds, Section
from labctl.bench.settings import Settings


class Thresholds(Section):
    count: int | None = Field(None, ge=1)
    levels_v: tuple[Positive, ...] | None = Field(None, min_length=1)
    scan_mu: Positive = 4.0
    scan_step_v: float = Field(0.01, ge=0.0002, le=0.1)
    scan_pulses: float = Field(2e5, ge=1e3, le=1e9)
    window_ns: Positive = 2.0
    window_centres_ns: tuple[NotNegative, ...] | None = None
    dark_seconds: Seconds = 1.0

    def how_many(self, pixels: int) -> int:
        return len(self.levels_v) if self.levels_v else self.count or pixels


def dwell_s(settings: Settings) -> float:
    return max(round(settings.of(Thresholds).scan_pulses / settings.optics.rate_hz, 3), 0.001)
