"""The result of a fit, for people and for programs."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labctl.analysis.detector import Detector, matrix_table, percent
from labctl.analysis.fitting.health import Health, health_table
from labctl.analysis.fitting.sample_checks import DROOP_SIGMAS, Droop, SampleFit
from labctl.detector import Array, PixelModel
from labctl.inference.best_fit import Crosstalk
from labctl.inference.goodness import Goodness
from labctl.results import FlatResult, Notice, Table, plain, with_sigma

_SHOWN_SAMPLES, _SHOWN_PIXELS = 20, 6
_COUNTING = "counting and the scatter of μ"


@dataclass(frozen=True, eq=False)
class Fit(FlatResult):
    """A detector as fitted. Values are fractions, and each `_sigma` is one standard deviation."""

    name: str
    model_name: str = field(default=PixelModel.name, kw_only=True)
    """`pixels`, or `loss`: that has one efficiency, and the last row of P is open above."""
    method: str
    pixels: int
    efficiencies: Array
    """Ascending: the pixels share one output, so their order cannot be observed."""
    efficiencies_sigma: Array
    total_efficiency: float
    total_efficiency_sigma: float
    total_efficiency_statistical_sigma: float
    """Without the error that every μ shares: the one for comparing runs on one meter."""
    shares: Array
    shares_sigma: Array
    shares_statistical_sigma: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)
    """What would be left if the bench's faults were exactly known."""
    sum_squared_shares: float
    sum_squared_shares_sigma: float
    inseparable_pixels: tuple[tuple[int, ...], ...]
    """Groups of indices into `efficiencies` that the counts cannot tell apart."""
    p_matrix: Array
    """[clicks, photons], with dark counts, and with crosstalk if it is significant."""
    p_matrix_sigma: Array
    readout_matrix: Array | None = field(default=None, kw_only=True)
    """[class, photons]: P as these thresholds read it out. None if nothing tells."""
    confusion: Array | None = field(default=None, kw_only=True)
    """[class, clicks]"""
    crosstalk: Crosstalk
    dark_probability: float
    mu_uncertainty: float
    """The relative error that every μ shares."""
    goodness: Goodness
    agreement: Goodness
    """The test of the samples' separate total efficiencies against one value."""
    droop: Droop
    samples: tuple[SampleFit, ...]
    check_samples: tuple[SampleFit, ...] = field(default=(), kw_only=True)
    health: tuple[Health, ...] = field(default=(), kw_only=True)
    assumes: str = field(default="", kw_only=True)
    """What the errors take for granted about the bench."""
    replicas: int
    """The refits behind the errors; 0 if they come from the Fisher information."""
    seed: int
    detector: Detector = field(repr=False)
    warnings: tuple[Notice, ...]

    @property
    def has_pixels(self) -> bool:
        return self.model_name == PixelModel.name

    @property
    def most_clicks(self) -> int:
        return self.detector.model.most_clicks

    @property
    def model_text(self) -> str:
        return "pixel model" if self.has_pixels else "loss model"

    def row_names(self) -> list[str]:
        """The clicks of each row of P."""
        return [
            *map(str, range(self.most_clicks)),
            "≥" * (not self.has_pixels) + str(self.most_clicks),
        ]

    def matrix_tables(self, rows: int | None = None) -> list[Table]:
        return [
            matrix_table("P(clicks | photons)", self.p_matrix[:rows], self.row_names()),
            matrix_table("Standard deviation of P", self.p_matrix_sigma[:rows], self.row_names()),
        ]

    def tables(self) -> list[Table]:
        return [
            *self.health_tables(),
            self.summary_table(),
            *[self.pixel_table()] * self.has_pixels,
            *self.matrix_tables(),
            self.sample_table(),
            *self.budget_tables(),
        ]

    def health_tables(self) -> list[Table]:
        return [health_table(self.health)] if self.health else []

    @property
    def shares_budget(self) -> dict[str, Array]:
        """Each source's part of `shares_sigma`. They add in quadrature."""
        parts = {row.check: row.shares_sigma for row in self.health}
        return {_COUNTING: self.shares_statistical_sigma} | parts

    @property
    def shares_limited_by(self) -> str:
        return max(self.shares_budget, key=lambda name: self.shares_budget[name].max())

    def to_json(self) -> dict[str, Any]:
        budget = {"shares_budget": self.shares_budget, "shares_limited_by": self.shares_limited_by}
        return super().to_json() | dict(plain(budget))

    def budget_tables(self) -> list[Table]:
        if not (self.health and self.pixels > 1):
            return [self.budget_table()]
        shown = np.unique(np.linspace(0, self.pixels - 1, _SHOWN_PIXELS).round().astype(int))
        parts = self.shares_budget | {"In quadrature": self.shares_sigma}
        rows = [
            [_sentence(name), *(f"{100 * sigma:.4f}" for sigma in part[shown])]
            for name, part in parts.items()
            if part.max() > 0.05 * self.shares_sigma.max()
        ]
        columns = ["source", *(f"pixel {index + 1}" for index in shown)]
        note = f"In points. The largest term is: {self.shares_limited_by}."
        return [self.budget_table(), Table("Error budget of the shares", columns, rows, note)]

    def summary_table(self) -> Table:
        errors = f"{self.replicas:,} refits" if self.replicas else "the Fisher information"
        squares = with_sigma(self.sum_squared_shares, self.sum_squared_shares_sigma)
        of_pixels = [["Sum of squared shares", squares], ["Crosstalk", self._crosstalk_text()]]
        rows = [
            ["Total efficiency", percent(self.total_efficiency, self.total_efficiency_sigma)],
            *of_pixels * self.has_pixels,
            ["Dark click probability", f"{self.dark_probability:.2g}"],
            [self.model_text.capitalize(), _verdict(self.goodness, "fits", "REJECTED", "deviance")],
            ["Separate values of μ", _verdict(self.agreement, "agree", "DISAGREE", "χ²")],
            ["Droop", self._droop_text()],
            ["Method", f"{self.method}, with errors from {errors}"],
        ]
        title = f"Fit of {self.name}" if self.name else "Fit"
        return Table(
            title + " (SIMULATED)" * self.simulated,
            ["", ""],
            rows,
            f"{self._caveat()} {self.assumes}".strip(),
        )

    def pixel_table(self) -> Table:
        blurred = {index for group in self.inseparable_pixels for index in group}
        rows = [
            [
                f"{i + 1}{' *' * (i in blurred)}",
                percent(self.efficiencies[i], self.efficiencies_sigma[i]),
                percent(self.shares[i], self.shares_sigma[i]),
            ]
            for i in range(self.pixels)
        ]
        note = "* Not separable from a neighbour: do not quote this value alone. " * bool(blurred)
        columns = ["pixel", "efficiency", "share"]
        return Table("Pixels, in ascending order", columns, rows, (note + self._caveat()).strip())

    def sample_table(self) -> Table:
        step = math.ceil(len(self.samples) / _SHOWN_SAMPLES)
        # A column for each pixel: a list in one cell would be broken in the middle of a value.
        alone = self.pixels if any(s.efficiencies is not None for s in self.samples) else 0
        rows = [
            [
                f"{s.mu:.5g}",
                f"{s.pulses:,}",
                "-"
                if math.isnan(s.total_efficiency)
                else percent(s.total_efficiency, s.total_efficiency_sigma),
                f"{max(s.residuals, key=abs):+.1f} σ",
                *(_separate_pixel(s, i) for i in range(alone)),
            ]
            for s in self.samples[::step]
        ]
        note = "These errors leave out the one that every μ shares."
        if step > 1:
            note += f" One sample in {step} is shown; --json gives all {len(self.samples):,}."
        columns = ["μ", "pulses", "total efficiency", "largest residual"]
        columns += [f"pixel {i + 1}" for i in range(alone)]
        return Table("Each μ on its own", columns, rows, note)

    def budget_table(self) -> Table:
        whole = self.total_efficiency_sigma / self.total_efficiency
        checks = {row.check: row.total_sigma for row in self.health if row.total_sigma > 1e-4}
        common = self.mu_uncertainty**2 - sum(row.common_sigma**2 for row in self.health)
        counting = whole**2 - max(common, 0) - sum(part**2 for part in checks.values())
        parts = {"common to every μ": math.sqrt(max(common, 0))} | checks
        parts[_COUNTING] = math.sqrt(max(counting, 0))
        note = f"The largest term is: {max(parts, key=parts.__getitem__)}."
        parts["In quadrature"] = whole
        rows = [[_sentence(name), f"{100 * part:.3f} %"] for name, part in parts.items()]
        return Table(
            "Error budget of the total efficiency", ["source", "relative error"], rows, note
        )

    def _caveat(self) -> str:
        if not self.goodness.rejected:
            return ""
        return "The model is rejected: the true errors may be far larger than these."

    def _crosstalk_text(self) -> str:
        crosstalk = self.crosstalk
        if crosstalk.significant:
            return percent(crosstalk.value, crosstalk.sigma)
        if math.isnan(crosstalk.sigma):
            return "these counts cannot tell"
        if self.goodness.rejected:
            return "unknown: it does not explain the misfit"
        return f"none found; below {100 * crosstalk.upper_limit:.2g} % (95 % confidence)"

    def _droop_text(self) -> str:
        if math.isnan(self.droop.sigma):
            return "these counts cannot tell"
        size = f"{percent(self.droop.value, self.droop.sigma)} lost for each click in a pulse"
        if self.droop.value < -DROOP_SIGMAS * self.droop.sigma:
            return f"none, but the efficiency RISES ({size})"
        return size if self.droop.significant else f"none found ({size})"


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _separate_pixel(sample: SampleFit, index: int) -> str:
    if sample.efficiencies is None or sample.efficiencies_sigma is None:
        return "-"
    return percent(sample.efficiencies[index], sample.efficiencies_sigma[index])


def _verdict(test: Goodness, passed: str, failed: str, statistic: str) -> str:
    if not test.dof:
        return "untested: no degree of freedom is left"
    p_value = f"= {test.p_value:.2g}" if test.p_value > 1e-99 else "< 1e-99"
    return (
        f"{failed if test.rejected else passed} ({statistic} {test.deviance:,.1f} on "
        f"{test.dof:,} degrees of freedom, p {p_value})"
    )
