"""The classes of a set of pulses, for people and for programs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.classes.cuts import Cuts
from labctl.analysis.classes.tally import Tally
from labctl.analysis.detector import percent
from labctl.analysis.fitting.fit_result import Fit
from labctl.detector import Array
from labctl.results import Notice, Result, Table, plain, with_sigma

_RESOLVED = 0.9


@dataclass(frozen=True)
class PhotonClass:
    n: int
    centre: float
    """The top of its peak."""
    centre_sigma: float
    fraction: float
    """Of the pulses of all lights, corrected for the confusion."""
    fraction_sigma: float
    confidence: float
    confidence_sigma: float


@dataclass(frozen=True, eq=False)
class Classes(Result):
    """Everything is in order of photon number. The last class is open above."""

    rule: Cuts
    tally: Tally
    mu: Sequence[float] | None
    warnings: tuple[Notice, ...]
    value: str = "value"
    """The name of what was cut."""
    labels: Sequence[str] = ()
    """Of the lights."""
    clipped: Sequence[int] = ()
    """The traces of each light that were set aside."""
    compared: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For each value that was taken from traces, the confidences of its classes."""
    fit: Fit | None = None
    confusion_efficiency_sigma: float | None = None
    """The part of the fit's total efficiency's error that the classes' overlaps cause."""
    figure: Path | None = None
    read_as: str = ""
    """What the files were taken to hold."""

    @property
    def cuts(self) -> Array:
        return self.tally.cuts

    @property
    def confusion(self) -> Array:
        """[assigned, true]"""
        return self.tally.confusion

    @property
    def confusion_sigma(self) -> Array:
        return self.tally.confusion_sigma

    @property
    def classes(self) -> list[PhotonClass]:
        tally, total = self.tally, max(self.tally.pulses.sum(), 1)
        fraction, root = tally.pulses.sum(axis=0) / total, tally.pulses_root.sum(axis=0) / total
        root = root - np.outer(fraction, root.sum(axis=0))
        sigma = np.sqrt(fraction * (1 - fraction) / total + (root**2).sum(axis=1))
        figures = [tally.centres, tally.centres_sigma, fraction, sigma]
        rows = np.transpose([*figures, tally.confidence, tally.confidence_sigma]).tolist()
        return [PhotonClass(n, *row) for n, row in zip(self.rule.levels, rows, strict=True)]

    @property
    def resolved(self) -> int | None:
        """The largest n up to which the confidence stays above 90 %."""
        good = self.tally.confidence > _RESOLVED
        good[-1] &= self.tally.top_is_one_peak
        count = int(np.cumprod(good).sum())
        return self.rule.levels[count - 1] if count else None

    def each_mu(self) -> Sequence[float | None]:
        return [None] * len(self.tally.pulses) if self.mu is None else self.mu

    def names(self) -> list[str]:
        levels = self.rule.levels
        names = [*map(str, levels[:-1]), f"≥{levels[-1]}"]
        return [f"0–{levels[1] - 1}", *names[1:]] if levels[1] > levels[0] + 1 else names

    def to_json(self) -> dict[str, Any]:
        tally, count = self.tally, len(self.tally.pulses)
        lights = zip(
            self.labels or [""] * count,
            self.each_mu(),
            tally.assigned.astype(int),
            tally.pulses,
            strict=True,
        )
        names = ["classes", "cuts", "confusion", "confusion_sigma", "resolved", "value", "compared"]
        names += ["fit", "confusion_efficiency_sigma", "figure", "read_as", "warnings"]
        document = {name: getattr(self, name) for name in names} | {
            "descending": self.rule.ladder.step < 0,
            "pulses": int(tally.assigned.sum()),
            "clipped": sum(self.clipped),
            "stray": tally.floor.sum(),
            "goodness": tally.goodness,
            "lights": [
                dict(zip(("label", "mu", "assigned", "corrected"), row, strict=True))
                for row in lights
            ],
        }
        return dict(plain(document))

    def tables(self) -> list[Table]:
        tables = [self.summary_table(), self.class_table()]
        if self.compared:
            rows = [
                [k, " ".join(f"{100 * c:.1f}" for c in v) or "no classes"]
                for k, v in self.compared.items()
            ]
            tables.append(
                Table("Values of a trace", ["value", "confidence of each class, %"], rows)
            )
        return tables + (self.fit.tables() if self.fit else [])

    def summary_table(self) -> Table:
        test = self.tally.goodness
        verdict = "fit POORLY" if test.rejected else "fit"
        rows = [
            ["Pulses", f"{self.tally.assigned.sum():,.0f}"],
            *[["Clipped, and set aside", f"{sum(self.clipped):,}"]] * bool(self.clipped),
            ["Resolved", "none" if self.resolved is None else f"up to n = {self.resolved}"],
            [
                "Peaks",
                f"{verdict} (deviance {test.deviance:,.0f} on {test.dof:,} degrees of freedom)",
            ],
        ]
        if self.read_as:
            rows.insert(0, ["Read as", self.read_as])
        if self.confusion_efficiency_sigma is not None:
            error = f"± {100 * self.confusion_efficiency_sigma:.2g} %, which its error includes"
            rows.append(["Overlaps, in the efficiency", error])
        return Table(f"Classes by {self.value}", ["", ""], rows)

    def class_table(self) -> Table:
        right, sigma = np.diag(self.confusion), np.diag(self.confusion_sigma)
        rows = [
            [
                name,
                with_sigma(one.centre, one.centre_sigma),
                f"{self.cuts[k - 1]:.6g}" if k else "",
                percent(one.fraction, one.fraction_sigma),
                percent(one.confidence, max(one.confidence_sigma, 1e-5)),
                percent(1 - right[k], max(sigma[k], 1e-5)),
            ]
            for k, (name, one) in enumerate(zip(self.names(), self.classes, strict=True))
        ]
        columns = ["n", "centre", "cut before", "fraction", "confidence", "put in another class"]
        note = "Fractions are corrected for the confusion. --json gives its whole matrix."
        return Table("Classes", columns, rows, note)
