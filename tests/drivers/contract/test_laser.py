import math

import pytest

from labctl_drivers.errors import LimitError
from tests.drivers.rigs import RATE_HZ

ROLES = ("laser",)


def test_it_switches_on_and_off(instrument):
    instrument.set_rate_hz(RATE_HZ)
    for emitting in (True, False, False):
        instrument.set_emitting(emitting)
        assert instrument.emitting() is emitting


def test_the_tagger_sees_the_rate_that_was_set(instrument, rig):
    assert instrument.set_rate_hz(RATE_HZ / 2) == RATE_HZ / 2
    instrument.set_emitting(True)
    assert rig.instruments["tagger"].sync_rate_hz() == pytest.approx(RATE_HZ / 2, rel=0.002)


@pytest.mark.parametrize("rate_hz", [0, -1e6, 1e12, math.nan])
def test_an_impossible_rate_changes_nothing(instrument, rate_hz):
    before = instrument.state()
    with pytest.raises(LimitError):
        instrument.set_rate_hz(rate_hz)
    assert instrument.state() == before
