import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from labctl.analysis.calibration.attenuation import split
from labctl.analysis.heights import Staircase
from labctl.analysis.windows import find_window, missed_fraction, tails, window_count
from labctl.readouts.thresholds.staircases import first_guess, with_light


def fitted(heights_v, weights, noise_v, seed):
    levels_v, random, stairs = np.arange(0.025, 0.45, 0.005), np.random.default_rng(seed), []
    for mu, chances in enumerate(weights, 1):
        rate = ndtr((np.array(heights_v) - levels_v[:, None]) / noise_v) @ chances
        stairs.append(Staircase(mu, levels_v, random.binomial(200_000, rate)[None] / 2e5, 2e5, 0))
    heights = first_guess(stairs[0])
    for count in range(len(stairs)):
        heights = with_light(heights, stairs[: count + 1], 5)[0]
    return heights


@pytest.mark.parametrize("noise_v", [0.003, 0.009, 0.0175])
@pytest.mark.parametrize("heights_v", [[0.1, 0.19, 0.27, 0.34], [0.08, 0.19, 0.26, 0.38]])
def test_peaks_are_found_down_to_four_sigmas_apart(heights_v, noise_v):
    weights = [[0.45, 0.14, 0.009, 2e-4], [0.33, 0.48, 0.11, 0.007], [0.03, 0.47, 0.42, 0.08]]
    heights = fitted(heights_v, weights, noise_v, seed=1)
    assert heights.peaks.centres[:-1] == pytest.approx(heights_v, abs=0.002)
    assert heights.peaks.widths[:-1] == pytest.approx([noise_v] * 4, rel=0.1)


def test_a_tail_belongs_to_its_peak_and_an_echo_does_not():
    bins = np.arange(1000)
    peak = 100 + 1e7 * (bins == 10) + 1e4 * np.exp(-(bins - 10) / 10) * (bins > 10)
    echo = 1e5 * np.exp(-((bins - 55) ** 2) / 8)
    alone, echoed = (np.random.default_rng(1).poisson(peak + extra) for extra in (0, echo))
    assert 40 < tails(alone, 0, 20)[1] < 100  # it sinks into the noise after 70 bins
    assert 10 < tails(echoed, 0, 20)[1] < 28
    assert tails(alone, 0, 20)[0] == 0


@given(st.integers(0, 999))
def test_the_window_is_centred_on_the_peak_wherever_it_is(peak):
    counts = np.full(1000, 2)
    counts[np.arange(peak - 1, peak + 1) % 1000] += 5000
    start = find_window(counts, 20)
    assert start == (peak - 10) % 1000
    assert window_count(counts, start, 20) == 10_040
    assert missed_fraction(counts, start, 20) == 0
    assert missed_fraction(counts, peak, 20) == pytest.approx(0.5, abs=0.04)


def test_a_flat_background_has_no_peak():
    assert find_window(np.random.default_rng(1).poisson(30, 1000), 20) is None


def test_attenuation_is_split_evenly_within_each_limit():
    assert split(60, [40, 40, 40]) == [20, 20, 20]
    assert split(70, [40, 10, 40]) == [30, 10, 30]
