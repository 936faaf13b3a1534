import pytest

from tests.app.effects.estimates import DRAWS, assert_honest, constraint_of, fitted_finding
from tests.app.effects.made_sweeps import Bench, made_sweep

# From the middle of the first point to that of its repeat: points take 20 s, the repeat 3 s, and
# each change of the light 1 s.
SWEEP_S = 10 + 4 * 20 + 1.5 + 5


def repeated(**faults):
    return Bench(checks=("again",), **faults)


def test_a_steady_drift_is_fitted_with_an_honest_error():
    bench = repeated(drift_per_s=-3e-4)
    found = [fitted_finding("drift", bench, seed) for seed in range(DRAWS)]
    assert all(finding.present and not finding.warning for finding in found)
    assert_honest(found, -3e-4 * SWEEP_S)


@pytest.mark.parametrize("bench", [repeated(), repeated(timed=False), repeated(resume_step=0.03)])
def test_no_drift_is_found_where_there_is_none(bench):
    finding = fitted_finding("drift", bench)
    assert not finding.present
    assert abs(finding.value) < 3 * finding.sigma < 0.015


@pytest.mark.parametrize("mus", [(0.1, 0.2, 0.5, 1, 2), (5, 2, 1, 0.5, 0.1)])
def test_a_large_drift_warns_even_if_the_first_point_is_bright(mus):
    finding = fitted_finding("drift", repeated(drift_per_s=-2e-3, mus=mus))
    assert finding.warning
    assert finding.value == pytest.approx(-2e-3 * SWEEP_S, rel=0.05)


def test_without_the_repeat_an_allowance_stands_for_it():
    constraint = constraint_of("drift", made_sweep(Bench(checks=())))
    assert not constraint.measured
    (line,) = constraint.nuisances
    assert line.value == 0
    assert line.sigma * (line.log_mu[-1] - line.log_mu[0]) == pytest.approx(0.005)
