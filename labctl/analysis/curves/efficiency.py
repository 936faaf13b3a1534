"""System detection efficiency from counts in pulsed light, and its curve against bias."""

import math
from dataclasses import dataclass
from typing import Any

from labctl.analysis.curves.bias import BiasCurve
from labctl.analysis.curves.histogram import Measured, json_pairs, shown
from labctl.errors import MeasurementError
from labctl.results import Notice, Result, Table, plain


def count_rate(counts: int, duration_s: float) -> Measured:
    return Measured(counts / duration_s, math.sqrt(max(counts, 1)) / duration_s)


def pulsed_efficiency(lit: Measured, dark: Measured, mu: float, rate_hz: float) -> Measured:
    """−ln[(1 − p)/(1 − p_dark)]/μ, from count rates. Its error is that of counting alone."""
    if saturated(max(lit.value, dark.value), rate_hz):
        raise MeasurementError(
            "The detector gives a count for almost every laser pulse, so it shows no efficiency. "
            "Lower μ or the bias, or raise optics.rate_hz above the dark counts."
        )
    value = math.log((rate_hz - dark.value) / (rate_hz - lit.value)) / mu
    # A pulse clicks once or not at all, so the count is binomial.
    errors = (each.sigma / math.sqrt(rate_hz * (rate_hz - each.value)) for each in (lit, dark))
    return Measured(value, math.hypot(*errors) / mu)


def saturated(rate_cps: float, rate_hz: float) -> bool:
    return rate_cps > 0.95 * rate_hz


@dataclass(frozen=True)
class Efficiency(Measured):
    own_sigma: float
    """Without the error that every μ shares: the one for comparing figures from one meter."""


@dataclass(frozen=True, eq=False)
class EfficiencyCurve(Result):
    curve: BiasCurve
    """Its rates are those of `photons_per_s`, with two photons in a pulse counted as two."""
    photons_per_s: float
    plateau: Efficiency | None
    at_working_point: Efficiency | None
    dark_cps: Measured | None
    unplugged_cps: Measured | None
    warnings: tuple[Notice, ...]

    @property
    def working_ua(self) -> float | None:
        """The bias that later steps used."""
        return self.curve.working_ua

    def to_json(self) -> dict[str, Any]:
        document: dict[str, Any] = self.curve.to_json() | json_pairs(
            efficiency=self.plateau,
            working_efficiency=self.at_working_point,
            dark_cps=self.dark_cps,
            dark_unplugged_cps=self.unplugged_cps,
        )
        document["curve"]["efficiency"] = self.curve.net_cps / self.photons_per_s
        rest = {
            "efficiency_statistical_sigma": self.plateau and self.plateau.own_sigma,
            "photons_per_s": self.photons_per_s,
            "warnings": self.warnings,
        }
        return dict(plain(document | rest))

    def tables(self) -> list[Table]:
        rows = [
            ("Efficiency on the plateau", shown(self.plateau, "%", 100)),
            ("Plateau", self.curve.plateau_text()),
            ("Latching", self.curve.latch_text()),
        ]
        if self.working_ua is not None:
            rows += [
                ("Working point", f"{self.working_ua:g} µA"),
                ("Efficiency there", shown(self.at_working_point, "%", 100)),
                ("Dark counts there", shown(self.dark_cps, "counts/s")),
            ]
        if self.unplugged_cps:
            rows.append(("With the fibre unplugged", shown(self.unplugged_cps, "counts/s")))
        note = f"At {self.photons_per_s:,.0f} photons a second."
        return [Table("Efficiency against bias", ("", ""), rows, note)]
