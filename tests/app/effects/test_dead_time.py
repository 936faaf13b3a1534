import math

import pytest

from tests.app.effects.estimates import DRAWS, assert_honest, constraint_of, fitted_finding
from tests.app.effects.made_sweeps import Bench, made_sweep


def busy(**faults):
    return Bench(**{"dark_cps": 1e5, "checks": ("bright",)} | faults)


@pytest.mark.parametrize("dead_ns", [5, 20, 40])
def test_the_dip_after_the_peak_gives_a_first_figure(dead_ns):
    constraint = constraint_of("dead_time", made_sweep(busy(dead_ns=dead_ns)))
    assert constraint.measured
    assert constraint.nuisances
    dead = constraint.nuisances[0]
    assert abs(dead.value - dead_ns) < dead.sigma < dead_ns
    # For each ns, input 1 loses 1e5 a second × 1e-9 s of its tags. The others see no background.
    assert dead.passing[0, -1] == pytest.approx([-1e-4, 0, 0], rel=0.02)


def test_the_counts_fix_the_dead_time_with_an_honest_error():
    found = [fitted_finding("dead_time", busy(dead_ns=20), seed) for seed in range(DRAWS)]
    assert all(finding.present for finding in found)
    assert_honest(found, 20)


def test_without_bright_light_the_error_is_wide_enough():
    finding = fitted_finding("dead_time", busy(dead_ns=20, checks=()))
    assert abs(finding.value - 20) < 2.5 * finding.sigma < 20


def test_a_tagger_that_is_never_dead_is_not_accused():
    assert not fitted_finding("dead_time", busy()).present


def test_with_little_background_the_allowance_is_not_shown_as_a_finding():
    finding = fitted_finding("dead_time", Bench(dead_ns=20))
    assert not finding.present
    assert math.isnan(finding.value)


def test_without_delays_it_is_not_measured():
    constraint = constraint_of("dead_time", made_sweep(busy(timed=False)))
    assert (constraint.measured, constraint.nuisances) == (False, ())
