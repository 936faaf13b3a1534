"""The settings that every measurement may use. docs/settings.md explains each key."""

from typing import Any, Literal, TypeVar

from pydantic import Field

from labctl.bench.bench_settings import BenchSettings, Detector
from labctl.bench.section import NotNegative, Positive, Section

T = TypeVar("T")


class Campaign(Section):
    steps: tuple[str, ...] = Field(("sweep",), min_length=1)
    retries: int = Field(3, ge=0, le=20)
    retry_wait_s: float = Field(1.0, ge=0, le=3600)
    cold_wait_s: NotNegative = 14_400.0
    cold_settle_s: NotNegative = 300.0


class CalibrationSettings(Section):
    mode: Literal["each_point", "once", "stored"] = "each_point"
    readings: int = Field(3, ge=2, le=1000)
    visits: int = Field(3, ge=2, le=100)
    step_db: float = Field(2.5, ge=0.1, le=10)
    tolerance_db: Positive = 0.02
    max_age_days: NotNegative = 30.0


class Checks(Section):
    meter: bool = True
    attenuators: bool = True
    sweep: bool = True
    max_mu: Positive | None = None


UNCHECKED = {
    "checks": {"meter": False, "attenuators": False, "sweep": False},
    "passes": {"skip_idle": False},
}
"""What a run that stored no such section was measured with."""


class CampaignSettings(Section):
    campaign: Campaign = Campaign()
    detector: Detector = Detector()
    calibration: CalibrationSettings = CalibrationSettings()
    checks: Checks = Checks()
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Free for a lab's own steps."""


class Settings(BenchSettings, CampaignSettings):
    """Every setting, by section: `settings.optics.rate_hz`. Measurements add their own."""

    @property
    def simulated(self) -> bool:
        return self.bench.simulated or self.simulation is not None

    def of(self, section: type[T]) -> T:
        """A measurement's section, by its type."""
        return next(value for _, value in self if isinstance(value, section))
