"""What a campaign that was given a precision should measure next."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.comparison import faults_found
from labctl.analysis.fitting.fit import Fit, fit_counts
from labctl.analysis.planning.plan_errors import (
    NEAR_FLOOR,
    Conditions,
    Goal,
    Visit,
    floor_text,
    rounded,
    share_rows,
)
from labctl.analysis.planning.plan_faults import Faults
from labctl.analysis.planning.plan_search import (
    SHORTEST_S,
    broad_sweep,
    check_mu,
    in_order,
    search,
    whole_ms,
)
from labctl.inference.counts import Counts

Points = list[tuple[float, float]]
"""Each point's μ and seconds."""

_LOOK_PULSES, _LOOK_MU, _LOOK_PART = 2e6, 5.0, 0.05
# The last fit takes its errors from refits, which scatter by a few percent round the quick ones.
_STOP_AT, _AIM_AT = 0.9, 0.83
# A plan rests on the fit so far, so it may take only this many times the time behind that fit.
_GROWTH = 8


@dataclass(frozen=True)
class Decision:
    points: Points
    """Empty to stop."""
    later_s: float
    """The time expected to follow these points."""
    reached: bool
    note: str


def first_look(max_mu: float, rate_hz: float, time_limit_s: float) -> Points:
    """A dim and a bright point. Any detector leaves enough pulses without a click at both."""
    seconds = whole_ms(min(_LOOK_PULSES / rate_hz, _LOOK_PART * time_limit_s))
    return [(check_mu(max_mu), seconds), (min(max_mu, _LOOK_MU), seconds)]


def precision_of(fit: Fit) -> tuple[float, str]:
    """What `sweep.precision` is compared with, and a sentence that gives it."""
    if not fit.has_pixels:
        worst = fit.total_efficiency_statistical_sigma / fit.total_efficiency
        return worst, f"The efficiency is known to {100 * worst:.3g} %, without the meter's error."
    if fit.pixels == 1:
        return 0.0, "The share of a single pixel is 1."
    worst = float((fit.shares_sigma / np.maximum(fit.shares, 1e-300)).max())
    known = f"known to {100 * worst:.3g} %" if worst < 1 else "not told from zero"
    return worst, f"The worst share is {known}."


def faults_of(counts: Counts, fit: Fit) -> Faults | None:
    if counts.evidence is None:
        return None
    variance = next((row.value for row in fit.health if row.id == "pulse_energy"), 0.0)
    return Faults.of_run(counts.evidence, counts.samples, variance)


def decide(
    counts: Counts, taken: Points, precision: float, conditions: Conditions, spent_s: float
) -> Decision:
    """Fit the `counts` of the points `taken`, then stop or plan more of them."""
    fit = fit_counts(counts, max_photons=1, replicas=0)
    (worst, note), conditions = precision_of(fit), replace(conditions, model=fit.model_name)
    if worst and fit.goodness.rejected:
        note = f"The {fit.model_text} is rejected, and more pulses would not mend that."
        if names := "; ".join(faults_found(fit)):
            note += f" What is left of these faults of the bench may set this floor: {names}."
        return Decision([], 0.0, False, note)
    if worst <= _STOP_AT * precision:
        return Decision([], 0.0, True, note)

    # Where pixels are not yet told apart, their fitted values are too loose to plan by.
    goal = None
    if not fit.inseparable_pixels and worst < 0.5:
        goal = _goal(fit, faults_of(counts, fit), taken, precision, conditions)
    counted_s = len(conditions.passes) * sum(seconds for _, seconds in taken)
    left_s = conditions.for_points(spent_s, counted_s).time_limit_s
    if left_s < conditions.duration_s([Visit(0, 0.1 * conditions.setup_s + SHORTEST_S, 2)]):
        note = f"The time limit of {conditions.time_limit_s:g} s is used up. {note} "
        if goal and (floor := goal.floor(conditions, [])):
            note += floor_text(floor)
        else:
            note += "Raise sweep.time_limit_s or sweep.max_mu, or ask for less."
        return Decision([], 0.0, worst <= precision, note)
    whole = replace(conditions, time_limit_s=rounded(left_s, 3, down=True))
    stage = replace(whole, time_limit_s=min(whole.time_limit_s, rounded(_GROWTH * spent_s, 2)))
    visits, expected_s = [], whole.time_limit_s
    if goal:
        visits = search(goal, whole)
        best = goal.worst(whole, visits)
        hopeless = best * _AIM_AT > 1 and goal.worst(whole, []) < NEAR_FLOOR * best
        if hopeless and (floor := goal.floor(whole, visits)):
            return Decision([], 0.0, worst <= precision, f"{note} {floor_text(floor)}")
        if (expected_s := whole.duration_s(visits)) > stage.time_limit_s:
            visits = search(goal, stage)
        if visits and visits[0].seconds < taken[0][1]:  # the first look's check is the better one
            del visits[0]
    visits = visits or broad_sweep(rounded(fit.total_efficiency, 2), stage)
    later_s = expected_s - stage.duration_s(visits) if expected_s > stage.time_limit_s else 0.0
    return Decision(in_order(visits), rounded(max(later_s, 0), 2), False, note)


def _goal(
    fit: Fit, faults: Faults | None, taken: Points, precision: float, how: Conditions
) -> Goal:
    detector = fit.detector
    values = (*fit.efficiencies, detector.crosstalk, detector.dark_probability)
    parameters = np.array([rounded(float(value), 4) for value in values])
    rows = share_rows(parameters[: fit.pixels], [slice(i, i + 1) for i in range(fit.pixels)])
    if not fit.has_pixels:
        rows = 1 / parameters[None, :1]
    earlier = tuple(Visit(*point, repeats) for point, repeats in Counter(taken).items())
    # Should the fit's errors be wider than the bound, aim lower by as much, or no plan would help.
    bound = Goal(parameters, rows, earlier, faults)
    worst = precision_of(fit)[0]
    near = worst < _GROWTH**0.5 * precision  # a first look's errors say little of the last ones
    caution = max(round(worst / bound.worst(how, []), 1), 1) if near else 1
    return replace(bound, rows=rows * caution / (_AIM_AT * precision))
