"""From counts and their evidence to the best fit."""

from dataclasses import dataclass, replace

from labctl.inference.best_fit import BestFit, Crosstalk, best_fit
from labctl.inference.counts import Counts
from labctl.inference.data import FitData
from labctl.inference.evidence import Evidence
from labctl.inference.posterior import posterior
from labctl.inference.tangent import problem_of
from labctl.inference.tension import contradiction

# A convention: the evidence that a single nuisance gives when it is 4 σ off, 4² − 1 − 2 ln 4.
_CONTRADICTED = 12.2
# A constraint is blamed only if that removes this part of the misfit, since almost any would
# remove a little of a gross one. Past three, the model itself is the likelier fault.
_LEAST_EXPLAINED, _MOST_BLAMED = 0.3, 3


@dataclass(frozen=True, eq=False)
class Solution:
    data: FitData
    evidence: Evidence | None
    """As fitted: a constraint that the counts contradict says by how much it was `widened`."""
    best: BestFit
    crosstalk: Crosstalk


def solve(counts: Counts) -> Solution:
    for blamed in range(_MOST_BLAMED + 1):
        data, evidence = problem_of(counts)
        best, crosstalk = best_fit(data, counts.dark_probability)
        if blamed == _MOST_BLAMED or not (widened := _widened(data, evidence, best)):
            break
        counts = replace(counts, evidence=widened)
    return Solution(data, evidence, best, crosstalk)


def _widened(data: FitData, evidence: Evidence | None, best: BestFit) -> Evidence | None:
    """With wider errors on the constraint that the counts contradict most; None if none is."""
    if evidence is None or data.nuisances is None:
        return None
    covariance = posterior(data, best.parameters, best.pulls, best.free).covariance
    pulls = best.pulls[data.mu.shape[1] :]
    found = {
        index: contradiction(covariance[own, own], pulls[own])
        for index, own in enumerate(evidence.places())
        if own.stop > own.start
    }
    index = max(found, key=lambda index: found[index].evidence)
    worst, misfit = found[index], best.whole.deviance - best.whole.dof
    if worst.evidence < _CONTRADICTED or worst.explained < _LEAST_EXPLAINED * misfit:
        return None
    constraints = list(evidence.constraints)
    constraints[index] = constraints[index].wider(worst.factor)
    return replace(evidence, constraints=tuple(constraints))
