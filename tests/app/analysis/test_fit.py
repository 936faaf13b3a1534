import json
import math
from dataclasses import replace

import numpy as np
import pytest

from labctl.analysis.fitting.fit import fit_counts
from labctl.detector import response_matrix
from labctl.errors import InputError
from labctl.inference.counts import Counts, Sample
from labctl.results import SIMULATED
from tests.app.analysis.made_counts import PAPER, SWEEP, codes, made_counts, share_bound

SHARES = PAPER / PAPER.sum()

pytestmark = pytest.mark.filterwarnings("error")


def with_sample(counts, index, **changes):
    samples = list(counts.samples)
    samples[index] = replace(samples[index], **changes)
    return replace(counts, samples=tuple(samples))


@pytest.fixture(scope="module")
def exact():
    return fit_counts(made_counts(exact=True))


@pytest.fixture(scope="module")
def oxford(shared_data):
    rows = np.loadtxt(shared_data / "oxford_tmd_2008/Feb08_trial2.csv", delimiter=",")
    return Counts(tuple(Sample(row[0], tuple(map(int, row[1:])), tuple(range(9))) for row in rows))


def test_exact_counts_give_the_detector_and_no_warning(exact):
    assert exact.efficiencies == pytest.approx(PAPER, rel=1e-3)
    assert exact.sum_squared_shares == pytest.approx(SHARES @ SHARES, rel=1e-5)
    assert exact.warnings == ()
    assert exact.total_efficiency_sigma == pytest.approx(0.0253 * PAPER.sum(), rel=0.01)
    statistical = PAPER.sum() * 0.003 / math.sqrt(5)
    assert exact.total_efficiency_statistical_sigma == pytest.approx(statistical, rel=0.06)
    for sample in exact.samples:
        assert sample.total_efficiency == pytest.approx(PAPER.sum(), rel=1e-6)
        assert sample.observed == pytest.approx(sample.expected, abs=1e-6)
    assert exact.samples[-1].efficiencies == pytest.approx(PAPER, rel=1e-3)


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_sigma_p_is_the_printed_one(shared_data, method):
    path = shared_data / "stasi_2022/p_matrix_sigma.csv"
    printed = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]
    fit = fit_counts(made_counts(pulses=1e11, scatter=0, exact=True), method=method, replicas=400)
    large = printed >= 0.001
    assert fit.p_matrix_sigma[large] == pytest.approx(printed[large], rel=0.1)


@pytest.mark.parametrize(("replicas", "within"), [(0, 0.01), (2000, 0.06)])
def test_errors_are_the_cramer_rao_bound(replicas, within):
    fit = fit_counts(made_counts(pulses=1e7, scatter=0.0021, exact=True), replicas=replicas)
    assert fit.replicas == replicas
    assert fit.shares_sigma == pytest.approx(share_bound(PAPER, SWEEP, 1e7, 0.0021), rel=within)


def test_sound_campaigns_are_covered_and_not_accused():
    fits = [fit_counts(made_counts(seed=seed), replicas=0) for seed in range(30)]
    assert 0.55 < np.mean([np.abs(fit.shares - SHARES) < fit.shares_sigma for fit in fits]) < 0.82
    assert 0.8 < np.mean([fit.goodness.deviance / fit.goodness.dof for fit in fits]) < 1.2
    assert not any(fit.warnings for fit in fits)


def test_the_seed_moves_only_the_errors():
    first, again, other = (fit_counts(made_counts(), replicas=50, seed=s) for s in (1, 1, 2))
    assert first.to_json() == again.to_json()
    assert (first.p_matrix == other.p_matrix).all()
    assert (first.shares_sigma != other.shares_sigma).all()


def test_the_papers_cut_biases_the_smallest_pixel():
    counts = made_counts(mus=(0.5, 2, 3), pulses=1e13, exact=True)
    fit = fit_counts(counts, method="paper", replicas=20)
    assert fit.samples[0].efficiencies == pytest.approx(PAPER, rel=1e-4)
    assert fit.samples[1].efficiencies[0] / PAPER[0] - 1 == pytest.approx(-0.006, abs=0.001)
    assert fit.efficiencies == pytest.approx(np.mean([s.efficiencies for s in fit.samples], axis=0))
    assert codes(fit) == {"poisson_cut"}
    uncut = fit_counts(counts, method="paper", replicas=20, max_photons=25)
    assert uncut.efficiencies == pytest.approx(PAPER, rel=1e-4)
    assert not uncut.warnings


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_each_mu_alone_has_errors_that_hold_the_truth(method):
    samples = fit_counts(made_counts(), method=method, replicas=100).samples
    assert all((np.abs(s.efficiencies - PAPER) < 4 * s.efficiencies_sigma).all() for s in samples)
    assert samples[0].efficiencies_sigma[0] > 10 * samples[-1].efficiencies_sigma[0]


def test_crosstalk_is_found_and_allowed_for():
    fit = fit_counts(made_counts(crosstalk=0.005), replicas=100)
    assert codes(fit) == {"crosstalk"}
    assert abs(fit.crosstalk.value - 0.005) < 3 * fit.crosstalk.sigma < 1e-4
    assert (np.abs(fit.shares - SHARES) < 3 * fit.shares_sigma).all()
    assert fit.p_matrix[2, 1] == pytest.approx(PAPER.sum() * 3 * 0.005 * 0.995**2, rel=0.01)


def test_droop_is_measured():
    fit = fit_counts(made_counts(droop=0.03, exact=True))
    assert fit.droop.value == pytest.approx(0.03, rel=0.05)
    assert codes(fit) == {"efficiency_droops", "model_rejected"}


def test_one_wrong_mu_is_rejected_and_widens_the_errors(exact):
    fit = fit_counts(with_sample(made_counts(), 2, mu=0.55))
    assert codes(fit) == {"model_rejected", "points_disagree"}
    assert fit.total_efficiency_statistical_sigma > 5 * exact.total_efficiency_statistical_sigma
    assert "rejected" in fit.pixel_table().note


def test_pooling_does_not_hide_counts_where_none_are_due():
    counts = made_counts(mus=(0.01, *SWEEP), pulses=1e6)
    clicks = (*counts.samples[0].clicks[:4], 5)
    assert "model_rejected" in codes(fit_counts(with_sample(counts, 0, clicks=clicks), replicas=0))


def test_a_total_above_one_is_reported_and_p_stays_a_probability():
    fit = fit_counts(made_counts(1.2 * PAPER, exact=True), replicas=200)
    assert codes(fit) == {"efficiency_above_one"}
    assert fit.efficiencies == pytest.approx(1.2 * PAPER, rel=1e-3)
    assert fit.p_matrix == pytest.approx(response_matrix(SHARES, 9), abs=1e-4)
    assert fit.p_matrix_sigma[1, 1] > 0.01
    replicas = fit.detector.replica_efficiencies
    totals = replicas.sum(axis=1, keepdims=True)
    assert totals.max() < 1 + 1e-12
    assert (replicas / totals).std(axis=0) == pytest.approx(fit.shares_sigma, rel=0.01)


@pytest.mark.parametrize("replicas", [0, 100])
def test_equal_pixels_get_wide_errors_and_their_neighbour_does_not(replicas):
    fit = fit_counts(made_counts([0.02, 0.3, 0.3, 0.3]), replicas=replicas)
    assert codes(fit) == {"pixels_not_separable"}
    assert fit.inseparable_pixels == ((1, 2, 3),)
    assert fit.shares_sigma[1:].min() > 0.004 > 10 * fit.shares_sigma[0]
    assert fit.sum_squared_shares == pytest.approx(0.2704 / 0.92**2, abs=1e-4)


def test_a_class_that_is_empty_by_chance_does_not_prove_a_dead_pixel():
    counts = made_counts(mus=[0.1], exact=True)
    *lower, rare = counts.samples[0].clicks
    assert rare == 2
    fit = fit_counts(with_sample(counts, 0, clicks=(*lower, 0)), replicas=100)
    assert (np.abs(fit.shares - SHARES) < 3 * fit.shares_sigma).all()
    assert "dead_pixel" not in codes(fit)


def test_a_dead_pixel_is_named_and_keeps_an_error_bar():
    fit = fit_counts(made_counts([0, 0.1, 0.3, 0.4]), replicas=100)
    assert codes(fit) == {"dead_pixel"}
    assert fit.efficiencies[0] < fit.efficiencies_sigma[0]


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_one_threshold_gives_the_total_and_admits_to_nothing_more(method):
    fit = fit_counts(made_counts(passes=[(0, 1)]), method=method, replicas=50)
    assert {"too_little_data", "pixels_not_separable"} <= codes(fit)
    assert fit.total_efficiency == pytest.approx(PAPER.sum(), rel=0.01)
    assert abs(fit.sum_squared_shares - SHARES @ SHARES) < 3 * fit.sum_squared_shares_sigma
    assert math.isnan(fit.crosstalk.sigma)


def test_a_single_sample_cannot_test_the_model():
    fit = fit_counts(made_counts(mus=[2]), replicas=0)
    assert codes(fit) == {"model_untested"}
    assert fit.to_json()["goodness"]["p_value"] is None


def test_one_pixel():
    fit = fit_counts(made_counts([0.8], exact=True), replicas=20)
    assert fit.p_matrix[0] == pytest.approx(0.2 ** np.arange(10), abs=1e-5)
    assert not fit.warnings
    assert "cannot tell" in str(fit)


def test_rows_without_light_measure_the_dark_counts():
    counts = replace(made_counts(mus=(0, *SWEEP), dark=1e-3, scatter=0), dark_probability=0.0)
    fit = fit_counts(counts, replicas=50)
    assert fit.dark_probability == pytest.approx(1e-3, rel=0.01)
    assert fit.total_efficiency == pytest.approx(PAPER.sum(), rel=1e-3)
    assert not fit.warnings


def test_known_dark_counts_are_allowed_for():
    fit = fit_counts(made_counts(dark=0.01, exact=True), replicas=0)
    assert fit.efficiencies == pytest.approx(PAPER, rel=1e-3)
    assert fit.p_matrix[0, 0] == pytest.approx(0.99)


@pytest.mark.parametrize(
    ("pixels", "passes"),
    [(8, [(0, 1, 2, 3, 4), (0, 5, 6, 7, 8)]), (28, None), (100, [(0, 1, 2, 3, 4)])],
)
def test_large_detectors_give_p_within_its_errors(pixels, passes):
    truth = 0.85 / pixels * np.linspace(0.6, 1.4, pixels)
    counts = replace(made_counts(truth, (0.5, 2, 8), passes=passes), mu_uncertainty=0.0)
    fit = fit_counts(counts, replicas=0)
    assert codes(fit) - {"too_little_data"} == {"pixels_not_separable"}
    assert (np.abs(fit.p_matrix - response_matrix(truth, 9)) < 4 * fit.p_matrix_sigma + 1e-7).all()
    assert (np.abs(fit.efficiencies - truth) < 4 * fit.efficiencies_sigma).all()


def test_real_counts_are_rejected_without_blaming_crosstalk(oxford):
    fit = fit_counts(oxford)
    assert fit.total_efficiency == pytest.approx(0.51, abs=0.003)
    assert {"model_rejected", "pixels_not_separable", "mu_errors_assumed"} <= codes(fit)
    assert "crosstalk" not in codes(fit)
    assert fit.efficiencies_sigma.min() > 0.015


def test_real_counts_reach_the_reference_optimum(oxford):
    weak = tuple(replace(s, mu_scatter=0.0) for s in oxford.samples if s.mu <= 10)
    fit = fit_counts(Counts(weak))
    assert fit.total_efficiency == pytest.approx(0.51070, abs=2e-5)
    assert sum(s.residuals @ s.residuals for s in fit.samples) == pytest.approx(1453.1, abs=0.1)


def test_the_sources_warnings_reach_the_result_and_the_detector():
    fit = fit_counts(replace(made_counts(), warnings=(SIMULATED,)), replicas=0)
    document = json.loads(json.dumps(fit.to_json(), allow_nan=False))
    assert document["simulated"] is True
    assert fit.detector.warnings == (SIMULATED,)
    assert "SIMULATED" in fit.tables()[0].title


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mu": None}, "reconstruct"),
        ({"mu": -1.0}, "μ of sample 1 is -1"),
        ({"mu": math.nan}, "μ of sample 1 is nan"),
        ({"mu": 0.0}, "nothing to fit"),
        ({"clicks": (9, 0, 0)}, "nothing to fit"),
        ({"clicks": (0, 0, 9)}, "less light"),
        ({"clicks": (0, 0, 0)}, "pulses"),
        ({"clicks": (9, -1, 0)}, "negative"),
        ({"levels": (0, 2, 1)}, "must rise"),
        ({"levels": (0, 1, 3)}, "2 pixels cannot give 3 clicks"),
        ({"mu_scatter": 2.5}, "fraction"),
    ],
)
def test_unusable_counts_are_refused(changes, message):
    sample = replace(Sample(1.0, (50, 40, 10), (0, 1, 2)), **changes)
    with pytest.raises(InputError, match=message):
        fit_counts(Counts((sample,), pixels=2))


@pytest.mark.parametrize(
    "options",
    [{"method": "best"}, {"replicas": 1}, {"replicas": 10**9}, {"max_photons": -1}, {"seed": -1}],
)
def test_unusable_options_are_refused(options):
    with pytest.raises(InputError):
        fit_counts(made_counts(), **options)


def test_the_errors_of_p_cover_other_patterns_of_inseparable_pixels():
    pixels = np.geomspace(0.02, 0.25, 8)
    truth = response_matrix(pixels, 9)
    for seed in range(3):
        counts = made_counts(pixels, pulses=1e6, seed=seed)
        fit = fit_counts(replace(counts, mu_uncertainty=0.0), replicas=0)
        assert (np.abs(fit.p_matrix - truth) <= 4 * fit.p_matrix_sigma)[truth > 1e-3].all()
        assert fit.p_matrix_sigma.max() < 0.02


def test_rows_of_p_that_the_counts_did_not_reach_are_named():
    fit = fit_counts(made_counts(pulses=1000, exact=True), replicas=0)
    (message,) = (w.message for w in fit.warnings if w.code == "pixels_not_separable")
    assert "P for 3 or more clicks does" in message


def test_the_papers_method_refuses_light_far_past_its_cut():
    counts = made_counts(mus=np.array([1.0, 16.0]), exact=True)
    with pytest.raises(InputError, match=r"95\.7 % of those at μ = 16.*--max-photons to 67"):
        fit_counts(counts, method="paper")
    fit = fit_counts(counts, method="paper", max_photons=67, replicas=20)
    assert fit.efficiencies == pytest.approx(PAPER, rel=1e-2)


def test_a_paper_fit_that_strays_from_the_likelihood_says_so():
    fit = fit_counts(made_counts(exact=True), method="paper", max_photons=4, replicas=20)
    assert {"methods_disagree", "poisson_cut"} <= codes(fit)


def test_refits_that_would_take_hours_are_refused():
    with pytest.raises(InputError, match="Ask for at most 4,950,"):
        fit_counts(replace(made_counts(), pixels=100), replicas=100_000)


def test_no_cell_of_the_samples_holds_more_than_one_value(exact):
    table = exact.sample_table()
    assert table.columns[-4:] == ["pixel 1", "pixel 2", "pixel 3", "pixel 4"]
    assert max(cell.count("±") for row in table.rows for cell in row) == 1


def test_repeats_of_one_mu_put_no_limit_on_crosstalk():
    fit = fit_counts(made_counts(mus=np.ones(2), crosstalk=0.002), replicas=0)
    assert np.abs((fit.shares - SHARES) / fit.shares_sigma).max() > 10
    assert codes(fit) == {"crosstalk_untested"}
    assert math.isnan(fit.crosstalk.upper_limit)
