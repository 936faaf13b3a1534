import math

import numpy as np
import pytest

from tests.app.effects.estimates import constraint_of, finding_of, fitted_finding
from tests.app.effects.made_sweeps import TAIL_NS, Bench, made_sweep


def estimated(**faults):
    return constraint_of("windows", made_sweep(Bench(**faults)))


@pytest.mark.parametrize("dark_cps", [100, 1e5])
def test_a_tail_that_one_input_hides_is_taken_from_the_others(dark_cps):
    constraint = estimated(tail=0.01, tail_bins=(4, 40, 40), dark_cps=dark_cps)
    finding = finding_of(constraint)
    assert finding.present
    assert finding.value == pytest.approx(0.01, rel=0.02)

    hidden = 0.01 * math.exp(-2.0 / TAIL_NS)  # four bins are 2 ns
    first, *others = constraint.nuisances
    assert first.value == pytest.approx(hidden, rel=0.02)
    assert first.sigma == pytest.approx(hidden / 2, rel=0.04)
    assert first.passing[0].tolist() == [[0, 0, 0], [-1, 0, 0], [-1, 0, 0], [-1, 0, 0]]
    for whole in others:
        assert whole.value == 0
        assert whole.sigma == pytest.approx(0.05 * 0.01, rel=0.04)


def test_a_loss_that_no_tail_explains_is_found_by_the_counts():
    finding = fitted_finding("windows", Bench(lost=(1e-3, 0, 0)))
    assert finding.present
    # The allowance of 3e-5 holds it back a little.
    assert finding.value == pytest.approx(1e-3, rel=0.1)


def test_peaks_inside_their_windows_leave_only_the_least_allowance():
    constraint = estimated()
    assert constraint.measured
    assert not finding_of(constraint).present
    losses = [(each.value, each.sigma) for each in constraint.nuisances]
    assert np.array_equal(losses, [(0, 3e-5)] * 3)


def test_without_delays_the_windows_are_not_called_sound():
    constraint = estimated(timed=False)
    assert not constraint.measured
    assert [(each.value, each.sigma) for each in constraint.nuisances] == [(0, 3e-5)] * 3
