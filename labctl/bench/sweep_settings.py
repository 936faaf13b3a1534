"""The campaign file's section for the sweep of μ."""

from typing import Self

from pydantic import Field, model_validator

from labctl.bench.section import Positive, Seconds, Section
from labctl.limits import LIMITS


class Sweep(Section):
    mu: tuple[Positive, ...] = Field(
        (0.1, 0.2, 0.5, 1.0, 2.0), min_length=1, max_length=LIMITS["points"]
    )
    seconds_per_point: Seconds | tuple[Seconds, ...] = 10.0

    @property
    def points(self) -> list[tuple[float, float]]:
        """Each target μ with its time in seconds."""
        times = self.seconds_per_point
        durations_s = times if isinstance(times, tuple) else (times,) * len(self.mu)
        return list(zip(self.mu, durations_s, strict=True))

    @model_validator(mode="after")
    def _one_time_each(self) -> Self:
        times = self.seconds_per_point
        if isinstance(times, tuple) and len(times) != len(self.mu):
            raise ValueError("seconds_per_point must be one number, or one for each mu")
        return self
