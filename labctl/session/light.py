"""Setting a mean photon number, and knowing how well."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from labctl.analysis.budget import UNCHECKED_INTERACTION, UNCHECKED_RANGES, Budget, Term
from labctl.analysis.calibration.attenuation import RELATIVE_PER_DB, Curve, split
from labctl.bench.bench import Bench
from labctl.bench.bench_settings import BenchSettings
from labctl.bench.guard import DIAL_MARGIN, check_light
from labctl.errors import DetectorError, MeasurementError
from labctl.results import duration
from labctl.session import calibrate, light_checks
from labctl.session.photometer import Photometer, Reading
from labctl.session.stored import Stored

_CLOSE_ENOUGH_DB = 0.02
_TRIMS = 8
_UNSTEADY = 0.003
_DIAL_ERROR = 0.05


def stated_terms(settings: BenchSettings) -> list[Term]:
    """The part of the budget that the bench file states."""
    stated = settings.uncertainty
    terms = [
        Term("meter", stated.meter, "common", "uncertainty.meter"),
        Term("ratio K", stated.ratio, "common", "uncertainty.ratio"),
        Term("fixed attenuator", stated.fixed_loss or 0.0, "common", "uncertainty.fixed_loss"),
        Term("meter's linearity", stated.nonlinearity, "common", "uncertainty.nonlinearity"),
        Term("monitor", stated.monitor, "point", "uncertainty.monitor"),
    ]
    shared, cause = "uncertainty.attenuator_shared", "the attenuators' one meter"
    for name in settings.attenuators:
        terms += [
            Term(f"{name} repeatability", stated.attenuator, "point", "uncertainty.attenuator"),
            Term(f"{name} reading", stated.attenuator_shared, "common", shared, cause),
        ]
    return [term for term in terms if term.relative]


@dataclass(frozen=True)
class Setting:
    """Dials that give a wanted μ, and what is known of the light that they pass."""

    mu_target: float
    dials_db: tuple[float, ...]
    losses_db: tuple[float, ...]
    terms: tuple[Term, ...]


class Light:
    """The laser, attenuators and meters, worked together. One for each sitting."""

    def __init__(self, bench: Bench, stored: Stored) -> None:
        self._bench, self._settings, self._stored = bench, bench.settings, stored
        self._names = bench.settings.attenuators
        self.photometer = Photometer(bench, stored.linearity)
        self.ratio: float = self._settings.optics.fixed_transmission * (
            self._settings.optics.detector_ratio or stored.entries["ratio"].values["ratio"]
        )
        self.curves: list[Curve] = []
        """Empty if each point is calibrated anew."""
        self.continuous: bool | None = None
        self.drifted = ""
        """A warning, once P_0 has changed by more than the budget allows for."""
        self._curve_terms: list[Term] = []
        self._full = Reading(math.nan, 0.0, math.nan, math.nan)
        self._full_at_s = self._began_s = 0.0
        self._dial_per_db = [1.0] * len(self._names)
        self._interaction_db, self._interaction_sigma_db = 0.0, math.nan

    def start(self, *, continuous: bool = False) -> float:
        """Start the laser and measure P_0, which is returned."""
        self.continuous = None
        self._began_s = self._began_s or self._bench.clock.now_s()
        self.photometer.start(self.ratio, continuous=continuous)
        self.measure_full()
        self.continuous = continuous
        return self._full.power_w

    def check(self) -> dict[str, Any]:
        """Measure the meter's range steps and the attenuators' interaction, to correct each μ."""
        checks, found = self._settings.checks, {}
        wanted = checks.meter and not self.photometer.linearity
        if wanted and (steps := light_checks.range_steps(self._bench, self.photometer, self._full)):
            self.photometer.linearity, self._full = steps, Reading(*[math.nan] * 4)
            self.measure_full()
            if entry := self._stored.entries.get("ratio"):  # K came from this meter, steps and all
                self.ratio *= self._step_factor(self._full.shown_w * entry.values["ratio"])
            found = {f"linearity_{name}": value for name, value in vars(steps).items()}
        if checks.attenuators:
            measured = light_checks.interaction_db(self._bench, self.photometer, self._full)
            self._interaction_db, self._interaction_sigma_db = measured
            found |= {"interaction_db": measured[0], "interaction_error_db": measured[1]}
        return found

    def _step_factor(self, power_w: float) -> float:
        """On a stored reading over P_0, which was taken before this sitting's steps were known."""
        steps = self.photometer.linearity
        return (
            steps.typical_factor(power_w, self._full.shown_w)
            if steps and not self._stored.linearity
            else 1.0
        )

    def checkpoint(self) -> Callable[[], None]:
        """A way to unlearn a spoilt attempt, which may stop midway and is never replayed."""
        saved = [
            (part, {k: copy(v) if isinstance(v, list | dict) else v for k, v in vars(part).items()})
            for part in (self, self.photometer)
        ]

        def go_back() -> None:
            continuous = self.continuous
            for part, state in saved:
                vars(part).update(state)
            if self.continuous != continuous:  # the laser itself has changed, so start it anew
                self.continuous = None

        return go_back

    def take_over(self, full_w: float | None) -> None:
        """Go on after a record that a replay followed as stored."""
        self.photometer.hand_over()
        if full_w:
            self._full = Reading(full_w, 0.0, full_w, math.nan)

    def use_curves(self) -> list[Curve]:
        """Measure the attenuators now, or check that their stored curves still hold."""
        self._curve_terms = []
        if self._settings.calibration.mode == "once":
            indices = range(len(self._names))
            curves = [calibrate.measure_curve(self._bench, self.photometer, i) for i in indices]
        else:
            curves = [Curve.from_json(self._stored.entries[name].values) for name in self._names]
            for curve in curves:
                powers_w = self._full.shown_w * 10 ** (-curve.measured_db / 10)
                curve.visits_db[:] -= [10 * math.log10(self._step_factor(w)) for w in powers_w]
            self._curve_terms = [self._spot_check(i, curve) for i, curve in enumerate(curves)]
        self.measure_full()
        self.curves = curves
        return curves

    def reach_db(self) -> tuple[float, list[float]]:
        """The least loss of all attenuators together, and the most of each, that can be known."""
        if self.curves:
            least_db = len(self._names) * max(curve.measured_db[0] for curve in self.curves)
            return least_db, [float(curve.measured_db[-1]) for curve in self.curves]
        most_db = calibrate.reach_db(self._bench, self._full.shown_w)
        return len(self._names), [db - 1 for db in most_db]  # with room for the dials' errors

    def quiet_db(self) -> float:
        """The loss up to which the meter's noise hardly counts."""
        return 10 * math.log10(self._full.shown_w / max(100 * self.photometer.noise_w, 1e-30))

    def mu_range(self) -> tuple[float, float]:
        least_db, most_db = self.reach_db()
        return self._mu(sum(most_db)), self._mu(least_db)

    def shares_db(self, mu: float) -> list[float]:
        """The loss that each attenuator should give, or an error if μ is out of reach."""
        check_light(self._settings, mu)
        least_db, most_db = self.reach_db()
        total_db = 10 * math.log10(self._mu(0.0) / mu)
        if not least_db <= total_db <= sum(most_db):
            raise DetectorError(
                f"The bench cannot reach μ = {mu:g}: it can calibrate μ from "
                f"{self._mu(sum(most_db)):.3g} to {self._mu(least_db):.3g}. Change μ or the "
                "laser's power, or put a fixed attenuator in the detector's arm and state it as "
                "optics.fixed_loss_db."
            )
        return split(total_db, most_db)

    def find(self, mu: float, uneven_db: Sequence[float] = ()) -> Setting:
        """Dials for μ: from the curves, or by measuring each attenuator at its setting.

        With `uneven_db` as the shares, it takes the last P_0, and aims only roughly.
        """
        if not (self.curves or uneven_db):
            self.measure_full()
        shares_db, dials_db, terms = uneven_db or self.shares_db(mu), [], []
        losses_db: list[float] = []
        for index, name in enumerate(self._names):
            # Each makes up for what the ones before it missed.
            wanted_db = sum(shares_db[: index + 1]) - sum(losses_db)
            if self.curves:
                curve = self.curves[index]
                dial_db = self._rounded(index, curve.dial_for(wanted_db))
                loss_db, sigma, source = curve.loss_db(dial_db), curve.uncertainty, "its curve"
            else:
                exact = index == len(self._names) - 1 and not uneven_db
                dial_db, loss_db, reading = self._trim(index, wanted_db, exact)
                # The filter moves again after it is measured, so repeatability enters twice.
                sigma = math.hypot(self._settings.uncertainty.attenuator, reading.noise)
                source = "one move, and the readings' noise"
                if reading.dark_noise > 0.1 * sigma:
                    dark = f"{name} dark reading"
                    terms.append(
                        Term(dark, reading.dark_noise, "point", "noise", "the dark reading")
                    )
            dials_db.append(dial_db)
            losses_db.append(loss_db)
            terms.append(Term(f"{name} calibration", sigma, "point", source))
        if not uneven_db:
            self._dial_per_db = [
                d / max(db, 0.1) for d, db in zip(dials_db, losses_db, strict=True)
            ]
        return Setting(mu, tuple(dials_db), tuple(losses_db), tuple(terms))

    def near(self, mu: float) -> Setting:
        """Dials for about μ, with no reading: so with no ramp of the bias, and no operator."""
        if self.curves:
            return self.find(mu)
        losses_db = self.shares_db(mu)
        dials_db = [
            min(self._rounded(i, db * scale), self._bench.guard.darkest[i])
            for i, (db, scale) in enumerate(zip(losses_db, self._dial_per_db, strict=True))
        ]
        doubt = Term("dials", _DIAL_ERROR, "point", "not measured at this setting")
        return Setting(mu, tuple(dials_db), tuple(losses_db), (doubt,))

    def most_mu(self) -> float:
        """The brightest light that the limit allows and the attenuators can be calibrated at."""
        allowed = self._settings.limits.max_biased_power_w / self._settings.optics.watts_per_mu
        # The guard judges by the dials, which may read less than the loss.
        excess_db = (1 - min(*self._dial_per_db, 1)) * 10 * math.log10(self._mu(0.0) / allowed)
        most = min(allowed / DIAL_MARGIN * 10 ** (-excess_db / 10), self.mu_range()[1])
        return float(f"{0.9 * most:.2g}")

    def describe(self, setting: Setting, since_s: float, level_then: float) -> dict[str, Any]:
        """The measured μ and its budget, for light that has shone from `since_s` until now."""
        stated, level = self._settings.uncertainty, (level_then + self.photometer.laser_level()) / 2
        terms = [*stated_terms(self._settings), *setting.terms, *self._curve_terms]
        # P_0 enters once as a factor and as each loss's divisor, unless curves give the losses.
        noise = self._full.noise * (1 if self.curves else len(self._names) - 1)
        terms.append(Term("P₀ reading", noise, "point", "the readings' noise"))
        if self._bench.monitor:
            change = abs(level / level_then - 1)
            terms.append(Term("laser drift", change, "point", "the monitor, before and after"))
        else:
            hours = ((since_s + self._bench.clock.now_s()) / 2 - self._full_at_s) / 3600
            # A steady drift puts every point off alike, and from one P_0 each a little further.
            drift, source = stated.laser_drift_per_hour * hours, "uncertainty.laser_drift_per_hour"
            terms.append(Term("laser drift", drift, "common", source))
            if self.curves:
                terms.append(Term("laser drift between points", drift, "point", source))
        if entry := self._stored.entries.get("ratio"):
            terms.append(Term("K reading", entry.values["sigma"], "common", "its calibration"))
        meter_factor = 1.0
        if linearity := self.photometer.linearity:
            powers_w = [self._full.shown_w * 10 ** (-db / 10) for db in (0, *setting.losses_db)]
            reference_w = self._settings.corrections.certificate_power_w
            if entry:  # K was read on the same meter, against P_0
                powers_w.append(powers_w[0] * entry.values["ratio"])
            exponents = [2 - len(powers_w), *[1] * (len(powers_w) - 1)]
            sigma = linearity.uncertainty(powers_w, exponents, reference_w)
            terms.append(Term("linearity correction", sigma, "common", "its calibration"))
            factors = [linearity.typical_factor(power_w, reference_w) for power_w in powers_w]
            meter_factor = math.prod(f**n for f, n in zip(factors, exponents, strict=True))
        elif not stated.nonlinearity:
            terms.append(UNCHECKED_RANGES)
        if self._interaction_sigma_db > 0:
            sigma = self._interaction_sigma_db * RELATIVE_PER_DB
            terms.append(Term(UNCHECKED_INTERACTION.name, sigma, "common", "its check"))
        elif len(self._names) > 1:
            terms.append(UNCHECKED_INTERACTION)
        return {
            "meter_factor": meter_factor,
            "interaction_db": self._interaction_db,
            "clock_s": (since_s + self._bench.clock.now_s()) / 2 - self._began_s,
            "mu": self._mu(sum(setting.losses_db)) * level,
            "mu_target": setting.mu_target,
            "budget": Budget(tuple(terms)).dumps(),
            "calibration": self._settings.calibration.mode,
            "full_power_w": self._full.power_w * level,
            "detector_ratio": self.ratio,
            "dials_db": setting.dials_db,
            "losses_db": setting.losses_db,
        }

    def _mu(self, loss_db: float) -> float:
        power_w = (
            self._full.power_w * self.ratio * math.pow(10, -(loss_db + self._interaction_db) / 10)
        )
        return power_w / self._settings.optics.watts_per_mu

    def measure_full(self) -> float:
        """Measure P_0, and note if it has drifted faster than the budget allows for."""
        before, before_s = self._full, self._full_at_s
        self._full, self._full_at_s = self.photometer.read({}), self._bench.clock.now_s()
        change, hours = self._full.power_w / before.power_w - 1, (self._full_at_s - before_s) / 3600
        allowed = 3 * self._settings.uncertainty.laser_drift_per_hour * hours + _UNSTEADY
        if self.continuous is not None and abs(change) > allowed:
            self.drifted = (
                f"The laser's power changed by {change:+.1%} in {duration(3600 * hours)}, more "
                "than uncertainty.laser_drift_per_hour allows, so the errors are too small. Add a "
                "monitor, shorten the points, or raise that figure."
            )
        return self._full.power_w

    def _rounded(self, index: int, dial_db: float) -> float:
        step_db = max(self._bench.guard.specs[index].step_db, 0.001)
        return round(round(dial_db / step_db) * step_db, 3)

    def _trim(self, index: int, wanted_db: float, exact: bool) -> tuple[float, float, Reading]:
        """Only the last attenuator has to hit its mark; the others need only be known."""
        noise_db = self._settings.uncertainty.attenuator / RELATIVE_PER_DB
        close_db = max(_CLOSE_ENOUGH_DB, 3 * noise_db) if exact else 1.0
        dial_db, errors_db = self._rounded(index, wanted_db), []
        for _ in range(_TRIMS):
            if not 0 < dial_db <= self._bench.guard.darkest[index]:
                break
            loss_db, reading = calibrate.measure_loss(self.photometer, self._full, index, dial_db)
            if abs(wanted_db - loss_db) <= close_db:
                return dial_db, loss_db, reading
            # By the latest error alone, it would chase its own repeatability to and fro.
            errors_db.append(loss_db - dial_db)
            dial_db = self._rounded(index, wanted_db - fmean(errors_db[-3:]))
        raise MeasurementError(
            f"{self._names[index]} does not settle at a loss of {wanted_db:.2f} dB. Check it with "
            "`labctl calibrate`, and check that the laser is steady."
        )

    def _spot_check(self, index: int, curve: Curve) -> Term:
        """A stored curve that has gone stale would give a wrong μ without a sign."""
        name, middle_db = self._names[index], curve.dial_db[len(curve.dial_db) // 2]
        now = calibrate.measure_curve(self._bench, self.photometer, index, [middle_db])
        change_db = float(now.changes_db(curve)[0])
        noise_db = math.sqrt(2) * curve.uncertainty / RELATIVE_PER_DB
        if abs(change_db) > self._settings.calibration.tolerance_db + 3 * noise_db:
            raise MeasurementError(
                f"{name} has drifted by {change_db:+.3f} dB since its stored calibration. Run "
                "`labctl calibrate`, then start a new run."
            )
        ageing = self._settings.uncertainty.attenuator_drift_per_month
        sigma = math.hypot(change_db * RELATIVE_PER_DB, ageing * self._stored.age_days(name) / 30)
        return Term(f"{name} drift", sigma, "common", "a spot check, and the curve's age")
