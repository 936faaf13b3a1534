import numpy as np
import pytest

from tests.app.effects.estimates import DRAWS, constraint_of, finding_of
from tests.app.effects.made_sweeps import Bench, made_sweep


def estimated(seed=0, **faults):
    return constraint_of("polarisation_loss", made_sweep(Bench(**faults), seed))


@pytest.mark.parametrize("per_db", [(1e-3, 0, 0), (5e-4, 3e-4, 7e-4)])
def test_a_loss_that_the_meter_misses_raises_an_alarm_whose_error_covers_it(per_db):
    constraint = estimated(unmetered_per_db=per_db)
    assert finding_of(constraint).warning
    assert constraint.log_mu == 0
    hidden = sum(per_db) * 70 / 3  # at μ = 1, three attenuators share 70 dB
    assert hidden / 2 < constraint.common < 3.5 * hidden


def test_on_a_sound_bench_the_spread_is_the_stated_noise():
    constraints = [estimated(seed, checks=("split", "leak", "again")) for seed in range(DRAWS)]
    found = [finding_of(constraint) for constraint in constraints]
    # 1.4 % of the alarms are false, so three in 24 would come once in 200 times.
    assert sum(finding.present for finding in found) <= 2
    assert np.median([constraint.common for constraint in constraints]) == 0.002
    # A line in time takes two of the nine acquisitions' degrees of freedom.
    ratio = np.sqrt(np.mean([(finding.value / finding.sigma) ** 2 for finding in found]))
    assert ratio == pytest.approx((7 / 9) ** 0.5, rel=0.17)


@pytest.mark.parametrize(
    "other", [{"drift_per_s": -3e-4}, {"resume_step": 0.03}, {"leak_mu": 1e-3}]
)
def test_another_fault_raises_no_alarm(other):
    constraint = estimated(**other)
    assert not finding_of(constraint).present
    assert (constraint.measured, constraint.common) == (True, 0.002)


# With no delays the leak is not counted, and one as large as its allowance would spoil the test.
@pytest.mark.parametrize("why", [{"checks": ("leak", "again")}, {"mus": (4, 5)}, {"timed": False}])
def test_with_nothing_to_compare_an_allowance_stands_for_it(why):
    constraint = estimated(**why)
    assert (constraint.measured, constraint.common) == (False, 0.005)
