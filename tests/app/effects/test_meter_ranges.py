"""The correction is made when μ is measured. The effect reports it, and must not repeat it."""

import pytest

from labctl.analysis.budget import UNCHECKED_RANGES, Term
from tests.app.effects.estimates import constraint_of, finding_of
from tests.app.effects.made_sweeps import Bench, made_sweep


def estimated(**bench):
    return constraint_of("meter_ranges", made_sweep(Bench(**bench)))


@pytest.mark.parametrize("timed", [True, False])
def test_the_stored_correction_is_reported_with_its_error(timed):
    constraint = estimated(corrections=[("meter_factor", 0.99)], timed=timed)
    finding = finding_of(constraint)
    assert finding.present
    assert finding.value == constraint.log_mu == pytest.approx(-0.01005, abs=1e-5)
    assert finding.sigma == constraint.common == 3e-4
    assert constraint.in_stored_mu


@pytest.mark.parametrize(("factor", "sigma"), [(1.0, 3e-4), (1.001, 1e-5), (1.01, 0.005)])
def test_a_correction_that_is_slight_or_within_its_noise_is_no_fault(factor, sigma):
    term = Term("linearity correction", sigma, "common", "its calibration")
    constraint = estimated(corrections=[("meter_factor", factor)], terms=[term])
    assert not finding_of(constraint).present
    assert (constraint.measured, constraint.common) == (True, sigma)


def test_without_the_check_the_stored_allowance_is_not_counted_twice():
    constraint = estimated(terms=[UNCHECKED_RANGES])
    assert (constraint.measured, constraint.in_stored_mu, constraint.common) == (False, True, 0.01)


def test_a_run_from_before_the_check_gets_the_allowance_now():
    constraint = estimated(terms=(), corrections=())
    assert (constraint.measured, constraint.in_stored_mu, constraint.common) == (False, False, 0.01)


def test_a_linearity_that_the_bench_file_states_has_no_row():
    assert estimated(terms=[Term("meter's linearity", 0.005, "common", "stated")]) is None
