"""Drivers against emulators that behave as the awkward parts of their sources say."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from labctl_drivers.emulators.yokogawa import Aq2212
from labctl_drivers.errors import InstrumentError, TransientError
from tests.drivers.rigs import simulated

VIRTUAL = {"speed": 0}


@pytest.mark.parametrize("model", ["aq2200_311", "aq2200_331", "aq2200_332", "aq2200_342"])
def test_an_aq2200s_slow_filter_has_arrived_when_the_move_returns(model):
    with simulated("attenuator1", model, simulation=VIRTUAL) as rig:
        attenuator = rig.instruments["attenuator1"]
        attenuator.prepare(1550)
        for setting_db in (0, 40):
            attenuator.set_attenuation_db(setting_db)
            assert not rig.world.filters[0].moving()
        assert rig.clock.now_s() > (30 + 40) / 4


@pytest.mark.parametrize(("model", "options"), [("342", {}), ("331", {"speed_db_per_s": 80})])
def test_a_fast_filter_is_not_waited_for_as_a_slow_one(model, options):
    with simulated("attenuator1", f"aq2200_{model}", simulation=VIRTUAL, **options) as rig:
        rig.emulators._devices["attenuator1"].dials["attenuator1"].speed_db_per_s = 80
        rig.instruments["attenuator1"].set_attenuation_db(0)
        assert not rig.world.filters[0].moving()
        assert rig.clock.now_s() == pytest.approx(30 / 80 + 0.5)


def test_an_aq2200_332_is_not_asked_for_the_power_control_that_it_lacks():
    with simulated("attenuator1", "aq2200_332", simulation=VIRTUAL) as rig:
        assert rig.instruments["attenuator1"].problems() == []


def test_an_aq2200_sensor_that_does_not_tell_its_mode_still_reads_and_warns(monkeypatch):
    monkeypatch.setattr(Aq2212, "sensors_tell_mode", False)
    with simulated("meter", "aq2200_211", simulation=VIRTUAL, timeout_s=0.5) as rig:
        meter = rig.instruments["meter"]
        meter.prepare(1550)
        assert abs(meter.read_power_w()) < 1e-8  # in the dark
        assert "relative mode" in meter.cautions()[0]


@pytest.mark.parametrize("mode", [1, 2])
def test_an_aq2200_sensor_is_brought_back_from_either_other_mode(mode):
    with simulated("meter", "aq2200_211", simulation=VIRTUAL) as rig:
        meter = rig.instruments["meter"]
        meter.prepare(1550)
        meter.send(f"SENS1:POW:REF:STAT {mode}")
        with pytest.raises(InstrumentError, match="not the normal one"):
            meter.read_power_w()
        meter.prepare(1550)
        assert meter.problems() == []


@pytest.mark.skipif(os.name == "nt", reason="Windows has no ptys")
@pytest.mark.parametrize("model", ["lakeshore335", "lakeshore218"])
def test_a_pty_can_be_opened_again_with_seven_bits_and_parity(model):
    with simulated("thermometer", model, simulation=VIRTUAL) as rig:
        thermometer = rig.instruments["thermometer"]
        for _ in range(3):
            thermometer.link.close()
            assert thermometer.read_temperature_k() == 0.8


def test_a_lake_shore_gets_its_pause_after_a_reconnection_and_between_threads():
    with simulated("thermometer", "lakeshore336", simulation=VIRTUAL) as rig:
        thermometer = rig.instruments["thermometer"]
        rig.emulators.inject("thermometer", "garbled")
        with pytest.raises(TransientError):
            thermometer.read_temperature_k()
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(lambda _: thermometer.read_temperature_k(), range(20))) == {0.8}
        pause_s = rig.emulators._devices["thermometer"].shortest_pause_s
        assert pause_s == pytest.approx(0.05)  # 218 manual, 6.2.5
