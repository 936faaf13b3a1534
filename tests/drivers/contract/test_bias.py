import math

import pytest

from labctl_drivers.errors import LimitError

ROLES = ("bias",)


def test_it_ramps_up_and_down(instrument, rig):
    if not rig.max_bias_ua:
        pytest.skip("the bench file has no limits.max_bias_ua")
    instrument.set_output_on(True)
    assert instrument.output_on()
    for wanted_ua in (0.8 * rig.max_bias_ua, 0.0):
        got_ua = rig.ramp(wanted_ua)
        assert got_ua == pytest.approx(wanted_ua, abs=0.1)
        assert instrument.current_ua() == got_ua
    instrument.set_output_on(False)
    assert not instrument.output_on()


@pytest.mark.parametrize("current_ua", [1e9, -1e9, math.nan])
def test_an_impossible_current_changes_nothing(instrument, current_ua):
    assert not instrument.output_on()  # so that a faulty driver could do no harm
    with pytest.raises(LimitError):
        instrument.set_current_ua(current_ua)
    assert instrument.current_ua() == 0
