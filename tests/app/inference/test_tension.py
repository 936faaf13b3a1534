"""Testing the counts apart from the allowances, and blaming the constraint that they contradict."""

import numpy as np
import pytest
from scipy.stats import chi2, kstest, norm

from labctl.effects.effect import known
from labctl.inference.counts import Counts, Sample
from labctl.inference.evidence import Constraint, Evidence, Finding
from labctl.inference.nuisance import Nuisance
from labctl.inference.solve import solve
from labctl.inference.tension import contradiction, tension
from tests.app.analysis.made_counts import click_chances

EFFICIENCIES, MUS = (0.2, 0.6), (0.1, 0.3, 1.0, 2.0, 4.5, 8.0)
PULSES, SCATTER, DRAWS = 10**8, 0.002, 40
COUNTED = np.tile([[0, 0], [1, 0], [1, 1.0]], (len(MUS), 1, 1))


def made_counts(rng, *, lost=(0, 0), variance=0.0, scatter=SCATTER, loss_sigma=3e-5):
    """`scatter` is the true one. The pulse energy is normal."""
    normal, weights = np.polynomial.hermite_e.hermegauss(5)
    samples = []
    for mu in MUS:
        by_energy = [click_chances(EFFICIENCIES, mu * (1 + variance**0.5 * z)) for z in normal]
        chances = np.average(by_energy, axis=0, weights=weights)
        at_least = np.cumsum(chances[::-1])[::-1] * (1 - np.append(0, lost))
        clicks = rng.multinomial(PULSES, -np.diff(at_least, append=0))
        measured = mu * np.exp(rng.normal(0, scatter))
        samples.append(Sample(measured, tuple(clicks.tolist()), (0, 1, 2), SCATTER, f"μ {mu}"))
    losses = tuple(Nuisance(0.0, loss_sigma, passing=-COUNTED * own) for own in np.eye(2))
    constraints = (
        Constraint(known(Finding("")), (Nuisance(0.0, 0.01, variance=1.0),), id="pulse_energy"),
        Constraint(known(Finding("")), losses, id="windows"),
    )
    evidence = Evidence(tuple(sample.label for sample in samples), constraints)
    return Counts(tuple(samples), pixels=2, evidence=evidence)


def widened(solution):
    return {each.id: each.widened for each in solution.evidence.constraints if each.widened > 1}


def drawn_solutions(true_part):
    """The faults and the errors of μ are drawn with this part of their stated errors."""
    rng = np.random.default_rng(0)
    for _ in range(DRAWS):
        lost = rng.normal(0, true_part * 1e-4, 2)
        variance = abs(rng.normal(0, true_part * 0.01))
        faults = {"lost": lost, "variance": variance, "scatter": true_part * SCATTER}
        yield solve(made_counts(rng, loss_sigma=1e-4, **faults))


def test_p_is_uniform_when_the_allowances_are_five_times_too_wide():
    solutions = list(drawn_solutions(1 / 5))
    assert not any(map(widened, solutions))
    assert kstest([each.best.goodness.p_value for each in solutions], "uniform").pvalue > 0.01
    # A test of the whole χ² would be blunt.
    assert np.median([each.best.whole.p_value for each in solutions]) > 0.8


def test_the_tension_is_a_chi_squared_when_the_allowances_are_right():
    chances = []
    for each in drawn_solutions(1):
        found = tension(each.data, each.best.parameters, each.best.pulls, each.best.free)
        chances.append(chi2.sf(found.chi_squared, found.dof))
    assert kstest(chances, "uniform").pvalue > 0.01


@pytest.mark.parametrize("sigmas_off", [0.0, 4.0, 30.0])
def test_the_contradiction_of_one_nuisance_is_a_ratio_of_two_normal_laws(sigmas_off):
    """The counts alone give `sigmas_off` ± 0.1, where 0 ± 1 was expected."""
    left = 1 / (1 + 0.1**-2)
    found = contradiction(np.array([[left]]), np.array([sigmas_off * (1 - left)]))
    before, after = np.hypot([1, found.factor], 0.1)
    odds = norm.logpdf(sigmas_off, scale=after) - norm.logpdf(sigmas_off, scale=before)
    assert found.evidence == pytest.approx(2 * odds)
    assert found.explained == pytest.approx(sigmas_off**2 * (before**-2 - after**-2))
    assert found.factor == pytest.approx(max(sigmas_off, 1.5), rel=0.13)


def test_a_nuisance_of_which_the_counts_say_nothing_is_not_contradicted():
    assert contradiction(np.eye(2), np.zeros(2)).evidence == pytest.approx(0, abs=1e-6)


def test_an_input_that_loses_tags_is_blamed_on_the_windows():
    lost = (0.005, 0)
    solution = solve(made_counts(np.random.default_rng(0), lost=lost))
    assert list(widened(solution)) == ["windows"]
    sigmas = np.array([each.sigma for each in solution.evidence.nuisances])
    variance, *losses = sigmas * solution.best.pulls[len(MUS) :]
    assert losses == pytest.approx(lost, abs=5e-4)
    assert abs(variance) < 0.002
    assert solution.best.parameters[:2] == pytest.approx(EFFICIENCIES, rel=0.01)
    assert not solution.best.goodness.rejected


def test_a_very_noisy_laser_is_blamed_on_the_pulse_energy():
    solution = solve(made_counts(np.random.default_rng(0), variance=0.05))
    assert list(widened(solution)) == ["pulse_energy"]


def test_a_misfit_that_no_constraint_explains_is_rejected_and_blamed_on_none():
    solution = solve(made_counts(np.random.default_rng(0), scatter=30 * SCATTER))
    assert solution.best.goodness.rejected
    assert not widened(solution)
