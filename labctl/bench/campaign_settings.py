"""The campaign file: what to measure. docs/settings.md explains each key."""

from typing import Any, Literal

from pydantic import Field

from labctl.bench.bench_settings import Detector
from labctl.bench.datasheet_settings import DatasheetSettings
from labctl.bench.section import NotNegative, Positive, Seconds, Section
from labctl.bench.source_settings import SourceSettings
from labctl.bench.sweep_settings import Sweep


class Campaign(Section):
    steps: tuple[str, ...] = Field(("sweep",), min_length=1)
    retries: int = Field(3, ge=0, le=20)
    retry_wait_s: float = Field(1.0, ge=0, le=3600)


class Thresholds(Section):
    count: int | None = Field(None, ge=1)
    levels_v: tuple[Positive, ...] | None = Field(None, min_length=1)
    scan_mu: Positive = 4.0
    scan_step_v: float = Field(0.005, ge=0.0002, le=0.1)
    scan_pulses: float = Field(2e5, ge=1e3, le=1e9)
    window_ns: Positive = 2.0
    window_centres_ns: tuple[NotNegative, ...] | None = None
    dark_seconds: Seconds = 1.0


class CalibrationSettings(Section):
    mode: Literal["each_point", "once", "stored"] = "each_point"
    readings: int = Field(3, ge=2, le=1000)
    visits: int = Field(3, ge=2, le=100)
    step_db: float = Field(2.5, ge=0.1, le=10)
    tolerance_db: Positive = 0.02
    max_age_days: NotNegative = 30.0


class CampaignSettings(DatasheetSettings, SourceSettings):
    campaign: Campaign = Campaign()
    detector: Detector = Detector()
    sweep: Sweep = Sweep()
    thresholds: Thresholds = Thresholds()
    calibration: CalibrationSettings = CalibrationSettings()
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Free for a lab's own steps."""
