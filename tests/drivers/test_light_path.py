"""What the drivers report is what happens in the simulated world behind their emulators."""

import math

import numpy as np
import pytest

from labctl_drivers.emulators import MODELS
from labctl_drivers.errors import OverRangeError
from tests.drivers.rigs import ATTENUATORS, simulated

STEADY = {"laser_drift_per_hour": 0.0}


def let_light_through(rig, total_db=0.0):
    rig.prepare()
    for name in ATTENUATORS:
        attenuator = rig.instruments[name]
        attenuator.set_attenuation_db(attenuator.spec().min_db + total_db / 3)
        if attenuator.spec().has_shutter:
            attenuator.set_shutter_open(True)
    rig.instruments["laser"].set_emitting(True)


@pytest.mark.parametrize("model", MODELS["laser"])
def test_laser_gives_pulses_or_continuous_light_and_then_none(model):
    with simulated("laser", model, ptys=False) as rig:
        laser, world = rig.instruments["laser"], rig.world
        let_light_through(rig)
        laser.set_rate_hz(2e6)
        assert world.sync_rate_hz() == 2e6
        laser.set_continuous(True)
        assert (world.emitting, world.continuous, laser.emitting()) == (True, True, True)
        laser.set_emitting(False)
        assert (world.emitting, laser.emitting()) == (False, False)
        laser.set_continuous(False)
        laser.set_emitting(True)
        assert world.sync_rate_hz() == 2e6


@pytest.mark.parametrize("model", MODELS["attenuator"])
def test_attenuator_has_settled_on_return_and_its_shutter_blocks(model):
    with simulated("attenuator1", model, simulation={"speed": 20}) as rig:
        attenuator, world = rig.instruments["attenuator1"], rig.world
        let_light_through(rig)
        full_w = world.detector_power_w()
        attenuator.set_attenuation_db(attenuator.spec().min_db + 30)
        assert not world.filters[0].moving()
        assert 10 * math.log10(full_w / world.detector_power_w()) == pytest.approx(30, abs=1)
        if attenuator.spec().has_shutter:
            attenuator.set_shutter_open(False)
            assert world.detector_power_w() < 1e-7 * full_w


@pytest.mark.parametrize("model", MODELS["meter"])
def test_meter_agrees_with_the_twin_and_raises_when_over_range(model):
    with simulated("meter", "twin", simulation=STEADY) as rig:
        let_light_through(rig)
        expected_w = rig.instruments["meter"].read_power_w()
    with simulated("meter", model, simulation=STEADY) as rig:
        meter = rig.instruments["meter"]
        meter.zero()
        let_light_through(rig)
        rig.clock.sleep(0.1)
        meter.set_range_w(expected_w / 20)
        with pytest.raises(OverRangeError):
            meter.read_power_w()
        meter.set_range_w(expected_w)
        assert meter.read_power_w() == pytest.approx(expected_w, rel=0.01)


@pytest.mark.parametrize(
    ("model", "options"),
    [("sim928", {}), ("gs200", {}), ("gs200", {"resistance_ohm": 100e3, "range_v": 1})],
)
def test_bias_flows_only_with_the_output_on(model, options):
    with simulated("bias", model, **options) as rig:
        rig.prepare()
        rig.instruments["bias"].set_current_ua(9.2)
        assert rig.world.bias_ua == 0
        rig.instruments["bias"].set_output_on(True)
        assert rig.world.bias_ua == pytest.approx(9.2)


def expose(rig):
    """Faint light on the biased detector, with every threshold below one pixel's pulse."""
    let_light_through(rig, total_db=66)
    rig.instruments["bias"].set_output_on(True)
    rig.instruments["bias"].set_current_ua(10)
    for number in range(1, 5):
        rig.instruments["tagger"].set_threshold_v(number, 0.04)
    return rig.instruments["tagger"]


@pytest.fixture(scope="module")
def twin_rate_hz():
    with simulated("tagger", "twin", simulation=STEADY) as rig:
        rate_hz = expose(rig).count(1.0)[0]
    assert rate_hz > 1e5
    return rate_hz


@pytest.mark.parametrize("model", sorted({*MODELS["tagger"]} - {"swabian_20"}))  # too slow a link
def test_tagger_counts_each_click_once_in_every_mode(model, twin_rate_hz):
    clicks = pytest.approx(twin_rate_hz * 0.5, rel=0.02)
    with simulated("tagger", model, simulation={**STEADY, "speed": 30}) as rig:
        tagger, world = expose(rig), rig.world

        world.cabling = "fine" if tagger.spec().fine_cabling else "normal"
        fine = tagger.fine_histogram(0.5, 100_000)
        world.cabling = "normal"
        assert fine.bin_ps <= 13
        assert fine.counts.sum() == clicks
        assert fine.starts == pytest.approx(5e6, abs=1)
        assert 35 < (fine.counts > fine.counts.max() / 2).sum() * fine.bin_ps < 75

        assert list(tagger.count(0.5)) == [clicks] * 4
        for _ in range(2):  # the second must not add to the first
            found = tagger.histogram(0.5, 300, 100_000)
            assert list(found.counts.sum(axis=1)) == [clicks] * 4
            assert found.starts == pytest.approx(5e6, abs=1)
        peaks_ps = (found.counts.argmax(axis=1) + 0.5) * 300
        assert peaks_ps == pytest.approx(world.simulation.delays_ps, abs=400)

        world.continuous = True
        rate_hz = tagger.count(0.5)[0] / 0.5
        gaps = tagger.intervals(0.5, 1000, 300)
        assert gaps.starts == pytest.approx(rate_hz * 0.5, rel=0.02)
        within = 1 - np.exp(-rate_hz * 300e-9)
        assert gaps.counts.sum() / gaps.starts == pytest.approx(within, rel=0.1)


@pytest.mark.parametrize("delay_ps", [200.0, 50_000.0, 99_900.0])
def test_id1000_finds_a_peak_anywhere_in_a_period_longer_than_its_bins(delay_ps, twin_rate_hz):
    with simulated("tagger", "id1000", simulation={**STEADY, "delays_ps": (delay_ps,)}) as rig:
        tagger = expose(rig)
        rig.world.cabling = "fine"
        fine = tagger.fine_histogram(0.5, 100_000)
    assert (fine.bin_ps, fine.counts.shape) == (1, (1, 16384))
    assert fine.counts.argmax() == pytest.approx(8192, abs=300)
    assert fine.counts.sum() == pytest.approx(twin_rate_hz * 0.5, rel=0.02)


def test_swabian_finds_a_late_peak_of_a_laser_at_1_khz():
    with simulated("tagger", "swabian", simulation={**STEADY, "delays_ps": (1.5e6,)}) as rig:
        tagger = expose(rig)
        rig.world.set_rate_hz(1e3)
        rig.instruments[ATTENUATORS[0]].set_attenuation_db(0.0)  # so that every pulse clicks
        fine = tagger.fine_histogram(0.2, 10**9)
    assert (fine.bin_ps, fine.counts.shape) == (1, (1, 1_000_000))
    assert fine.counts.sum() == pytest.approx(200, abs=10)
