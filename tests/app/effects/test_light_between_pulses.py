import math

import pytest

from tests.app.effects.estimates import DRAWS, constraint_of, finding_of
from tests.app.effects.made_sweeps import PERIOD_S, WINDOW_S, Bench, made_sweep

# With 3 % of the power between the pulses, the window holds the rest and its own part of that.
LOST = -math.log(0.97 + 0.03 * WINDOW_S / PERIOD_S)


def estimated(seed=0, **faults):
    return constraint_of("light_between_pulses", made_sweep(Bench(**faults), seed))


@pytest.mark.parametrize("sweep", [{}, {"mus": (4, 5), "checks": ()}, {"dark_cps": 1e4}])
def test_steady_light_is_taken_out_of_mu(sweep):
    constraint = estimated(steady=0.03, **sweep)
    assert finding_of(constraint).present
    assert constraint.log_mu == pytest.approx(-LOST, rel=0.005)
    # Such light may be detected 12 % more or less well.
    assert constraint.common == pytest.approx(0.12 * 0.03, rel=0.1)


def test_one_mu_cannot_show_that_it_is_light_so_the_error_is_wider():
    constraint = estimated(steady=0.03, mus=(1.0,), checks=())
    assert finding_of(constraint).present
    assert abs(constraint.log_mu + LOST) < constraint.common < LOST / 2
    assert constraint.common > 1.5 * 0.12 * 0.03


@pytest.mark.parametrize("others", [{}, {"afterpulses": 0.02}, {"satellite": 0.03}])
def test_a_laser_that_is_dark_between_its_pulses_needs_no_correction(others):
    constraint = estimated(**others)
    assert not finding_of(constraint).present
    assert constraint.measured
    assert abs(constraint.log_mu) < 1e-5
    assert 0 < constraint.common < 1e-5


def test_noise_in_the_dark_counts_is_not_taken_for_light():
    found = [finding_of(estimated(seed, dark_cps=1e5, pulses=10**4)) for seed in range(DRAWS)]
    assert not any(finding.present for finding in found)
    # No estimate is below zero, so the rms pull is due to be √½.
    assert 0.3 < math.sqrt(sum((each.value / each.sigma) ** 2 for each in found) / DRAWS) < 1.1


def test_without_delays_an_allowance_stands_for_it():
    constraint = estimated(steady=0.03, timed=False)
    assert (constraint.measured, constraint.log_mu, constraint.common) == (False, 0, 0.01)
