"""The campaign file's sections for the sweep of μ."""

from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, ValidationInfo, field_validator, model_validator

from labctl.bench.section import Positive, Seconds, Section
from labctl.limits import LIMITS

_Mus = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=LIMITS["points"])]

_LISTED = {"mu": (0.1, 0.2, 0.5, 1.0, 2.0), "seconds_per_point": 10.0}
_PLANNED = {"max_mu": 5.0, "time_limit_s": 3600.0}


class Passes(Section):
    skip_idle: bool = True
    """Leave out a pass whose levels no pulse reaches, or every pulse passes."""


class Sweep(Section):
    """Either a list of μ or a precision. The keys of the other kind are None."""

    model_config = ConfigDict(validate_default=True)

    precision: float | None = Field(None, ge=1e-9, le=0.5)
    max_mu: float | None = Field(None, ge=0.001)
    time_limit_s: float | None = Field(None, gt=0, le=1e7)
    mu: _Mus | None = None
    seconds_per_point: Seconds | tuple[Seconds, ...] | None = None

    @property
    def points(self) -> list[tuple[float, float]]:
        """Each listed μ with its time in seconds."""
        if self.mu is None or (times := self.seconds_per_point) is None:
            return []
        durations_s = times if isinstance(times, tuple) else (times,) * len(self.mu)
        return list(zip(self.mu, durations_s, strict=True))

    @field_validator(*_LISTED, *_PLANNED)
    @classmethod
    def _of_one_kind(cls, value: Any, info: ValidationInfo) -> Any:
        planned = info.data.get("precision") is not None
        defaults: dict[Any, Any] = _PLANNED if planned else _LISTED
        if value is None:
            return defaults.get(info.field_name)
        if info.field_name not in defaults:
            raise ValueError(
                "with sweep.precision labctl chooses the points itself, so leave one of the two out"
                if planned
                else "it belongs with sweep.precision, so give that too or leave it out"
            )
        return value

    @model_validator(mode="after")
    def _one_time_each(self) -> Self:
        times = self.seconds_per_point
        if isinstance(times, tuple) and len(times) != len(self.mu or ()):
            raise ValueError("seconds_per_point must be one number, or one for each mu")
        return self
