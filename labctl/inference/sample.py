"""The counts of one acquisition."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sample:
    """One acquisition at one light level.

    `clicks[i]` pulses gave at least `levels[i]` clicks and fewer than `levels[i + 1]`; the last
    class is open above. With a threshold for every pixel, `levels` is 0, 1, ..., N.
    """

    mu: float | None
    """Measured mean photon number; None for unknown light."""
    clicks: tuple[int, ...]
    levels: tuple[int, ...]
    mu_scatter: float | None = None
    """Relative error of `mu` that no other sample shares; None if the source does not say."""
    label: str = ""
    """How messages name it: `row 3`, `point 2`."""

    @property
    def pulses(self) -> int:
        return sum(self.clicks)
