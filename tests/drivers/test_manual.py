import math

import pytest

from labctl_drivers.registry import open_instrument


def test_a_manual_laser_is_unknown_until_confirmed_and_asks_only_for_changes(context):
    laser = open_instrument("laser", "manual", {}, context)
    assert laser.emitting() is None
    for emitting in (False, False, True):
        laser.set_emitting(emitting)
    assert laser.emitting() is True
    assert context.operator.asked == [("emitting", False), ("emitting", True)]


def test_a_manual_bias_asks_for_the_current_that_must_flow(context):
    bias = open_instrument("bias", "manual", {}, context)
    assert math.isnan(bias.current_ua())
    bias.set_output_on(False)
    bias.set_current_ua(9)
    bias.set_output_on(True)
    bias.set_output_on(False)
    assert context.operator.asked == [("bias", 0), ("bias", 9), ("bias", 0)]
    assert bias.current_ua() == 9


def test_an_interrupted_request_leaves_the_state_unknown(context, mocker):
    laser, bias = (open_instrument(role, "manual", {}, context) for role in ("laser", "bias"))
    laser.set_emitting(False)
    bias.set_current_ua(0)
    mocker.patch.object(context.operator, "ask", side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        laser.set_emitting(True)
    with pytest.raises(KeyboardInterrupt):
        bias.set_current_ua(9)
    assert laser.emitting() is None
    assert math.isnan(bias.current_ua())
