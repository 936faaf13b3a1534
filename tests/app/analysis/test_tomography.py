from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import poisson

from labctl.analysis.statistics.tomography import tomography_of
from labctl.api.sources import load_counts
from labctl.errors import InputError
from tests.app.analysis.made_counts import PAPER, codes, made_counts
from tests.app.analysis.made_light import click_chances

MANY = np.geomspace(0.02, 12, 40)


def true_p(efficiencies, columns):
    return np.array([click_chances(efficiencies, light) for light in np.eye(columns)]).T


@pytest.mark.parametrize(
    ("max_mu", "max_photons", "smoothing", "objective", "diagonal"),
    [
        (200, 200, 0.01, 0.01463618, [0.49745, 0.22032, 0.09188]),
        (10, 40, 0.01, 0.01075472, [0.49740, 0.21999, 0.09122]),
        (30, 80, 0.01, 0.01261918, [0.49745, 0.22032, 0.09188]),
        (30, 80, 0.001, 0.00461102, [0.49456, 0.21249, 0.08122]),
        (30, 80, 0.1, 0.08926874, [0.48454, 0.22157, 0.09356]),
    ],
)
def test_the_oxford_optima_of_cvxpy_are_reached(
    shared_data, max_mu, max_photons, smoothing, objective, diagonal
):
    counts = load_counts(shared_data / "oxford_tmd_2008" / "Feb08_trial2.csv")
    counts = replace(counts, samples=tuple(s for s in counts.samples if s.mu <= max_mu))
    found = tomography_of(counts, max_photons=max_photons, smoothing=smoothing)
    assert found.objective == pytest.approx(objective, abs=2e-8)
    assert found.p_matrix.diagonal()[1:4] == pytest.approx(diagonal, abs=2e-5)


@pytest.mark.parametrize("smoothing", [0, 1e-6, 1, 1e6])
def test_the_answer_is_feasible_and_optimal(smoothing):
    counts = made_counts(mus=MANY, pulses=1e5)
    found = tomography_of(counts, max_photons=30, smoothing=smoothing)
    x, weights = found.p_matrix.T, poisson.pmf(np.arange(31), MANY[:, None])
    residuals = weights @ x - np.array([s.clicks for s in counts.samples]) / 1e5
    steps = np.diff(np.eye(31), axis=0)
    gradient = 2 * weights.T @ residuals + 2 * smoothing * steps.T @ steps @ x
    assert x.min() >= 0
    assert x.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert found.objective == pytest.approx(
        (residuals**2).sum() + smoothing * ((steps @ x) ** 2).sum()
    )
    # By convexity, no feasible matrix is better by more than this.
    assert (x * gradient).sum() - gradient.min(axis=1).sum() < 1e-7


def test_many_values_of_mu_give_p_and_five_are_called_few():
    found = tomography_of(made_counts(mus=MANY, scatter=1e-4))
    assert found.p_matrix[:, :5] == pytest.approx(true_p(PAPER, 5), abs=0.01)
    assert not found.warnings
    few = tomography_of(made_counts())
    assert codes(few) == {"few_probes"}
    assert few.resolution.sum() <= 5
    assert few.resolution[8] < 0.1 < 0.9 < few.resolution[1]


def test_passes_are_joined_and_a_state_that_lacks_one_is_left_out():
    efficiencies = np.linspace(0.06, 0.15, 8)
    passes = [(0, 1, 2, 3, 4), (0, 5, 6)]
    counts = made_counts(efficiencies, MANY, passes=passes, scatter=1e-5)
    found = tomography_of(replace(counts, samples=counts.samples[:-1]))
    assert found.levels == (0, 1, 2, 3, 4, 5, 6)
    assert found.p_matrix[:, :4] == pytest.approx(true_p(efficiencies, 4)[:7], abs=0.005)
    assert codes(found) == {"levels_missing", "top_class_open"}


def test_a_low_cut_off_is_warned_of():
    assert "cut_off" in codes(tomography_of(made_counts(), max_photons=5))


@pytest.mark.parametrize(
    ("mus", "options", "message"),
    [
        ([1], {"smoothing": -1}, "smoothing"),
        ([1], {"max_photons": 4000}, "limit"),
        ([1e7], {}, "limit"),
        ([500], {"max_photons": 3}, "far more"),
        ([0], {}, "some light"),
    ],
)
def test_bad_input_is_refused(mus, options, message):
    with pytest.raises(InputError, match=message):
        tomography_of(made_counts(mus=mus), **options)
