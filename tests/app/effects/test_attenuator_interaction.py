"""The correction is made when μ is measured. The effect reports it, and must not repeat it."""

import math

import pytest

from labctl.analysis.budget import UNCHECKED_INTERACTION
from tests.app.effects.estimates import constraint_of, finding_of
from tests.app.effects.made_sweeps import Bench, made_sweep


def estimated(**bench):
    return constraint_of("attenuator_interaction", made_sweep(Bench(**bench)))


@pytest.mark.parametrize("timed", [True, False])
def test_a_further_loss_is_reported_as_less_light(timed):
    constraint = estimated(corrections=[("interaction_db", 0.06)], timed=timed)
    finding = finding_of(constraint)
    assert finding.present
    assert finding.value == constraint.log_mu == pytest.approx(math.log(10**-0.006))
    assert finding.sigma == constraint.common == 3e-4
    assert constraint.in_stored_mu


def test_losses_that_add_are_no_fault():
    constraint = estimated()
    assert not finding_of(constraint).present
    assert (constraint.measured, constraint.log_mu, constraint.common) == (True, 0, 3e-4)


def test_without_the_check_the_stored_allowance_is_not_counted_twice():
    constraint = estimated(terms=[UNCHECKED_INTERACTION])
    assert (constraint.measured, constraint.in_stored_mu) == (False, True)
    assert constraint.common == 0.007


def test_a_run_from_before_the_check_gets_the_allowance_now():
    constraint = estimated(terms=(), corrections=())
    assert (constraint.measured, constraint.in_stored_mu) == (False, False)
    assert constraint.common == 0.007


def test_a_bench_with_one_attenuator_has_no_row():
    assert estimated(terms=()) is None
