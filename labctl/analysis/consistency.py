"""Whether two sweeps at the same values of μ could have come from one detector."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.detector import Detector
from labctl.detector import Array
from labctl.inference.counts import Counts, Sample
from labctl.inference.minimise import minimise
from labctl.inference.model import CROSSTALK, free_parameters
from labctl.inference.refit_model import class_slopes
from labctl.inference.tangent import problem_of
from labctl.results import Table

_REJECT_BELOW = 0.002
_FEWEST_COUNTS = 10
# Each sweep has an error of its own that is common to every μ.
_ANY_SCALE = 0.02


@dataclass(frozen=True)
class Comparison:
    """One stored sample against its counterpart."""

    label: str
    mu: float | None
    chi_squared: float
    dof: int
    clicks: int
    """The class that differs most, by its least number of clicks."""
    excess: float
    """How much more often the stored sample shows that class, as a fraction."""
    sigmas: float


@dataclass(frozen=True)
class Consistency:
    chi_squared: float
    dof: int
    p_value: float
    points: tuple[Comparison, ...]

    @property
    def differences(self) -> tuple[str, ...]:
        """Empty if the two agree; otherwise the worst come first."""
        if self.p_value >= _REJECT_BELOW:
            return ()
        ordered = sorted(self.points, key=lambda point: -point.chi_squared)
        return tuple(
            f"In {p.label}, pulses with {p.clicks} clicks differ from an ideal detector's by "
            f"{p.excess:+.2%} ({p.sigmas:+.1f} σ)."
            for p in ordered
            if p is ordered[0] or abs(p.sigmas) > 4
        )

    def table(self) -> Table:
        rows = [
            (
                p.label,
                f"{p.mu:.4g}",
                f"{p.chi_squared:.1f} / {p.dof}",
                str(p.clicks),
                f"{p.excess:+.2%}",
                f"{p.sigmas:+.1f} σ",
            )
            for p in self.points
        ]
        columns = ("", "μ", "χ² / dof", "worst class (clicks)", "stored is off by", "")
        note = f"Together: χ² {self.chi_squared:.1f} on {self.dof}, p = {self.p_value:.2g}."
        note += " The twin has the bench's measured faults, and their errors are allowed for."
        return Table("Stored counts against an ideal twin's", columns, rows, note)


class _Misfit(NamedTuple):
    """One sample against the detector, on a bench whose effects are as its checks expect."""

    sample: Sample
    chances: Array
    gap: Array
    covariance: Array
    shared: Array
    """[class, cause]: one σ of each error that all samples of its sweep share."""


def consistency(stored: Counts, fresh: Counts, detector: Detector) -> Consistency:
    """The model only carries counts from one measured μ and bench to the other, with variances."""
    ours, others = _misfits(stored, detector), _misfits(fresh, detector)
    theirs = {(misfit.sample.label, misfit.sample.levels): misfit for misfit in others}
    pairs = []
    for own in ours:
        # A check that the twin did not take in the same way stands against the model itself.
        shared = np.zeros((len(own.gap), others[0].shared.shape[1]))
        none = own._replace(gap=0 * own.gap, covariance=0 * own.covariance, shared=shared)
        other = theirs.get((own.sample.label, own.sample.levels), none)
        # The fullest class follows from the others, and a sparse one is not Gaussian.
        due = np.minimum(own.chances * own.sample.pulses, other.chances * other.sample.pulses)
        used = due >= _FEWEST_COUNTS
        used[own.chances.argmax()] = False
        if used.any():
            columns = np.column_stack([own.shared, other.shared, own.gap - other.gap])[used]
            covariance = (own.covariance + other.covariance)[np.ix_(used, used)]
            white = np.linalg.solve(np.linalg.cholesky(covariance), columns)
            pairs.append((own, used, columns, np.sqrt(np.diag(covariance)), white))
    if not pairs:
        return Consistency(0.0, 0, 1.0, ())

    rows = np.vstack([white for *_, white in pairs])
    rows = np.vstack([rows, np.eye(rows.shape[1])[:-1]])
    weights = np.append(-np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0], 1)
    points = []
    for own, used, columns, sigma, white in pairs:
        gap = columns @ weights
        worst = int(np.abs(gap / sigma).argmax())
        points.append(
            Comparison(
                own.sample.label,
                own.sample.mu,
                float(np.sum((white @ weights) ** 2)),
                len(gap),
                int(np.array(own.sample.levels)[used][worst]),
                float(gap[worst] / own.chances[used][worst]),
                float(gap[worst] / sigma[worst]),
            )
        )
    chi_squared, dof = float(np.sum((rows @ weights) ** 2)), sum(p.dof for p in points)
    return Consistency(chi_squared, dof, float(chdtrc(dof, chi_squared)), tuple(points))


def _misfits(counts: Counts, detector: Detector) -> list[_Misfit]:
    problem = problem_of(counts)
    data, samples = problem.data, counts.samples
    if problem.evidence:
        samples += problem.evidence.samples
    pixels, count = detector.pixels, len(samples)
    parameters = np.array([[*detector.efficiencies, detector.crosstalk, counts.dark_probability]])
    # The straight lines below hold only near each sample's true μ.
    free = free_parameters(pixels, crosstalk=pixels > 1, dark=False)
    pulls = minimise(data, parameters.copy(), free).pulls
    parameters[:, CROSSTALK], free[CROSSTALK] = 0, False
    chances, slopes, _ = class_slopes(data, parameters, pulls, free)
    misfits = []
    for i, sample in enumerate(samples):
        own, rows = chances[0, i, : len(sample.levels)], slopes[0, i, :, : len(sample.levels)]
        by_effect, by_scatter = rows[pixels:-1], rows[-1]
        gap = np.divide(sample.clicks, sample.pulses) - own
        gap += pulls[0, count:] @ by_effect + pulls[0, i] * by_scatter
        covariance = (np.diag(own) - np.outer(own, own)) / sample.pulses
        shared = np.vstack([_ANY_SCALE * detector.efficiencies @ rows[:pixels], by_effect]).T
        misfits.append(
            _Misfit(sample, own, gap, covariance + np.outer(by_scatter, by_scatter), shared)
        )
    return misfits
