"""Damped Fisher scoring of many data sets at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.data import FitData
from labctl.inference.likelihood import Quadratic, deviance
from labctl.inference.model import CROSSTALK, DARK, PIXELS, Mask

Cost = Callable[[FitData, Array, Array, Mask], Quadratic]

# Batches of this many numbers stay in the processor's cache.
_CHUNK = 60_000
# Above this many parameters, the time that Cholesky saves pays for importing it.
_LARGE_SYSTEM = 400
# Bounds on a trial step, which no real minimum comes near: on the crosstalk and the dark
# probability, and on the logarithm of a sample's factor on μ.
_MOST_CHANCE, _MOST_LOG_SCALE = 0.99, 3.0
# After so many steps with no new lowest cost, go back and damp more.
_UPHILL_STEPS = 2
# The damping is a prior on a step: 1 holds an efficiency to about the mean one, and a probability
# to this. Each success loosens it threefold, down to the least.
_PROBABILITY_SCALE, _LEAST_DAMPING = 0.1, 1e-3
# With more damping than this no step is left, and the search has failed.
_MOST_DAMPING = 1e30
# So many times, a step is solved again with the parameters that it took below zero held there.
_BOUND_PASSES = 3


class Minimum(NamedTuple):
    """One entry for each data set of the batch."""

    parameters: Array
    pulls: Array
    cost: Array
    converged: Mask


def minimise(
    data: FitData,
    start: Array,
    free: Mask,
    *,
    pulls: Array | None = None,
    cost: Cost = deviance,
    tolerance: float = 1e-4,
    steps: int = 300,
) -> Minimum:
    """Lower `cost` from `start[batch, parameter]` until a step promises less than `tolerance`."""
    pulls = data.no_pulls if pulls is None else data.no_pulls + pulls
    count = max(1, _CHUNK // data.size)
    chunks = [slice(first, first + count) for first in range(0, len(start), count)]
    parts = [
        _descend(data.take(rows), start[rows], pulls[rows], free, cost, tolerance, steps)
        for rows in chunks
    ]
    found = Minimum(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    found.parameters[:, PIXELS].sort(axis=-1)
    return found


def _descend(
    data: FitData, start: Array, pulls: Array, free: Mask, cost: Cost, tolerance: float, steps: int
) -> Minimum:
    """Levenberg–Marquardt that may go uphill for a step or two.

    With many pulses the valley is narrow and curved. A long step leaves its floor and the next one
    returns to it much further on, where steps that must all go down would crawl.
    """
    count = len(start)
    best = Minimum(start.copy(), pulls.copy(), np.full(count, np.inf), np.zeros(count, bool))
    scale = np.full(start.shape, _PROBABILITY_SCALE)
    scale[:, PIXELS] = np.maximum(start[:, PIXELS].mean(axis=-1, keepdims=True), 1e-15)
    scale = scale[:, free]
    active, parameters = np.arange(count), start
    damping, uphill = np.ones(count), np.zeros(count, int)
    for _ in range(steps):
        here = cost(data, parameters, pulls, free)
        better = here.cost < best.cost[active]
        rows = active[better]
        best.parameters[rows], best.pulls[rows] = parameters[better], pulls[better]
        best.cost[rows] = here.cost[better]
        damping = np.where(better, np.maximum(damping / 3, _LEAST_DAMPING), damping)
        uphill = np.where(better, 0, uphill + 1)

        step = _step(here, parameters[:, free], scale[active], damping)
        promised = np.einsum("bi,bi->b", step, here.score) + here.pull_gain
        settled = (uphill == 0) & (np.abs(promised) < tolerance)
        best.converged[active[settled]] = True
        done = settled | (damping > _MOST_DAMPING)
        if done.all():
            break
        parameters, pulls = _moved(data, here, parameters, pulls, step, free)

        failed = uphill > _UPHILL_STEPS
        parameters[failed] = best.parameters[active[failed]]
        pulls[failed] = best.pulls[active[failed]]
        # The next damping at least matches the curvature along the step that failed.
        length = np.maximum(((step / scale[active]) ** 2).sum(axis=-1), 1e-30)
        along = np.clip(np.nan_to_num(promised / length) / 100, 10 * damping, 1e3 * damping)
        damping, uphill = np.where(failed, along, damping), np.where(failed, -1, uphill)
        if done.any():
            keep = np.flatnonzero(~done)
            data, active, parameters = data.take(keep), active[keep], parameters[keep]
            pulls, damping, uphill = pulls[keep], damping[keep], uphill[keep]
    return best


def _step(here: Quadratic, values: Array, scale: Array, damping: Array) -> Array:
    """The damped step. A parameter that it would take below zero stops there."""
    matrix, diagonal = here.information.copy(), np.arange(values.shape[-1])
    curvature = np.abs(matrix[:, diagonal, diagonal])
    matrix[:, diagonal, diagonal] = curvature * (1 + 1e-13) + damping[:, None] / scale**2
    step = _solve(matrix, here.score)
    held = np.zeros(values.shape, bool)
    for _ in range(_BOUND_PASSES):
        crossing = (values + step < 0) & ~held
        if not (rows := np.flatnonzero(crossing.any(axis=-1))).size:
            break
        # One at a time where the slope does not itself push against the bound.
        pressed = crossing & (values == 0) & (here.score <= 0)
        first = np.divide(values, -step, np.full(step.shape, np.inf), where=crossing).argmin(-1)
        held |= np.where(
            pressed.any(axis=-1, keepdims=True), pressed, crossing & (diagonal == first[:, None])
        )
        system, fixed = matrix[rows], np.where(held[rows], -values[rows], 0)
        target = np.where(held[rows], fixed, here.score[rows] - (system @ fixed[..., None])[..., 0])
        system[held[rows]] = system.mT[held[rows]] = 0
        system[:, diagonal, diagonal] += held[rows]
        step[rows] = _solve(system, target)
    return step


def _solve(matrices: Array, vectors: Array) -> Array:
    if len(matrices) == 1 and len(vectors[0]) > _LARGE_SYSTEM:
        from scipy.linalg.lapack import dposv

        _, solution, failed = dposv(matrices[0].T, vectors[0], lower=True)
        if not failed:
            return np.asarray(solution[None], float)
    try:
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], float)
    except np.linalg.LinAlgError:
        # Far from the minimum, rounding can swallow the damping.
        return np.asarray((np.linalg.pinv(matrices) @ vectors[..., None])[..., 0], float)


def _moved(
    data: FitData, here: Quadratic, parameters: Array, pulls: Array, step: Array, free: Mask
) -> tuple[Array, Array]:
    moved = parameters.copy()
    moved[:, free] = np.maximum(parameters[:, free] + np.nan_to_num(step), 0)
    moved[:, [CROSSTALK, DARK]] = np.minimum(moved[:, [CROSSTALK, DARK]], _MOST_CHANCE)
    taken = (moved - parameters)[:, free]
    pulls = pulls + here.pull_step - np.einsum("bsi,bi->bs", here.pull_response, taken)
    most = data.no_pulls + np.inf
    most[:, : data.mu.shape[1]] = _MOST_LOG_SCALE / np.maximum(data.scatter, 1e-12)
    return moved, np.clip(np.nan_to_num(pulls), -most, most)
