import math
from dataclasses import replace

import numpy as np
import pytest

from labctl.analysis.detector import Detector
from labctl.analysis.given_detector import given_detector
from labctl.analysis.statistics.reconstruction import reconstruct_counts
from labctl.errors import InputError
from labctl.inference.counts import Counts, Sample
from labctl.results import SIMULATED, Notice
from tests.app.analysis.made_counts import PAPER, click_chances, codes, made_counts
from tests.app.analysis.made_light import (
    PHOTONS,
    coherent,
    counts_of,
    emitters,
    heralded,
    mean_and_g2,
    thermal,
)
from tests.app.analysis.made_light import click_chances as chances_of


def exactly(efficiencies=PAPER):
    return replace(given_detector(efficiencies), warnings=())


def solved(counts, detector=None, **options):
    result = reconstruct_counts(counts, detector or exactly(), replicas=24, **options)
    return result.states[0], codes(result)


def one_row(*clicks):
    return Counts((Sample(None, clicks, tuple(range(len(clicks)))),))


def assert_within_errors(state, light):
    mean, g2 = mean_and_g2(light)
    assert abs(state.mean - mean) < 2.5 * state.mean_sigma
    assert abs(state.g2 - g2) < 2.5 * state.g2_sigma
    assert abs(state.mandel_q - mean * (g2 - 1)) < 2.5 * state.mandel_q_sigma


@pytest.mark.parametrize(
    ("mu", "expected", "warned"),
    [
        (0.5, [0.6065, 0.3032, 0.0760, 0.0121, 0.0021], False),
        (1, [0.3679, 0.3671, 0.1890, 0.0494, 0.0267], False),
        (2, [0.1361, 0.2547, 0.3680, -0.0400, 0.2812], True),
    ],
)
def test_inversion_gives_the_independently_computed_table(mu, expected, warned):
    state, found = solved(counts_of(PAPER, coherent(mu), pulses=1e12), method="inversion")
    assert state.probabilities == pytest.approx(expected, abs=5.1e-5)
    assert ("negative_probability" in found) == warned
    assert (np.abs(state.probabilities - coherent(mu)[:5]) < 1.5 * state.probabilities_sigma).all()


def test_eme_is_the_limit_of_the_published_iteration():
    counts, weight, size = counts_of(PAPER, thermal(1), pulses=1e4, seed=1), 0.02, 13
    response = np.array([chances_of(PAPER, np.eye(size)[m]) for m in range(size)]).T
    seen, p = np.array(counts.samples[0].clicks) / 1e4, np.full(size, 1 / size)
    for _ in range(3000):
        p = p * (seen / (response @ p) @ response - weight * (np.log(p) - p @ np.log(p)))
    state, _ = solved(counts, entropy_weight=weight, max_photons=size - 1)
    assert state.probabilities == pytest.approx(p, abs=1e-11)


@pytest.mark.parametrize(
    "light",
    [coherent(0.1), coherent(1), coherent(2), thermal(0.1), thermal(1), heralded(1), emitters(1)],
)
def test_moments_are_within_two_percent_and_within_their_errors(light):
    state, found = solved(counts_of(PAPER, light, seed=3))
    assert (state.mean, state.g2) == pytest.approx(mean_and_g2(light), rel=0.02)
    assert_within_errors(state, light)
    assert state.g2_sigma < 0.03 * state.g2
    assert not found


def test_the_counts_share_is_the_scatter_of_repeated_counts():
    light = heralded(0.5)
    state = reconstruct_counts(counts_of(PAPER, light, pulses=1e6), exactly()).states[0]
    clicks = 1e6 * chances_of(PAPER, light)
    # So few photons come in pairs that these are nearly binomial and Poisson counts.
    mean_sigma = math.sqrt(clicks[0] * (1e6 - clicks[0]) / 1e6) / 1e6 / PAPER.sum()
    assert state.budget["counts"].mean == pytest.approx(mean_sigma, rel=0.15)
    assert state.budget["counts"].g2 == pytest.approx(0.05 / math.sqrt(clicks[2]), rel=0.15)


def test_an_error_in_efficiency_moves_the_mean_and_not_g2():
    replicas = PAPER * np.array([[0.98], [1.02]])
    state, _ = solved(counts_of(PAPER, thermal(0.5)), Detector(PAPER, 0, 0, replicas, np.zeros(2)))
    assert state.budget["detector"].mean == pytest.approx(0.01, rel=0.02)
    assert state.budget["detector"].g2 < 0.002
    assert state.mean_sigma == pytest.approx(math.hypot(*(s.mean for s in state.budget.values())))


def test_dark_counts_and_crosstalk_are_taken_out():
    clicks = np.rint(1e10 * click_chances(PAPER, 0.2, dark=0.01, crosstalk=0.02)).astype(int)
    detector = replace(exactly(), crosstalk=0.02, replica_crosstalk=np.full(2, 0.02))
    counts = replace(one_row(*clicks.tolist()), dark_probability=0.01)
    state, _ = solved(counts, detector, entropy_weight=1e-5)
    assert (state.mean, state.g2) == pytest.approx((0.2, 1), rel=0.01)


@pytest.mark.parametrize(
    ("efficiencies", "light", "passes"),
    [
        (np.linspace(0.06, 0.15, 8), thermal(2), None),
        (np.linspace(0.06, 0.15, 8), coherent(4), [range(5), (0, 5, 6, 7, 8)]),
        (np.full(28, 0.03), coherent(10), None),
        (np.full(28, 0.03), coherent(0.5), [range(5)]),
        (np.full(100, 0.008), emitters(20, 25), None),
        (np.full(100, 0.008), thermal(1), [range(9)]),
    ],
)
def test_larger_detectors(efficiencies, light, passes):
    counts = counts_of(efficiencies, light, passes=passes, seed=1)
    result = reconstruct_counts(counts, exactly(efficiencies), replicas=12)
    (state,) = result.states
    assert (state.mean, state.g2) == pytest.approx(mean_and_g2(light), rel=0.01)
    assert_within_errors(state, light)
    open_top = counts.samples[-1].levels[-1] < len(efficiencies)
    expected = ["top_class_open"] * open_top + ["several_passes"] * (len(counts.samples) > 1)
    assert codes(result) == set(expected)


def test_the_errors_allow_for_the_scatter_of_mu_between_passes():
    efficiencies = np.linspace(0.06, 0.15, 8)
    counts = made_counts(efficiencies, (1, 5), passes=[(0, 1, 2, 3, 4), (0, 5, 6, 7, 8)], seed=2)
    state = reconstruct_counts(counts, exactly(efficiencies), replicas=24).states[1]
    off = np.abs(state.probabilities - coherent(5)[:51]) / state.probabilities_sigma
    assert off[:9].max() < 3


def test_inversion_joins_passes():
    efficiencies, light = np.linspace(0.06, 0.15, 8), emitters(3, 7)
    counts = counts_of(efficiencies, light, pulses=1e14, passes=[range(5), (0, 5, 6, 7, 8)])
    state, _ = solved(counts, exactly(efficiencies), method="inversion")
    assert state.probabilities == pytest.approx(light[:9], abs=1e-8)


@pytest.mark.parametrize(
    ("efficiencies", "light", "top"),
    [(PAPER, coherent(60), 4), (PAPER, thermal(8), 4), (np.full(28, 0.03), coherent(3), 4)],
)
def test_light_that_is_too_bright_is_called_so(efficiencies, light, top):
    counts = counts_of(efficiencies, light, passes=[range(top + 1)])
    state, found = solved(counts, exactly(efficiencies))
    assert state.too_bright
    assert "too_bright" in found
    assert_within_errors(state, light)


def test_a_saturated_detector_is_too_bright():
    assert solved(one_row(0, 0, 0, 0, 1000))[0].too_bright


def test_no_light_has_no_g2():
    state, found = solved(one_row(10**6, 0, 0, 0, 0))
    assert state.mean < 1e-9 < state.mean_sigma
    assert math.isnan(state.g2)
    assert found == {"no_light"}


def test_a_short_count_without_coincidences_does_not_prove_single_photons():
    state, _ = solved(one_row(9900, 100, 0, 0, 0))
    assert state.g2 < 0.01
    assert state.g2_sigma > 1


def test_counts_that_no_light_gives_are_called_so():
    single_photons = counts_of(PAPER, (PHOTONS == 1) * 1.0)
    assert solved(single_photons)[1] == set()
    assert "counts_unexplained" in solved(single_photons, exactly(PAPER / 2))[1]


def test_the_detectors_warnings_are_repeated():
    detector = replace(exactly(), warnings=(SIMULATED, Notice("model_rejected", "No.")))
    result = reconstruct_counts(counts_of(PAPER, coherent(1)), detector, replicas=8)
    assert result.warnings == (SIMULATED, Notice("model_rejected", "About the detector: No."))
    assert "SIMULATED" in result.moment_table().title


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (one_row(5, 4, 3, 2, 1, 1), {}, "at least 5 pixels, but the detector has 4"),
        (replace(one_row(5, 4, 3), pixels=8), {}, "of 8 pixels"),
        (one_row(0, 0, 0), {}, "no pulses"),
        (one_row(5, 4), {"method": "guess"}, "eme or inversion"),
        (one_row(5, 4), {"entropy_weight": math.nan}, "entropy weight"),
        (one_row(5, 4), {"max_photons": 10**6}, "limit"),
        (one_row(5, 4), {"max_photons": 9, "method": "inversion"}, "takes no"),
        (Counts((Sample(None, (5, 4), (0, 2)),)), {"method": "inversion"}, "every level"),
    ],
)
def test_bad_input_is_refused(counts, options, message):
    with pytest.raises(InputError, match=message):
        solved(counts, **options)


def test_one_threshold_gives_the_mean_of_faint_light_and_no_g2():
    state, found = solved(one_row(10**8, 80_000), exactly([0.8]))
    assert found == {"one_threshold"}
    assert state.mean == pytest.approx(1e-3, rel=2e-3)
    assert math.isnan(state.g2)
    assert math.isnan(state.mandel_q)


def test_six_photons_on_four_pixels_have_an_assumed_shape():
    assert "shape_assumed" in solved(one_row(0, 39, 607, 326, 28))[1]
