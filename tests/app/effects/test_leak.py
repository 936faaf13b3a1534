import math

import pytest

from tests.app.effects.estimates import DRAWS, assert_honest, constraint_of, finding_of
from tests.app.effects.made_sweeps import FULL_MU, Bench, made_sweep

TOTAL = Bench().total


def estimated(seed=0, **faults):
    return constraint_of("leak", made_sweep(Bench(**faults), seed))


def test_a_leak_is_counted_at_the_darkest_setting():
    constraint = estimated(leak_mu=0.003, dark_cps=1e5)
    finding = finding_of(constraint)
    assert finding.present
    assert finding.value == pytest.approx(0.003, rel=0.04)
    assert finding.sigma == pytest.approx(0.1 * 0.003, rel=0.05)
    (leak,) = constraint.nuisances
    assert leak.value * leak.leaked == pytest.approx(0.003 * TOTAL, rel=0.04)


def test_a_leak_that_swamps_the_sweep_is_still_counted_right():
    constraint = estimated(leak_mu=0.01, mus=(1e-4,), checks=("leak",))
    assert [each.value for each in constraint.nuisances] == pytest.approx([0.01 * TOTAL], rel=0.02)


def test_what_the_darkest_setting_itself_passes_is_no_leak():
    finding = finding_of(estimated(darkest_mu=0.001))
    assert not finding.present
    assert abs(finding.value) < 5e-5
    assert finding.sigma == pytest.approx(0.001 / 2, rel=0.05)


def test_with_no_leak_the_error_is_the_noise_of_the_dark_counts():
    found = [finding_of(estimated(seed, dark_cps=1e4, checks=("leak",))) for seed in range(DRAWS)]
    assert not any(finding.present for finding in found)
    assert_honest(found, 0.0)


@pytest.mark.parametrize("why", [{"checks": ()}, {"timed": False}, {"darkest_mu": 0.01}])
def test_if_it_cannot_be_counted_an_allowance_stands_for_it(why):
    constraint = estimated(**why)
    assert not constraint.measured
    (leak,) = constraint.nuisances
    assert leak.value == 0
    assert 10 * math.log10(leak.sigma / TOTAL / FULL_MU) == pytest.approx(-95.2, abs=0.1)


def test_the_allowance_stays_well_below_the_faintest_point():
    sigmas = [each.sigma for each in estimated(mus=(0.001, 1.0), checks=()).nuisances]
    assert sigmas == pytest.approx([0.05 * 0.001 * TOTAL], rel=0.02)
