import math

import pytest

from labctl_drivers.errors import InstrumentError, LimitError

ROLES = ("attenuator",)


def test_it_reaches_both_ends_and_a_point_between(instrument):
    spec = instrument.spec()
    for wanted_db in (spec.min_db, 12.3456, spec.max_db):
        got_db = instrument.set_attenuation_db(wanted_db)
        assert got_db == pytest.approx(wanted_db, abs=3 * spec.step_db)
        assert instrument.attenuation_db() == got_db
        assert instrument.shutter_open() is not spec.has_shutter


def test_a_setting_out_of_range_changes_nothing(instrument):
    spec, before = instrument.spec(), instrument.state()
    for wrong_db in (spec.min_db - 0.01, spec.max_db + 0.01, math.nan):
        with pytest.raises(LimitError):
            instrument.set_attenuation_db(wrong_db)
    assert instrument.state() == before


def test_the_shutter_moves_or_is_said_to_be_absent(instrument):
    if not instrument.spec().has_shutter:
        with pytest.raises(InstrumentError, match="no shutter"):
            instrument.set_shutter_open(False)
        return
    before_db = instrument.attenuation_db()
    for shutter_open in (True, False, False):
        instrument.set_shutter_open(shutter_open)
        assert instrument.shutter_open() is shutter_open
    assert instrument.attenuation_db() == before_db
