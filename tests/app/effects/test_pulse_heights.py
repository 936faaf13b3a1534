from dataclasses import replace

import numpy as np
import pytest

from tests.app.effects.estimates import constraint_of, finding_of
from tests.app.effects.made_sweeps import Bench, made_heights, made_sweep, passing

PERFECT = np.tril(np.ones((4, 3)), -1)


def readout(constraint, sample=0):
    """[clicks, level]: the chance that a pulse is counted, and its error."""
    nuisances = constraint.nuisances
    change = sum(each.value * each.passing[sample] for each in nuisances)
    variance = sum((each.sigma * each.passing[sample]) ** 2 for each in nuisances)
    return PERFECT + change, np.sqrt(variance)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("fault", [{"width_v": 0.02}, {"low": 0.02}])
def test_the_misread_pulses_follow_from_the_spectrum(fault, timed):
    bench = Bench(timed=timed, **fault)
    constraint = constraint_of("pulse_heights", made_sweep(bench))
    assert finding_of(constraint).present
    chances, sigma = readout(constraint)
    assert chances == pytest.approx(passing(bench), abs=1e-6)
    # The peaks' shape is trusted to 10 %.
    assert sigma == pytest.approx(0.1 * np.abs(passing(bench) - PERFECT), rel=0.01, abs=1e-6)


def test_the_error_of_the_peaks_places_is_carried_over():
    bench = Bench(width_v=0.02)
    sweep = replace(made_sweep(bench), heights=made_heights(bench, centre_sigma_v=0.002))
    _, sigma = readout(constraint_of("pulse_heights", sweep))
    by_place = (passing(bench, 2e-5) - passing(bench, -2e-5)) / 2 * 100
    by_shape = 0.1 * (passing(bench) - PERFECT)
    assert sigma == pytest.approx(np.hypot(by_place, by_shape), rel=0.03, abs=1e-6)


def test_a_baseline_that_sinks_in_bright_light_loses_pulses():
    bench = Bench(width_v=0.02, mus=(0.1, 2.0), checks=())
    sweep = made_sweep(bench)
    sweep.heights.parameters[-2] = 0.1  # of the mean height for each pulse
    constraint = constraint_of("pulse_heights", sweep)
    for sample, mu in enumerate(bench.mus):
        mean_v = 0.1 * -np.expm1(-mu * np.array(bench.efficiencies)).sum()
        expected = passing(bench, -0.1 * mean_v)
        assert readout(constraint, sample)[0] == pytest.approx(expected, abs=5e-4)


def test_the_finding_has_the_low_pulses_and_the_peaks_distance():
    finding = finding_of(constraint_of("pulse_heights", made_sweep(Bench(low=0.02))))
    assert (finding.value, finding.sigma) == pytest.approx((0.02, 1e-6))
    assert finding.sizes["sigmas_apart"] == pytest.approx(0.1 / 0.005)


def test_peaks_far_apart_are_no_fault():
    constraint = constraint_of("pulse_heights", made_sweep(Bench()))
    assert constraint.measured
    assert not finding_of(constraint).present
    chances, sigma = readout(constraint)
    assert chances == pytest.approx(PERFECT, abs=1e-12)
    assert sigma.max() < 1e-6


def test_without_a_scan_an_allowance_stands_for_each_neighbouring_class():
    constraint = constraint_of("pulse_heights", made_sweep(Bench(scanned=False)))
    assert not constraint.measured
    chances, sigma = readout(constraint)
    assert chances == pytest.approx(PERFECT)
    expected = [[0, 0, 0], [1e-3, 2e-4, 0], [0, 1e-3, 2e-4], [0, 0, 1e-3]]
    assert sigma == pytest.approx(np.array(expected))
