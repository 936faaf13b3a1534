"""Efficiency against bias, as a run's result."""

from dataclasses import dataclass
from typing import Any

from labctl.analysis.curves.histogram import Measured, json_pairs, shown
from labctl.measurements.bias.curve import BiasCurve
from labctl.results import Notice, Result, Table, plain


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
    leak_cps: float | None = None
    """Clicks in the dark that are in step with the laser. If None, `dark_cps` includes any."""

    @property
    def leak_text(self) -> str:
        """What the dark counts include."""
        if self.leak_cps is None:
            return "with any laser light that leaks"
        if self.leak_cps:
            return f"without {self.leak_cps:,.0f} /s of laser light that leaks"
        return ""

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
            "leak_cps": self.leak_cps,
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
        note += (
            " Every click counts, afterpulses and light between pulses too. The error allows for "
            "those only if a sweep of μ in the same run measured them."
        )
        if self.dark_cps and self.leak_text:
            note += f" The dark counts are given {self.leak_text}."
        return [Table("Efficiency against bias", ("", ""), rows, note)]
