from itertools import combinations, permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, poisson

from labctl.detector import response_matrix
from tests.app.analysis.made_counts import PAPER, click_chances

DETECTORS = [PAPER, [0.0, 0.2, 0.3], [0.5, 0.5], [1.0], [0.0, 0.0], [1.0, 0.0]]


def by_enumeration(efficiencies, photons):
    """Every photon goes to a pixel or is lost."""
    chances, lost = [*efficiencies, 1 - sum(efficiencies)], len(efficiencies)
    column = np.zeros(lost + 1)
    for fates in product(range(lost + 1), repeat=photons):
        column[len(set(fates) - {lost})] += np.prod([chances[fate] for fate in fates])
    return column


def by_appendix_a(efficiencies, clicks, photons):
    """Stasi et al.: sum over which photons click, and over the pixels that they reach."""
    total = 0.0
    for times in combinations(range(1, photons + 1), clicks):
        for order in permutations(efficiencies, clicks):
            chance, active, last = 1.0, sum(efficiencies), 0
            for time, efficiency in zip(times, order, strict=True):
                chance *= (1 - active) ** (time - last - 1) * efficiency
                active, last = active - efficiency, time
            total += chance * (1 - active) ** (photons - last)
    return total


@pytest.mark.parametrize("efficiencies", DETECTORS)
def test_agrees_with_enumeration(efficiencies):
    expected = np.transpose([by_enumeration(efficiencies, m) for m in range(6)])
    assert response_matrix(efficiencies, 5) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("efficiencies", DETECTORS)
def test_agrees_with_appendix_a(efficiencies):
    clicks = range(len(efficiencies) + 1)
    expected = np.array([[by_appendix_a(efficiencies, n, m) for m in range(10)] for n in clicks])
    assert response_matrix(efficiencies, 9) == pytest.approx(expected, abs=1e-12)


def test_gives_the_printed_matrix(shared_data):
    printed = np.loadtxt(shared_data / "stasi_2022/p_matrix.csv", delimiter=",", skiprows=1)[:, 1:]
    printed[4, 9] = 0.0726  # misprinted as 0.0767: that column sums to 1.0039
    assert response_matrix(PAPER, 9) == pytest.approx(printed, abs=1e-3)


def test_many_equal_pixels_agree_with_adding_photons_one_by_one():
    pixels, photons = 128, 300
    fires = 0.9 * (1 - np.arange(pixels + 1) / pixels)
    columns = [np.eye(pixels + 1)[0]]
    for _ in range(photons):
        columns.append(columns[-1] * (1 - fires) + np.roll(columns[-1] * fires, 1))
    matrix = response_matrix(np.full(pixels, 0.9 / pixels), photons)
    assert np.abs(matrix - np.transpose(columns)).max() < 1e-12
    assert np.abs(matrix.sum(axis=0) - 1).max() < 1e-12


def test_dark_counts_fall_on_each_pixel_independently():
    each = 1 - 0.9 ** (1 / 4)
    assert response_matrix(PAPER, 1, 0.1)[:, 0] == pytest.approx(binom.pmf(range(5), 4, each))


@given(
    st.lists(st.floats(0, 0.16), min_size=1, max_size=6),
    st.floats(0, 30),
    st.sampled_from([0, 0.05]),
    st.sampled_from([0, 0.1]),
)
def test_poisson_light_through_p_gives_independent_pixels(efficiencies, mu, dark, crosstalk):
    clicks = response_matrix(efficiencies, 110, dark, crosstalk) @ poisson.pmf(range(111), mu)
    assert clicks == pytest.approx(click_chances(efficiencies, mu, dark, crosstalk), abs=1e-12)


def test_a_batch_is_its_members():
    batch, crosstalk = np.array([PAPER, [0, 0, 1e-4, 1e-3]]), np.array([0.0, 0.02])
    alone = [response_matrix(e, 120, 1e-3, c) for e, c in zip(batch, crosstalk, strict=True)]
    assert np.abs(response_matrix(batch, 120, 1e-3, crosstalk) - alone).max() < 1e-14
