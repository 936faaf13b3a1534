import numpy as np
import pytest

from labctl.detector import click_distribution, click_slopes, pooling_matrix
from tests.app.analysis.made_counts import PAPER, click_chances


def test_the_papers_detector_at_one_photon():
    expected = [0.39688846, 0.45157541, 0.14189769, 0.00948280, 0.00015564]
    assert click_distribution(PAPER, 1.0)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("crosstalk", [0.0, 0.03])
@pytest.mark.parametrize("mu", [0.0, 0.3, 40.0])
def test_slopes_agree_with_differences(mu, crosstalk):
    eta, dark, h = np.array([0.0, 0.05, 0.3, 0.5]), 0.01, 1e-8
    slopes, here = click_slopes(eta, [mu], dark, crosstalk), click_chances(eta, mu, dark, crosstalk)

    def slope(*moved):
        return pytest.approx((click_chances(*moved) - here) / h, abs=2e-5)

    assert slopes.probabilities[0] == pytest.approx(here, abs=1e-14)
    assert slopes.by_log_mu[0] == slope(eta, mu * (1 + h), dark, crosstalk)
    assert slopes.by_dark_probability[0] == slope(eta, mu, dark + h, crosstalk)
    assert slopes.by_crosstalk[0] == slope(eta, mu, dark, crosstalk + h)
    for found, step in zip(slopes.by_efficiency[0], h * np.eye(4), strict=True):
        assert found == slope(eta + step, mu, dark, crosstalk)


@pytest.mark.parametrize("mu", [5.0, 80.0, 400.0])
def test_slopes_of_a_hundred_pixels_keep_their_precision_in_the_tails(mu):
    eta = np.linspace(0.002, 0.016, 100)
    slopes = click_slopes(eta, [mu])
    for pixel in 0, 50, 99:
        others = mu * np.exp(-mu * eta[pixel]) * click_chances(np.delete(eta, pixel), mu)
        error = slopes.by_efficiency[0, pixel] - np.convolve(others, [-1, 1])
        assert np.abs(error / np.convolve(others, [1, 1])).max() < 1e-9


def test_the_top_class_is_open():
    assert (np.array([1, 2, 4, 8, 16, 32]) @ pooling_matrix((0, 3, 4), 5)).tolist() == [7, 8, 48]
