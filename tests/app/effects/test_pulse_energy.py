import pytest

from tests.app.effects.estimates import DRAWS, assert_honest, constraint_of, fitted_finding
from tests.app.effects.made_sweeps import Bench, made_sweep


def test_the_variance_is_fitted_with_an_honest_error():
    bench = Bench(energy_rms=0.1, checks=("bright",))
    found = [fitted_finding("pulse_energy", bench, seed) for seed in range(DRAWS)]
    assert all(finding.present for finding in found)
    assert_honest(found, 0.1**2)


def test_a_laser_far_noisier_than_the_allowance_is_still_measured():
    finding = fitted_finding("pulse_energy", Bench(energy_rms=0.2))
    assert finding.value == pytest.approx(0.2**2, rel=0.08)


@pytest.mark.parametrize("timed", [True, False])
def test_a_quiet_laser_is_not_accused(timed):
    finding = fitted_finding("pulse_energy", Bench(timed=timed))
    assert not finding.present
    assert abs(finding.value) < 3 * finding.sigma < 0.003


@pytest.mark.parametrize(("mus", "measured"), [((0.1, 2), False), ((0.1, 8), True)])
def test_only_bright_light_measures_it(mus, measured):
    constraint = constraint_of("pulse_energy", made_sweep(Bench(mus=mus, checks=())))
    assert constraint.measured == measured
    assert [each.sigma for each in constraint.nuisances if each.variance] == [0.01]
