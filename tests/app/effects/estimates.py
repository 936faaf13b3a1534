"""Asking one effect about a made sweep. It is looked up in the table, as the product does it."""

import numpy as np

from labctl.effects import table
from labctl.inference.counts import Counts
from labctl.inference.evidence import Estimate, Evidence
from labctl.inference.minimise import minimise
from labctl.inference.model import free_parameters
from labctl.inference.posterior import posterior
from labctl.inference.tangent import problem_of
from tests.app.effects.made_sweeps import made_sweep

DRAWS = 24


def constraint_of(effect_id, sweep):
    (effect,) = (effect for effect in table.EFFECTS if effect.id == effect_id)
    return effect.estimate(sweep)


def finding_of(constraint):
    """Before any fit."""
    return constraint.describe([Estimate(each.value, each.sigma) for each in constraint.nuisances])


def fitted_finding(effect_id, bench, seed=0):
    """After a fit of the counts that allows for this effect and no other."""
    sweep = made_sweep(bench, seed)
    constraint, points = constraint_of(effect_id, sweep), len(sweep.points)
    assert constraint.nuisances, "the effect leaves nothing for the counts to fit"
    labels = tuple(sample.label for sample in sweep.samples)
    evidence = Evidence(labels, (constraint,), sweep.samples[points:])
    counts = Counts(sweep.samples[:points], sweep.pixels, bench.dark_probability, evidence=evidence)
    data, free = problem_of(counts).data, free_parameters(sweep.pixels, crosstalk=False, dark=False)
    best = minimise(data, np.array([[*bench.efficiencies, 0, bench.dark_probability]]), free)
    variances = np.diag(posterior(data, best.parameters[0], best.pulls[0], free).covariance)
    fitted = zip(constraint.nuisances, best.pulls[0, len(labels) :], variances, strict=True)
    return constraint.describe(
        [Estimate(n.value + n.sigma * pull, n.sigma * left**0.5) for n, pull, left in fitted]
    )


def assert_honest(findings, truth):
    """The errors are those of the scatter. For 24 draws, each bound is 3 σ from what is due."""
    pulls = np.array([(finding.value - truth) / finding.sigma for finding in findings])
    assert len(pulls) >= DRAWS
    assert abs(pulls.mean()) < 0.62
    assert 0.58 < np.sqrt(np.mean(pulls**2)) < 1.45
