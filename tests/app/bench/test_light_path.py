"""Filters that stick, and shutters that need a rest."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import pytest

import labctl
from labctl.errors import SafetyError
from labctl_drivers.twins import instruments
from labctl_drivers.twins.optics import Filter
from tests.app.bench.test_safety import assert_never_at_risk, campaign
from tests.app.helpers import LEVELS, NO_CHECKS, SHORT, Lab

REST_S = 4.0


def stick(blade):
    blade.move = lambda dial_db: None


def surveyed(layout):
    lab = Lab({"optics.layout": layout})
    lab.bench.guard.start_laser()
    lab.bench.guard.survey(lab.settings.optics.detector_ratio)
    return lab


@pytest.mark.parametrize(("layout", "mu"), [("tap", 1), ("switch", 5)])
def test_a_filter_that_sticks_in_a_split_check_is_caught_at_zero_bias(layout, mu):
    def hook(name, method, arguments):
        if lab.bench.tape.key == "checks/split2":
            stick(lab.world.filters[1])

    lab = Lab(
        LEVELS | {"optics.layout": layout, "sweep.mu": [mu], "sweep.seconds_per_point": 1}, hook
    )
    with pytest.raises(SafetyError, match="By the meter"):
        campaign(lab)
    assert_never_at_risk(lab)


@pytest.mark.parametrize("layout", ["tap", "switch", "manual"])
@pytest.mark.parametrize(
    "moves_db",
    [
        [(48, 15, 15), (15, 48, 15)],
        [(26, 26, 26), (42, 10, 26), (26, 42, 10)],
        [(26, 26, 26), (42, 10, 26), (34, 18, 26), (26, 26, 26), (18, 34, 26), (10, 42, 26)],
        [(26, 26, 26), (40, 12, 26), None, (10, 42, 26)],
    ],
)
def test_no_series_of_moves_lets_a_stuck_filter_pass_too_much(layout, moves_db):
    """The second filter sticks at its least loss. None stands for a rest in the dark."""
    lab, least_db = surveyed(layout), min(dials[1] for dials in moves_db if dials)
    less_db = 7 if layout == "tap" else 0  # on each filter, since the coupler takes 20 dB
    with pytest.raises(SafetyError, match="By the meter"):  # noqa: PT012
        for dials_db in moves_db:
            if dials_db is None:
                lab.bench.guard.darken(10)
                continue
            lab.bench.guard.expose([dial_db - less_db for dial_db in dials_db], 10)
            if dials_db[1] == least_db:
                stick(lab.world.filters[1])
    # Behind a switch the meter's floor is as large as the limit, and is allowed for.
    assert lab.world.exposure.biased_power_w < (1e-10 if layout == "tap" else 2e-10)


@pytest.mark.parametrize("layout", ["tap", "switch", "manual"])
def test_a_filter_that_stuck_at_the_meter_is_caught_after_a_rest_in_the_dark(layout):
    lab = surveyed(layout)
    lab.bench.guard.to_meter((0, 0, 0))
    stick(lab.world.filters[0])
    lab.bench.guard.darken(10)
    with pytest.raises(SafetyError, match="By the meter"):
        lab.bench.guard.expose((40, 20, 20), 10)
    assert_never_at_risk(lab)


@pytest.mark.parametrize("layout", ["tap", "switch", "manual"])
def test_moves_that_no_stuck_filter_could_make_too_bright_keep_the_bias_on(layout):
    lab, calls = surveyed(layout), []
    lab.bench.guard.expose((28, 28, 28), 10)
    lab.hook = lambda name, method, arguments: calls.append(name)
    for dial_db in (30, 40, 27, 60, 28):
        lab.bench.guard.expose((dial_db,) * 3, 10)
    assert set(calls) == {"attenuator1", "attenuator2", "attenuator3"}


@pytest.fixture
def shutter_moves_s(monkeypatch):
    """When each shutter moved, on attenuators that ask for a rest."""
    spec, set_shutter, moves_s = instruments.Attenuator.spec, Filter.set_shutter, {}

    def noted(blade, shutter_open):
        if blade.shutter_open != shutter_open:
            moves_s.setdefault(blade, []).append(blade._clock.now_s())
        set_shutter(blade, shutter_open)

    monkeypatch.setattr(Filter, "set_shutter", noted)
    monkeypatch.setattr(
        instruments.Attenuator, "spec", lambda twin: replace(spec(twin), shutter_rest_s=REST_S)
    )
    return moves_s


def test_a_shutter_rests_between_any_two_moves_of_a_campaign(shutter_moves_s, tmp_path):
    run = Lab(SHORT | LEVELS).run(tmp_path / "run.h5")
    for times_s in shutter_moves_s.values():
        *rests_s, to_make_safe_s = (later - sooner for sooner, later in pairwise(times_s))
        assert len(rests_s) > 20
        assert min(rests_s) >= REST_S > to_make_safe_s
    assert len(shutter_moves_s) == 3
    assert not labctl.replay(run.path).differences


def test_a_trip_shuts_the_shutters_without_their_rest(shutter_moves_s):
    lab = Lab(NO_CHECKS | {"limits.max_temperature_k": 1, "simulation.warm_at_s": [0]})
    lab.bench.guard.start_laser()
    lab.bench.guard.survey(0.01)
    with suppress(SafetyError):
        lab.bench.guard.expose((30, 30, 30), 10)
    assert not any(blade.shutter_open for blade in lab.world.filters)
    assert min(times_s[-1] - times_s[-2] for times_s in shutter_moves_s.values()) < 1


def test_one_noisy_reading_of_the_meter_does_not_stop_light_that_is_within_the_limit():
    lab = Lab({"simulation.meter_noise_w": 3e-9})
    guard = lab.bench.guard
    lab.bench.prepare()
    guard.start_laser()
    guard.survey(0.0108)
    for _ in range(30):  # at 0.6 of the limit, one reading in five is over it
        guard.block()
        guard.expose((14.0, 14.2, 14.0), 10.0)
    assert 0.5e-10 < lab.world.exposure.biased_power_w < 1e-10
