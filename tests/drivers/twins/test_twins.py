import math

import numpy as np
import pytest
from scipy import stats

from labctl_drivers.errors import OverRangeError
from labctl_drivers.twins.instruments import open_twin
from labctl_drivers.twins.nanowire import Nanowire
from labctl_drivers.twins.simulation import Simulation
from labctl_drivers.twins.world import World

EFFICIENCIES = (0.05, 0.15, 0.25, 0.35)


def photon_by_photon(photons, crosstalk, random):
    """Pixels fired in each pulse, from the fate of every single photon."""
    fired = np.zeros((len(photons), 5), dtype=bool)
    pulse_of_photon = np.repeat(np.arange(len(photons)), photons)
    fate = random.choice(5, size=len(pulse_of_photon), p=[*EFFICIENCIES, 0.2])
    fired[pulse_of_photon, fate] = True
    fired = fired[:, :4]
    pushes = (random.random((len(photons), 4, 4)) < crosstalk) & fired[:, :, None]
    return (fired | pushes.any(axis=1)).sum(axis=1)


def same_distribution(first, second):
    table = np.array([first, second])
    return stats.chi2_contingency(table[:, table.sum(axis=0) > 0]).pvalue > 1e-3


@pytest.mark.parametrize("crosstalk", [0, 0.05])
@pytest.mark.parametrize("light", ["coherent", "thermal", "heralded"])
def test_aggregate_draws_match_a_photon_by_photon_simulation(light, crosstalk):
    random, pulses = np.random.default_rng(5), 200_000
    mean, photons = {
        "coherent": (2.0, random.poisson(2.0, pulses)),
        "thermal": (2.0, random.geometric(1 / 3, pulses) - 1),
        "heralded": (0.8, random.choice(3, pulses, p=[0.264, 0.672, 0.064])),  # g2 = 0.2
    }[light]
    truth = Simulation(pixel_efficiencies=EFFICIENCIES, crosstalk=crosstalk, source_g2=0.2)
    drawn = Nanowire(truth, random).draw_fired(pulses, mean, light)
    plain = np.bincount(photon_by_photon(photons, crosstalk, random), minlength=5)
    assert same_distribution(drawn, plain)
    assert not same_distribution(
        Nanowire(truth, random).draw_fired(pulses, mean * 0.95, light), plain
    )


def test_threshold_crossings_match_pulse_by_pulse_heights():
    random, heights_v = np.random.default_rng(6), (0.1, 0.18, 0.25, 0.3)
    truth = Simulation(pulse_heights_v=heights_v, pulse_noise_v=0.02)
    fired, levels_v = np.array([9, 40_000, 30_000, 20_000, 10_000]), np.array([0.2, 0.09, 0.29])
    drawn = Nanowire(truth, random).draw_crossings(fired, 10.0, levels_v).sum(axis=1)
    pulses_v = random.normal(np.repeat(heights_v, fired[1:]), 0.02)
    plain = (pulses_v[:, None] > levels_v).sum(axis=0)
    assert np.all(np.abs(drawn - plain) < 4 * np.sqrt(plain))


class Table:
    """Every twin on one world, with the light on at about μ = 1."""

    def __init__(self, **truth):
        self.world = World(Simulation(**truth))
        self.attenuators = [open_twin(f"attenuator{n}", self.world) for n in (1, 2, 3)]
        self.meter, self.tagger, self.bias, laser = (
            open_twin(name, self.world) for name in ("meter", "tagger", "bias", "laser")
        )
        laser.set_emitting(True)
        self.dial(19.7, 19.7, 19.7)
        self.bias.set_output_on(True)
        self.bias.set_current_ua(10)
        for number, level_v in enumerate((0.055, 0.14, 0.23, 0.3), 1):
            self.tagger.set_threshold_v(number, level_v)

    def dial(self, *dials_db):
        for attenuator, dial_db in zip(self.attenuators, dials_db, strict=True):
            attenuator.set_attenuation_db(dial_db)
            attenuator.set_shutter_open(True)


def test_each_input_has_its_own_delay_and_one_peak_wraps():
    counts = Table().tagger.histogram(1, 100, 100_000).counts
    assert len(set(counts.argmax(axis=1))) == 4
    assert min(counts[2, 0], counts[2, -1]) > 0.1 * counts[2].sum()


def test_a_hundred_billion_pulses_are_drawn_at_once_and_follow_the_light():
    table = Table()
    taken = table.tagger.histogram(1e4, 100, 100_000)
    mu = table.world.photon_rate_hz() / 1e7
    assert taken.starts == 10**11
    assert taken.counts[0].sum() / 1e11 == pytest.approx(1 - math.exp(-0.9241 * mu), rel=1e-4)


def test_bright_light_latches_until_the_bias_has_been_at_zero():
    table = Table()
    table.dial(5, 5, 5)
    table.dial(20, 20, 20)
    assert table.tagger.count(0.1)[0] == 0
    table.bias.set_current_ua(9)
    assert table.tagger.count(0.1)[0] == 0
    table.bias.set_current_ua(0)
    table.bias.set_current_ua(10)
    assert table.tagger.count(0.1)[0] > 1e5
    assert table.world.exposure.latches == 1


def test_noise_near_zero_volts_outnumbers_the_pulses():
    table = Table()
    table.tagger.set_threshold_v(1, 0.005)
    assert table.tagger.count(0.1)[0] > 2e6


def test_an_attenuator_misses_its_dial_and_repeats_to_the_stated_figure():
    table, transmissions = Table(), []
    table.dial(0, 0, 0)
    zero = table.world.filters[2].transmission()
    for _ in range(500):
        table.attenuators[2].set_attenuation_db(20)
        transmissions.append(table.world.filters[2].transmission() / zero)
    assert zero < 0.8
    assert abs(np.mean(transmissions) / 0.01 - 1) > 0.02
    assert np.std(transmissions) / np.mean(transmissions) == pytest.approx(0.0012, rel=0.1)


def test_the_meter_has_ranges_an_offset_and_a_floor():
    table = Table()
    table.dial(0, 0, 0)
    table.meter.set_range_w(1e-6)
    with pytest.raises(OverRangeError):
        table.meter.read_power_w()
    table.dial(60, 60, 60)
    table.meter.set_range_w(0)
    assert table.meter.read_power_w() > 1e-10
    table.meter.zero()
    readings_w = [table.meter.read_power_w() for _ in range(100)]
    assert -2e-11 < min(readings_w) < 0 < max(readings_w) < 2e-11
