"""What a user can say about files to import. Importing this must stay quick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from labctl.errors import InputError
from labctl.limits import check_limit

LAYOUTS = ("delays", "indexed", "absolute", "absolute-indexed")
Levels = Sequence[int] | Literal["pixels"]


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What one acquisition's file may lack. None is what nobody has said."""

    levels: Levels | None = None
    mu: float | None = None
    mu_scatter: float | None = None
    duration_s: float | None = None
    rate_hz: float | None = None
    pulses: float | None = None

    def __post_init__(self) -> None:
        check_range("mu", self.mu, 0, 1e9)
        check_range("mu_scatter", self.mu_scatter, 0, 0.5)
        check_range("duration_s", self.duration_s, 1e-9, 1e8)
        check_range("rate_hz", self.rate_hz, 1e-3, 1e11)
        check_range("pulses", self.pulses, 1, 1e15)
        if self.pulses is not None and self.pulses % 1:
            raise InputError(f"--pulses is a whole number, not {self.pulses}.")
        if self.levels is not None and self.levels != "pixels":
            used = [level for level in self.levels if level]
            whole = all(isinstance(level, int) and level > 0 for level in used)
            if not (used and whole and len(set(used)) == len(used)):
                raise _bad_levels(self.levels)
            check_limit("pixels", max(used))


def check_range(name: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not (math.isfinite(value) and least <= value <= most):
        flag = name.replace("_", "-")
        raise InputError(f"--{flag} lies from {least:g} to {most:g}, not at {value:g}.")


def parse_levels(text: str) -> Levels:
    """`1,2,3,4`, `1 2 3 4` or `pixels`."""
    if text.strip().lower() == "pixels":
        return "pixels"
    try:
        return tuple(int(part) for part in text.replace(",", " ").split())
    except ValueError:
        raise _bad_levels(text) from None


def _bad_levels(given: object) -> InputError:
    return InputError(
        "--levels gives each channel's number of clicks, each once, as in 1,2,3,4, with 0 for a "
        f"channel to leave out; or it is the word pixels. It cannot be {given!r}."
    )
