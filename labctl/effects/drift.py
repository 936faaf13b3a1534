"""An efficiency that changes during the sweep."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.detector import Array
from labctl.effects.acquisition import Acquisition
from labctl.effects.effect import Allowance, Effect, stands_out
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Evidence, Finding
from labctl.inference.nuisance import Nuisance
from labctl.results import with_sigma

_ANY = Allowance(
    0.05,
    "over the sweep, if the first point is repeated",
    "a convention: so wide that the counts decide",
)
_UNCHECKED = Allowance(
    0.005, "over the sweep, if it is not", "a judgement: fibres that are taped down"
)
_BEND = Allowance(
    0.04,
    "of the drift, for its bend at the middle",
    "a judgement, tried only on simulated benches: a drift that slows as it goes",
)
_RESUME = Allowance(
    0.03, "for a step at each resume", "a judgement: the fibres may have been touched"
)
# A judgement: beyond this a line and a slight bend no longer describe a drift.
_TOO_LARGE = 0.1


def times(acquisitions: Sequence[Acquisition]) -> Array:
    """In lengths of the sweep, from the run's start, or from one such length before the sweep.

    The time for which a run was stopped does not count.
    """
    ends_s: dict[int, float] = {}
    clocks_s = []
    for each in acquisitions:
        end_s = ends_s.get(each.sitting, 0.0)
        clocks_s.append(each.stored.get("clock_s", end_s + each.stored["duration_s"]))
        ends_s[each.sitting] = max(end_s, clocks_s[-1])
    earlier_s = [sum(s for n, s in ends_s.items() if n < each.sitting) for each in acquisitions]
    times_s = np.add(clocks_s, earlier_s)
    length_s = max(np.ptp(times_s), acquisitions[0].stored["duration_s"])
    start_s = max(times_s.min() - length_s, 0)
    return np.asarray((times_s - start_s) / length_s)


def estimate(sweep: SweepData) -> Constraint:
    when, first, again = times(sweep.fitted), sweep.points[0], sweep.checks.get("again")
    nuisances = [Nuisance(0.0, (_ANY if again else _UNCHECKED).value, log_mu=when)]
    change = 0.0
    if again and again in sweep.fitted:
        change = math.log(sweep.exposure(again) / again.mu * first.mu / sweep.exposure(first))
        bend = 4 * when * (1 - when / when.max()) / when.max()
        nuisances.append(Nuisance(0.0, _BEND.value * abs(change) + 1e-9, log_mu=bend))
    sittings = np.array([each.sitting for each in sweep.fitted])
    for sitting in np.unique(sittings)[1:]:
        nuisances.append(Nuisance(0.0, _RESUME.value, log_mu=1.0 * (sittings >= sitting)))

    def describe(fitted: Sequence[Estimate]) -> Finding:
        line, warning = fitted[0], ""
        seen = max(change, line.value if stands_out(line) else 0.0, key=abs)
        if abs(seen) > _TOO_LARGE:
            warning = (
                f"The efficiency changed by {math.expm1(seen):+.0%} during the sweep. That is "
                "too much to correct, so the errors may be too small. Fix the fibres, or shorten "
                "the sweep."
            )
        text = f"{with_sigma(100 * line.value, 100 * line.sigma, '%')} over the sweep"
        return Finding(text, stands_out(line), *line, warning)

    return Constraint(describe, tuple(nuisances), measured=again is not None)


def as_if_checked(evidence: Evidence) -> Evidence:
    """For a sweep that is under way: its last fit will not take the drift to be small."""
    constraints = list(evidence.constraints)
    for index, constraint in enumerate(constraints):
        if constraint.id == EFFECT.id:
            line, *others = constraint.nuisances
            opened = (replace(line, sigma=_ANY.value), *others)
            constraints[index] = replace(constraint, nuisances=opened)
    return replace(evidence, constraints=tuple(constraints))


EFFECT = Effect(
    id="drift",
    title="drift",
    stage="light",
    cause="The polarisation or the coupling changes slowly, and the efficiency with it.",
    estimator="The sweep repeats its first point at the end. A line in time, a slight bend and a "
    "step at each resume multiply μ, and are fitted with the counts. The result is that of the "
    "run's start, or of one sweep's length before the sweep if that is later. Past 10 % it warns.",
    value="The change in ln η over the sweep.",
    allowances=(_ANY, _BEND, _RESUME, _UNCHECKED),
    estimate=estimate,
)
