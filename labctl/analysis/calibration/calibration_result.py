"""What `labctl calibrate` found, and what the history holds."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.calibration.attenuation import RELATIVE_PER_DB, Curve
from labctl.analysis.calibration.linearity import Linearity
from labctl.results import Notice, Result, Table, plain, with_sigma


@dataclass(frozen=True, eq=False)
class AttenuatorCalibration:
    name: str
    serial: str
    wavelength_nm: float
    time_utc: str
    curve: Curve
    drift_db: float | None
    """The mean extra loss since its last calibration; None the first time."""
    drift_sigma_db: float | None
    within_tolerance: bool

    def to_json(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "curve"}
        names = ("dial_db", "measured_db", "repeatability")
        return dict(plain(own | {name: getattr(self.curve, name) for name in names}))

    def cells(self) -> tuple[str, ...]:
        drift = "first calibration"
        if self.drift_db is not None:
            drift = with_sigma(self.drift_db, self.drift_sigma_db or 0.0, "dB")
        verdict = "ok" if self.within_tolerance else "OUT OF TOLERANCE"
        return f"{100 * self.curve.repeatability:.2f} %", drift, verdict


def judge(curve: Curve, earlier: Curve | None, tolerance_db: float) -> tuple[Any, Any, bool]:
    """The drift, its standard error, and whether it and every single setting are in tolerance."""
    if earlier is None or not (changes_db := curve.changes_db(earlier)).size:
        return None, None, True
    noise_db = math.hypot(curve.uncertainty, earlier.uncertainty) / RELATIVE_PER_DB
    drift_db = float(changes_db.mean())
    within = (
        abs(drift_db) <= tolerance_db and np.abs(changes_db).max() <= tolerance_db + 4 * noise_db
    )
    return drift_db, noise_db / math.sqrt(changes_db.size), bool(within)


@dataclass(frozen=True)
class Ratio:
    """K: the power at the detector's fibre over the meter's reading."""

    ratio: float
    sigma: float
    """Relative."""
    serial: str
    wavelength_nm: float
    time_utc: str


@dataclass(frozen=True, eq=False)
class MeterLinearity:
    linearity: Linearity
    reference_w: float
    serial: str
    wavelength_nm: float
    time_utc: str

    def table(self) -> Table:
        rows = []
        for range_w in self.linearity.ranges_w[::-1]:
            cells = []
            for power_w in (0.1 * range_w, 0.7 * range_w):
                factor = self.linearity.factor((power_w, range_w), self.reference_w)
                sigma = self.linearity.uncertainty([power_w], [1], self.reference_w)
                cells.append(with_sigma(100 * (factor - 1), 100 * sigma, "%"))
            rows.append((f"{range_w:g} W", *cells))
        title = f"Correction of meter {self.serial}, {_when(self.time_utc)}"
        note = "Set corrections.nonlinearity = true to apply the latest."
        return Table(title, ("range", "at 10 % of it", "at 70 % of it"), rows, note)


@dataclass(frozen=True, eq=False)
class Calibrations(Result):
    """Those just made, or all in the history, oldest first."""

    attenuators: tuple[AttenuatorCalibration, ...]
    ratios: tuple[Ratio, ...]
    linearities: tuple[MeterLinearity, ...]
    warnings: tuple[Notice, ...]
    report: Path | None = None

    @property
    def within_tolerance(self) -> bool:
        return all(attenuator.within_tolerance for attenuator in self.attenuators)

    def to_json(self) -> dict[str, Any]:
        rest = {name: plain(value) for name, value in vars(self).items() if name != "attenuators"}
        return {"attenuators": [attenuator.to_json() for attenuator in self.attenuators], **rest}

    def tables(self) -> list[Table]:
        tables = []
        if latest := {(a.serial, a.wavelength_nm): a for a in self.attenuators}:
            tables.append(_curve_table(list(latest.values())))
            rows = [
                (a.name, a.serial, f"{a.wavelength_nm:g} nm", _when(a.time_utc), *a.cells())
                for a in self.attenuators
            ]
            columns = ("", "serial", "wavelength", "when (UTC)", "repeatability", "drift", "")
            note = "Drift is since the calibration before, and positive for more loss."
            tables.append(Table("Attenuators", columns, rows, note))
        if self.ratios:
            rows = [
                (
                    r.serial,
                    f"{r.wavelength_nm:g} nm",
                    _when(r.time_utc),
                    with_sigma(r.ratio, r.ratio * r.sigma),
                )
                for r in self.ratios
            ]
            note = "Campaigns use the latest, unless the bench file sets optics.detector_ratio."
            tables.append(Table("Ratio K", ("meter", "wavelength", "when (UTC)", "K"), rows, note))
        tables += [entry.table() for entry in self.linearities]
        return tables or [Table("Calibrations", ("",), [("None is stored yet.",)])]


def _curve_table(latest: list[AttenuatorCalibration]) -> Table:
    measured = [dict(zip(a.curve.dial_db, a.curve.measured_db, strict=True)) for a in latest]
    rows = [
        (f"{dial_db:g}", *(f"{m[dial_db]:.3f}" if dial_db in m else "" for m in measured))
        for dial_db in sorted({dial_db for losses in measured for dial_db in losses})
    ]
    return Table(
        "Measured against dial attenuation (dB)", ("dial", *(a.name for a in latest)), rows
    )


def _when(time_utc: str) -> str:
    return time_utc[:16].replace("T", " ")
