"""From counts and their evidence to the best fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from labctl.inference.best_fit import BestFit, Crosstalk, best_fit
from labctl.inference.counts import Counts
from labctl.inference.data import FitData
from labctl.inference.evidence import Evidence
from labctl.inference.posterior import posterior
from labctl.inference.tangent import problem_of
from labctl.inference.tension import Contradiction, contradiction

# A convention: the evidence that a single nuisance gives when it is 4 σ off, 4² − 1 − 2 ln 4.
_CONTRADICTED = 12.2
# A constraint is blamed only if that removes this part of the misfit, since almost any would
# remove a little of a gross one. After three rounds, the model itself is the likelier fault.
_LEAST_EXPLAINED, _MOST_ROUNDS = 0.3, 3
# A convention, 3 σ: the counts do not tell two suspects apart whose evidence differs by less.
_TOLD_APART = 9.0


@dataclass(frozen=True, eq=False)
class Solution:
    data: FitData
    evidence: Evidence | None
    """As fitted: a constraint that the counts contradict says by how much it was `widened`."""
    best: BestFit
    crosstalk: Crosstalk
    rival: BestFit | None = None
    """The fit before any widening, if the counts allow that too: then the blame may be wrong."""


def solve(counts: Counts) -> Solution:
    solution = first = _as_given(counts, counts.evidence)
    for _ in range(_MOST_ROUNDS):
        if not (suspects := _suspects(solution)):
            break
        # Their evidence is of first order, round a fit that is wrong. So each is tried out.
        trials = {
            index: _as_given(counts, _widened(solution, {index: found}))
            for index, found in suspects.items()
        }
        costs = {
            index: trials[index].best.cost + found.explained - found.evidence
            for index, found in suspects.items()
        }
        least = min(costs.values())
        if solution.best.cost - least < _CONTRADICTED:
            break
        blamed = {i: found for i, found in suspects.items() if costs[i] < least + _TOLD_APART}
        if len(blamed) == 1:
            solution = trials[min(blamed)]
        else:
            solution = _as_given(counts, _widened(solution, blamed))
    if solution is first or first.best.whole.rejected:
        return solution
    return replace(solution, rival=first.best)


def _as_given(counts: Counts, evidence: Evidence | None) -> Solution:
    data, evidence = problem_of(replace(counts, evidence=evidence))
    return Solution(data, evidence, *best_fit(data, counts.dark_probability))


def _suspects(solution: Solution) -> dict[int, Contradiction]:
    """The constraints that the counts contradict, by their place among all."""
    data, best = solution.data, solution.best
    if solution.evidence is None or data.nuisances is None:
        return {}
    covariance = posterior(data, best.parameters, best.pulls, best.free).covariance
    pulls, misfit = best.pulls[data.mu.shape[1] :], best.whole.deviance - best.whole.dof
    suspects = {}
    for index, own in enumerate(solution.evidence.places()):
        found = contradiction(covariance[own, own], pulls[own])
        if found.evidence > _CONTRADICTED and found.explained > _LEAST_EXPLAINED * misfit:
            suspects[index] = found
    return suspects


def _widened(solution: Solution, blamed: Mapping[int, Contradiction]) -> Evidence:
    assert solution.evidence
    constraints = list(solution.evidence.constraints)
    for index, found in blamed.items():
        constraints[index] = constraints[index].wider(found.factor)
    return replace(solution.evidence, constraints=tuple(constraints))
