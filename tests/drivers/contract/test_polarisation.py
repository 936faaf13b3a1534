import math

import pytest

from labctl_drivers.errors import LimitError

ROLES = ("polarisation",)


def test_each_paddle_goes_to_its_own_angle(instrument):
    spec = instrument.spec()
    wanted_deg = (spec.max_angle_deg, 0.0, 33.3, 71.0)[: spec.paddles]
    got_deg = instrument.set_angles_deg(wanted_deg)
    assert got_deg == pytest.approx(wanted_deg, abs=0.2)
    assert instrument.angles_deg() == got_deg


def test_one_wrong_angle_moves_no_paddle(instrument):
    spec, before = instrument.spec(), instrument.state()
    others = (10.0,) * (spec.paddles - 1)
    for wrong in [(), (-1.0,), (spec.max_angle_deg + 1,), (math.nan,), (10.0, 10.0)]:
        with pytest.raises(LimitError):
            instrument.set_angles_deg(others + wrong)
    assert instrument.state() == before
