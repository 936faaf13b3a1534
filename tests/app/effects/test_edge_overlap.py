from dataclasses import replace

import numpy as np
import pytest

from tests.app.effects.estimates import constraint_of, finding_of
from tests.app.effects.made_sweeps import WINDOW_S, Bench, made_sweep, sorted_by_edge


def edge_sweep(misread_sigma, **bench):
    return sorted_by_edge(made_sweep(Bench(**bench)), 0.0, misread_sigma)


def test_the_error_of_the_sorting_is_carried_over():
    sweep = edge_sweep(0.01)
    constraint = constraint_of("edge_overlap", sweep)
    assert len(constraint.nuisances) == 2
    overlap = constraint.nuisances[0]
    assert overlap.value == 0
    for row, sample in enumerate(sweep.sorting.samples):
        moved = overlap.sigma * np.array(sample.clicks) @ overlap.passing[row]
        assert np.abs(moved) == pytest.approx([0, 0.01 * sample.clicks[2], 0], abs=1e-3)
    assert not overlap.passing[len(sweep.points) :].any()  # the checks are not sorted
    assert finding_of(constraint).sizes["most_misread"] == pytest.approx(0.07)


def test_a_background_click_does_not_raise_the_class_of_a_pulse():
    constraint = constraint_of("edge_overlap", edge_sweep(0.0, dark_cps=1e5))
    assert len(constraint.nuisances) == 1
    (background,) = constraint.nuisances
    lowered = np.zeros((5, 3))
    lowered[2, 1] = lowered[3, 2] = -1e5 * WINDOW_S
    assert background.value * background.passing[0] == pytest.approx(lowered, rel=0.01)
    assert background.sigma == pytest.approx(0.3 * background.value)


def test_an_overlap_that_counting_hides_is_no_fault_and_adds_no_nuisance():
    constraint = constraint_of("edge_overlap", edge_sweep(1e-6))
    assert not finding_of(constraint).present
    assert [each.value for each in constraint.nuisances] == [1]  # that of the background


def test_clicks_that_were_sorted_by_something_other_than_a_delay():
    sweep = edge_sweep(0.01)
    untimed = replace(sweep, points=tuple(replace(point, delays=None) for point in sweep.points))
    assert [each.value for each in constraint_of("edge_overlap", untimed).nuisances] == [0]


def test_a_readout_that_sorts_nothing_has_no_row():
    assert constraint_of("edge_overlap", made_sweep(Bench())) is None
