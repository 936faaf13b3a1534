"""The spectra of detectors with many pixels, from staircases whose peaks are known."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binom

from labctl.analysis.heights import Staircase
from labctl.readouts.thresholds.staircase_fit import Valley
from labctl.readouts.thresholds.staircases import spectrum_of
from labctl.readouts.thresholds.stored_scan import heights_of, spectrum_warnings
from labctl.runs.record import Record

PIXELS, PULSES, NOISE_V = 28, 200_000, 0.004
CLICKS = np.arange(1, PIXELS + 1)
HEIGHTS_V = 0.07 * CLICKS / (1 + 0.01 * (CLICKS - 1))


def scanned(noise_v=NOISE_V, sinking=0.0):
    """The baseline also sinks by 5 % of light between the pulses, which no staircase shows."""
    levels_v, random, stairs = np.arange(0.03, 1.7, 0.006), np.random.default_rng(1), []
    for mu in (1, 3, 9, 27, 45):
        weights = binom.pmf(CLICKS, PIXELS, -np.expm1(-0.032 * mu))
        sunk_v = sinking * (weights @ HEIGHTS_V + 0.05 * mu * HEIGHTS_V[0] * (mu > 3))
        chance = ndtr((HEIGHTS_V - sunk_v - levels_v[:, None]) / noise_v) @ weights
        counts = random.binomial(PULSES, np.minimum(chance, 1))
        stairs.append(Staircase(mu, levels_v, counts[None] / PULSES, PULSES))
    return stairs


def fitted(stairs):
    spectrum = spectrum_of(stairs[:1], PIXELS + 1, None)
    while spectrum.lights < len(stairs) and not spectrum.top_left_out:
        spectrum = spectrum_of(stairs[: spectrum.lights + 1], PIXELS + 1, spectrum)
    return spectrum


def assert_true_peaks(heights, at_least):
    assert heights.seen >= at_least
    assert heights.steps_v[1:at_least] == pytest.approx(np.diff(HEIGHTS_V[:at_least]), abs=0.002)
    assert heights.peaks.widths[:at_least] == pytest.approx([NOISE_V] * at_least, rel=0.15)


@pytest.mark.parametrize("sinking", [0.0, 0.2])
def test_no_peak_of_a_large_detector_is_lost(sinking):
    assert_true_peaks(fitted(scanned(sinking=sinking)).heights, 26)


def test_a_top_that_is_not_believable_leaves_the_peaks_below_alone():
    spectrum = fitted(scanned(np.where(CLICKS > 18, 0.02, NOISE_V)))
    assert spectrum.top_left_out
    assert spectrum.heights.seen <= 18
    assert_true_peaks(spectrum.heights, 13)
    assert abs(spectrum.heights.sinking_v(0.5)) < 0.001


def stored(stairs, heights, thresholds):
    cells = {
        "level_v": np.concatenate([stair.level_v for stair in stairs]),
        "light_mu": np.concatenate([np.full(len(stair.level_v), stair.mu) for stair in stairs]),
        "counts": PULSES * np.hstack([stair.chance for stair in stairs]),
    }
    cells["pulses"] = np.full(len(cells["level_v"]), PULSES)
    cells |= {f"valley_{name}": np.zeros(0) for name in Valley.__dataclass_fields__}
    fit = {"fitted_parameters": heights.parameters, "fitted_root": heights.root}
    return Record("thresholds/scan", cells | fit | {"chosen_v": np.zeros(thresholds)})


def test_a_stored_spectrum_that_lost_a_peak_is_fitted_again_or_not_used():
    stairs = scanned()[:3]
    right = fitted(stairs).heights
    assert not spectrum_warnings(stored(stairs, right, 12))

    lost = right.with_peaks([k for k in range(right.seen + 1) if k != 9])
    mended, hopeless = stored(stairs, lost, 12), stored(stairs, lost, 20)
    assert_true_peaks(heights_of(mended), 12)
    assert heights_of(hopeless) is None
    for scan in (mended, hopeless):
        assert [warning.code for warning in spectrum_warnings(scan)] == ["spectrum_not_believable"]
