"""What a bench entry may say. A driver lists its own options in a subclass named `Options`."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, field_validator

from labctl_drivers.transports.wires import canonical

Positive = Annotated[float, Field(gt=0)]
Timeout = Annotated[float, Field(gt=0, le=600)]


class NoOptions(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)


class LinkOptions(NoOptions):
    address: str
    timeout_s: Timeout = 5.0

    @field_validator("address")
    @classmethod
    def _is_an_address(cls, address: str) -> str:
        canonical(address)
        return address
