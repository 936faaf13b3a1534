"""The search for the values of μ, the times and the repeats that meet a goal soonest."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from labctl.analysis.planning.plan_errors import Conditions, Goal, Visit, rounded
from labctl.detector import Array

SHORTEST_S = 0.001
# An interruption costs the point in hand, and the laser drifts during a long one.
_LONGEST_S = 1000.0
_MOST_REPEATS = 100
_MOST_VALUES = 4
_CHECK_MU, _CHECK_PART = 0.2, 0.1
# The pulses with no click are a difference of two large counts. These may be off by a pulse at
# each end, and by this fraction throughout.
_FEWEST_EMPTY, _COUNT_ERROR = 10, 1e-6
_AMPLE_EMPTY_CHANCE = 1e-3
# One more value of μ must save this fraction of the cost.
_WORTH_A_VALUE = 0.1
# Twice the allowed variance weighs as much as 2^this times the cost, so the goal comes first.
_MISS_WEIGHT = 30.0
_STEP = 0.01
_COARSE, _FINE = 1.05, 1.005


def check_mu(max_mu: float) -> float:
    """The dim point, against which a detector that droops in bright light would show."""
    return min(_CHECK_MU, rounded(max_mu / 10, 2, down=True))


def brightest_mu(total: float, pulses: Array | float, repeats: Array | float) -> Array:
    """The μ up to which the pulses with no click can be counted."""
    # At this chance, that error is lost in the counting noise or is a thousandth of the class.
    hidden = 1 / (1 / (_COUNT_ERROR**2 * pulses * repeats) + 1 / _AMPLE_EMPTY_CHANCE)
    least_chance = _FEWEST_EMPTY / pulses + hidden
    return np.asarray(np.maximum(-np.log(least_chance), 1) / total)


def whole_ms(seconds: float) -> float:
    return max(round(rounded(seconds, 3, down=True), 3), SHORTEST_S)


def in_order(visits: Sequence[Visit]) -> list[tuple[float, float]]:
    """Each point's μ and seconds. Repeats take turns, so that a slow drift favours no μ."""
    turns = range(max((visit.repeats for visit in visits), default=0))
    return [(v.mu, v.seconds) for turn in turns for v in visits if turn < v.repeats]


def broad_sweep(total: float, conditions: Conditions) -> list[Visit]:
    """A sweep that fills the time limit, for a detector that is not yet known well."""
    turn_s, setup_s = conditions.time_limit_s / len(conditions.passes), conditions.setup_s
    factors = (0.25, 0.5, 1.0)[-int(np.clip(turn_s / (2 * setup_s + SHORTEST_S), 1, 3)) :]
    each_s = turn_s / len(factors)
    repeats = min(math.ceil(each_s / min(20 * setup_s + 10, _LONGEST_S)), _MOST_REPEATS)
    seconds = whole_ms(min(max(each_s / repeats - setup_s, 0), _LONGEST_S))
    top = min(float(brightest_mu(total, seconds * conditions.rate_hz, repeats)), conditions.max_mu)
    return [Visit(rounded(top * factor, 2, down=True), seconds, repeats) for factor in factors]


def search(goal: Goal, conditions: Conditions) -> list[Visit]:
    """The check point, then the points that meet the goal or come nearest in the time limit.

    A first plan may have as many points as the paper's sweep, for the sake of fewer pulses. Any
    other point must save more time than it takes to set up. Empty if no two points fit the limit.
    """
    best: list[Visit] = []
    least_cost = math.inf
    for values in range(1, _MOST_VALUES + 1):
        if conditions.duration_s([Visit(0, SHORTEST_S, values + 1)]) > conditions.time_limit_s:
            break
        visits = _practical(goal, conditions, _optimum(goal, conditions, values))
        free = 0 if goal.earlier else min(values + 1, len(in_order(visits)))
        free_s = conditions.duration_s([Visit(0, 0, free)])
        miss = 2 * math.log(max(goal.worst(conditions, visits), 1))
        # Of plans that miss, a longer one is better; here a small gain is not worth a value.
        cost = math.log(conditions.duration_s(visits) - free_s) + 3 * miss + 50 * (miss > 0)
        if cost > least_cost - _WORTH_A_VALUE:
            break
        best, least_cost = visits, cost
    return best


def _with_check(sweeps: Array, conditions: Conditions) -> Array:
    """[batch, visit, field], with the check point put first."""
    counting_s = (sweeps[..., 1] * sweeps[..., 2]).sum(axis=-1)
    check = np.ones((len(sweeps), 1, 3))
    check[..., 0] = check_mu(conditions.max_mu)
    check[:, 0, 1] = np.clip(_CHECK_PART * counting_s, SHORTEST_S, _LONGEST_S)
    return np.concatenate([check, sweeps], axis=1)


def _optimum(goal: Goal, conditions: Conditions, values: int) -> Array:
    """[visit, field] for this many values of μ. Repeats need not be whole yet."""
    size, setup_s = 3 * values, conditions.setup_s
    offsets = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    # The variables are the logarithms of the fields, and last that of the variance's excess.
    @lru_cache(maxsize=1)
    def measures(x: tuple[float, ...]) -> tuple[Array, Array]:
        """The cost and then all that must not be negative, and their derivatives."""
        sweeps = np.exp(x[:-1] + offsets).reshape(-1, values, 3)
        whole = _with_check(sweeps, conditions)
        mu, seconds, repeats = np.moveaxis(sweeps, -1, 0)
        turn_s = ((whole[..., 1] + setup_s) * whole[..., 2]).sum(axis=-1, keepdims=True)
        # A step in the repeats can outweigh all the counting, so that slope is added exactly.
        cost_s = (seconds * repeats).sum(axis=-1) + setup_s * (repeats[0] - 1).clip(0).sum()
        table = np.hstack(
            [
                np.log(cost_s)[:, None] + _MISS_WEIGHT * x[-1],
                np.log(conditions.time_limit_s / len(conditions.passes) / turn_s),
                np.log(brightest_mu(goal.total, seconds * conditions.rate_hz, repeats) / mu),
                x[-1] - 2 * np.log(goal.excess(conditions, whole)),
            ]
        )
        slopes = np.zeros((table.shape[1], size + 1))
        slopes[:, :-1] = (table[1 : size + 1] - table[size + 1 :]).T / (2 * _STEP)
        slopes[0, 2:-1:3] += setup_s * repeats[0] / cost_s[0]
        slopes[0, -1], slopes[2 + values :, -1] = _MISS_WEIGHT, 1
        return table[0], slopes

    top = min(conditions.max_mu, 7 / goal.total)
    least = np.log([check_mu(conditions.max_mu), SHORTEST_S, 1] * values)
    most = np.log([conditions.max_mu, _LONGEST_S, _MOST_REPEATS] * values)
    shape = np.array([[top * 0.5**index, 1, 1] for index in range(values)])
    start = np.clip(np.log(_stretched(goal, conditions, shape)[1:]).ravel(), least, most)
    start = np.append(start, max(-measures((*start, 0.0))[0][2 + values :].min(), 0))
    found = minimize(
        lambda x: measures(tuple(x))[0][0],
        start,
        jac=lambda x: measures(tuple(x))[1][0].copy(),
        method="SLSQP",
        bounds=[*zip(least, most, strict=True), (0, None)],
        constraints={
            "type": "ineq",
            "fun": lambda x: measures(tuple(x))[0][1:],
            "jac": lambda x: measures(tuple(x))[1][1:],
        },
        options={"maxiter": 60, "ftol": 1e-4},
    )
    # The search may lose its way where the information is all but singular.
    x = min((start, found.x), key=lambda x: _penalised(measures(tuple(x))[0]))
    return np.asarray(np.exp(x[:-1]).reshape(values, 3))


def _penalised(measures: Array) -> float:
    return float(np.nan_to_num(measures[0] - _MISS_WEIGHT * measures[1:].min(initial=0), nan=1e9))


def _practical(goal: Goal, conditions: Conditions, optimum: Array) -> list[Visit]:
    """Round μ and the repeats, and make up for that with the times."""
    by_mu: dict[float, Array] = {}
    for mu, seconds, repeats in optimum.tolist():
        mu = conditions.max_mu if mu > 0.995 * conditions.max_mu else rounded(mu, 2, down=True)
        by_mu[mu] = by_mu.get(mu, 0) + np.array([seconds * repeats, repeats])
    shape = []
    for mu, (counting_s, repeats) in sorted(by_mu.items()):
        whole = max(math.floor(repeats + 0.3), math.ceil(counting_s / _LONGEST_S - 0.001))
        # With many pixels, the optimum's third digit differs from one computer to the next.
        seconds = _COARSE ** round(math.log(counting_s / whole, _COARSE))
        shape.append((mu, seconds, whole))
    return _stretched(goal, conditions, np.array(shape))


def _stretched(goal: Goal, conditions: Conditions, shape: Array) -> list[Visit]:
    """Scale the times until they just meet the goal, or just fit the limit."""

    ratio = _COARSE if goal.earlier else _FINE
    span = round(math.log(1e7, ratio))

    def scaled(step: int) -> list[Visit]:
        sweep = shape.copy()
        sweep[:, 1] = np.minimum(sweep[:, 1] * ratio**step, _LONGEST_S)
        rows = _with_check(sweep[None], conditions)[0].tolist()
        return [Visit(mu, whole_ms(seconds), int(repeats)) for mu, seconds, repeats in rows]

    def too_long(step: int) -> bool:
        return conditions.duration_s(scaled(step)) > conditions.time_limit_s

    def enough(step: int) -> bool:
        visits = scaled(step)
        countable = all(
            v.seconds * conditions.rate_hz * math.exp(-v.mu * goal.total) > 0.8 * _FEWEST_EMPTY
            for v in visits
        )
        return countable and goal.worst(conditions, visits) <= 1

    steps = range(-span, span)
    last = max(bisect_left(steps, True, key=too_long) - 1, 0)
    return scaled(steps[bisect_left(steps, True, hi=last, key=enough)])
