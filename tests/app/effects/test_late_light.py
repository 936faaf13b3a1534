import math

import pytest

from tests.app.effects.estimates import DRAWS, assert_honest, constraint_of, finding_of
from tests.app.effects.made_sweeps import AFTERPULSE_NS, SATELLITE_NS, Bench, made_sweep

LOST = -math.log(0.97)


def estimated(seed=0, **faults):
    return constraint_of("late_light", made_sweep(Bench(**faults), seed))


def test_a_satellite_pulse_is_found_and_taken_out_of_mu():
    constraint = estimated(satellite=0.03)
    finding = finding_of(constraint)
    assert finding.present
    assert constraint.log_mu == pytest.approx(-LOST, rel=0.005)
    # Nine acquisitions, each trusted to 2 %.
    assert 0.02 / 4 < constraint.common / LOST < 0.02
    assert finding.sizes["light_delay_ns"] == pytest.approx(SATELLITE_NS, abs=0.5)


def test_the_error_of_a_faint_satellite_is_its_counting_noise():
    found = [finding_of(estimated(seed, satellite=0.003, pulses=10**4)) for seed in range(DRAWS)]
    assert_honest(found, -math.log(0.997))


def test_a_satellite_is_found_where_nearly_every_pulse_clicks():
    constraint = estimated(satellite=0.03, mus=(4, 5), checks=())
    assert constraint.log_mu == pytest.approx(-LOST, rel=0.02)
    # Two such points hardly show how it grows, but they do better than a toss of a coin.
    assert 0.02 < constraint.common / LOST < 0.5


def test_afterpulses_are_named_and_cost_no_light():
    constraint = estimated(afterpulses=0.02)
    sizes = finding_of(constraint).sizes
    assert sizes.get("afterpulses") == pytest.approx(0.02, rel=0.02)
    assert sizes["afterpulses_delay_ns"] == pytest.approx(AFTERPULSE_NS, abs=0.5)
    assert abs(constraint.log_mu) <= constraint.common < 1e-4


def test_light_and_afterpulses_together_are_told_apart():
    constraint = estimated(satellite=0.03, afterpulses=0.02)
    assert abs(constraint.log_mu + LOST) < 2 * constraint.common < 0.04 * LOST
    assert finding_of(constraint).sizes["afterpulses"] == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize(("cause", "lost"), [("satellite", LOST), ("afterpulses", 0.0)])
def test_one_faint_point_cannot_tell_them_apart_and_the_error_says_so(cause, lost):
    constraint = estimated(mus=(0.1,), checks=(), **{cause: 0.03})
    assert abs(constraint.log_mu + lost) < constraint.common
    assert 0.1 * LOST < constraint.common < 0.55 * LOST


def test_the_noise_of_a_flat_background_shows_no_peak():
    for seed in range(5):
        constraint = estimated(seed, dark_cps=1e4)
        assert not finding_of(constraint).present
        assert (constraint.measured, constraint.log_mu, constraint.common) == (True, 0, 0)


def test_without_delays_an_allowance_stands_for_it():
    constraint = estimated(satellite=0.03, timed=False)
    assert (constraint.measured, constraint.log_mu, constraint.common) == (False, 0, 0.002)
