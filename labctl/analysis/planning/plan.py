"""Plan a sweep for a detector that is roughly known."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labctl.analysis.planning.plan_errors import (
    NEAR_FLOOR,
    Conditions,
    Goal,
    Visit,
    fitted,
    floor_text,
    gap_rows,
    share_rows,
)
from labctl.analysis.planning.plan_faults import Faults
from labctl.analysis.planning.plan_result import Effort, Plan, PlannedPoint
from labctl.analysis.planning.plan_search import broad_sweep, in_order, search
from labctl.analysis.threads import threads_for
from labctl.detector import Array, LossModel
from labctl.errors import InputError
from labctl.inference.model import PIXELS
from labctl.inference.separability import resolve
from labctl.results import Notice, duration
from labctl.waiting import working

PAPER_MU = (0.1, 0.2, 0.5, 1.0, 2.0)

_LEAST_SHARE = 1e-6
_YEAR_S = 365 * 86_400
_SOUND = (
    "This assumes a sound bench with the default checks. To plan for a bench's own faults, give "
    "one of its runs as --detector."
)
_MEASURED = "This assumes the faults that the run measured."


@working("Planning")
def plan_sweep(parameters: Array, precision: float, conditions: Conditions, faults: Faults) -> Plan:
    """`parameters` are the ascending efficiencies, the crosstalk and the dark probability."""
    with threads_for(len(parameters)):
        return _plan(parameters, precision, conditions, faults)


def _plan(parameters: Array, precision: float, asked: Conditions, faults: Faults | None) -> Plan:
    efficiencies, conditions = parameters[PIXELS], asked.for_points()
    too_short = InputError(
        f"A time limit of {asked.time_limit_s:g} s is too short to set up the two points that "
        "every plan has, and the checks. Raise it."
    )
    if conditions.time_limit_s <= 0:
        raise too_short
    assumes = _MEASURED if faults and faults.measured else _SOUND
    dead = int((efficiencies < _LEAST_SHARE * efficiencies.sum()).sum())
    standing, groups = _within_reach(parameters[dead:], conditions)
    if len(standing[PIXELS]) == 1 and conditions.model != LossModel.name:
        conditions, faults = replace(conditions, scatter=0.0), None  # the counting error alone
    shares = Goal(standing, share_rows(standing[PIXELS], groups), faults=faults)
    gaps = replace(shares, rows=gap_rows(standing[PIXELS], groups))
    rows = [shares.rows / precision, gaps.rows] if len(groups) > 1 else []
    blurred = [group for group in groups if group.stop - group.start > 1]
    if blurred:
        rows.append(_squares_row(standing[PIXELS]) / precision)
    if len(groups) == 1:  # its share is known beforehand, which leaves the total
        spared = conditions.scatter * bool(blurred)
        allowed = np.hypot(precision, spared) * efficiencies.sum()
        rows.append(np.full((1, len(efficiencies) - dead), 1 / allowed))
    goal = replace(shares, rows=np.vstack(rows))
    if not (visits := search(goal, conditions)):
        raise too_short
    excess = goal.worst(conditions, visits)
    if floor := goal.floor(conditions, visits) if excess > 1 else "":
        nearly = search(replace(goal, rows=goal.rows / (NEAR_FLOOR * excess)), conditions)
        if conditions.duration_s(nearly) < conditions.duration_s(visits) / 3:
            visits, excess = nearly, goal.worst(conditions, nearly)

    errors = np.full((2, len(efficiencies)), np.nan)
    parts = [each.excess(conditions, [visits])[0] for each in (shares, _statistical(shares))]
    for group, error in zip(groups, np.transpose(parts), strict=True):
        errors[:, dead:][:, group] = np.nan if group in blurred else error[:, None]
    warnings = [*_about_pixels(blurred, dead, len(efficiencies), asked)]
    if excess > 1:
        limit_s = asked.time_limit_s
        warnings.append(_missed(goal, shares, visits, precision, conditions, limit_s, floor))
    elif len(groups) > 1 and gaps.worst(conditions, visits) > 0.98:
        message = "The need to tell the closest pixels apart sets the length of this plan."
        warnings.append(Notice("close_pixels", message))
    return Plan(
        tuple(PlannedPoint(mu, round(s * conditions.rate_hz), s) for mu, s in in_order(visits)),
        precision,
        excess <= 1 and not blurred and not dead,
        efficiencies / efficiencies.sum(),
        errors[0],
        errors[1],
        Effort.of(visits, conditions),
        _paper_effort(_statistical(goal), conditions, visits),
        asked,
        assumes,
        tuple(warnings),
    )


def _statistical(goal: Goal) -> Goal:
    return replace(goal, faults=None)


def _within_reach(parameters: Array, conditions: Conditions) -> tuple[Array, list[slice]]:
    """Parameters to plan with, and the groups of pixels that no sweep would tell apart.

    This is the fit's own judgement of a sweep as good as the best one that the limit allows.
    """
    efficiencies = parameters[PIXELS]
    visits = broad_sweep(float(efficiencies.sum()), conditions)
    data = conditions.data([[v._replace(repeats=2 * v.repeats) for v in visits]], len(efficiencies))
    found = resolve(data, parameters, 0 * data.mu[0], fitted(parameters))
    return found.fanned, found.groups


def _squares_row(efficiencies: Array) -> Array:
    """Derivatives of the logarithm of the sum of squared shares."""
    return np.atleast_2d(2 * efficiencies / (efficiencies @ efficiencies) - 2 / efficiencies.sum())


def _paper_effort(goal: Goal, conditions: Conditions, rival: list[Visit]) -> Effort | None:
    excess = goal.worst(conditions, rival)
    times_s = np.geomspace(1 / conditions.rate_hz, _YEAR_S / len(PAPER_MU), 1 << 15).tolist()

    def sweep(seconds: float) -> list[Visit]:
        return [Visit(mu, seconds) for mu in PAPER_MU]

    first = bisect_left(times_s, True, key=lambda s: goal.worst(conditions, sweep(s)) <= excess)
    return Effort.of(sweep(times_s[first]), conditions) if first < len(times_s) else None


def _about_pixels(
    blurred: list[slice], dead: int, pixels: int, conditions: Conditions
) -> Iterator[Notice]:
    if blurred:
        names = " and ".join(
            f"{dead + group.start + 1} to {dead + group.stop}" for group in blurred
        )
        yield Notice(
            "pixels_not_separable",
            f"The precision cannot be reached for pixels {names}: no sweep of "
            f"{duration(conditions.time_limit_s)} with these thresholds and μ up to "
            f"{conditions.max_mu:g} tells them apart. The plan aims it at their joint share, any "
            "other shares and the sum of squared shares, on which P mainly rests.",
        )
    if dead:
        yield Notice(
            "dead_pixel",
            f"The precision cannot be reached for {dead} of the {pixels} pixels: a share below "
            f"{_LEAST_SHARE:g} counts as dead and has no relative error. The plan is for the rest.",
        )
    if pixels == 1 and conditions.model != LossModel.name:
        yield Notice(
            "one_pixel",
            "The share of a single pixel is 1, so the plan aims the precision at the counting "
            "error of its efficiency. The scatter of μ and the systematic part come on top.",
        )


def _missed(
    goal: Goal,
    shares: Goal,
    visits: list[Visit],
    precision: float,
    conditions: Conditions,
    limit_s: float,
    floor: str,
) -> Notice:
    reached = shares.worst(conditions, visits)
    if len(shares.rows) == 1:
        reached = precision * goal.worst(conditions, visits)
    outcome = f"This plan reaches {100 * reached:.3g} %."
    if reached > 1:
        outcome = "No plan gives an error below 100 %."
    elif reached <= precision:
        outcome = "The single shares reach it, but the closest pixels stay blurred."
    cause = "Ask for less, or raise the time limit or the largest μ."
    steady = goal.worst(replace(conditions, scatter=0.0), visits)
    if steady <= max(1, goal.worst(conditions, visits) / 2):
        cause = "The scatter of μ sets this floor: lower it, or allow time for more repeats."
    elif floor:
        cause = floor_text(floor)
    return Notice(
        "precision_not_reached",
        f"A precision of {100 * precision:g} % cannot be reached in "
        f"{duration(limit_s)} with μ up to {conditions.max_mu:g}. "
        f"{outcome} {cause}",
    )
