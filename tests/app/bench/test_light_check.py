from dataclasses import replace

import pytest

from labctl.api.checks import check
from labctl.api.emulation import emulate
from labctl.campaign.light_check import walk
from labctl_drivers.twins.instruments import TimeTagger
from tests.app.helpers import Lab


def test_it_reports_the_bench_and_never_biases_the_detector():
    lab = Lab()
    found, warnings = walk(lab.bench)
    assert (found.stops, warnings, lab.is_dark(), lab.world.exposure.bias_ua) == ([], [], True, 0)
    # 230 µW, less 3.54 dB in the attenuators and 1.07 % in the coupler
    assert found.full_power_w == pytest.approx(100.7e-6, rel=0.005)
    assert 1e-12 < found.meter_noise_w < 4e-12
    assert list(found.shutter_leaks.values()) == pytest.approx([0, 0, 0], abs=1e-4)
    # Each attenuator can be read down to 10 nW, which is 39 dB with 1 dB to spare.
    assert found.mu_range == pytest.approx((1.66e-6, 55.2), rel=0.01)


def test_it_names_every_fault_at_once(cli, tmp_path):
    (tmp_path / "c.toml").write_text("[sweep]\nmu = [900]\n")
    faults = ["shutter_leak=0.02", "sync_connected=false", "meter_noise_w=1e-9"]
    outcome = cli(
        "check", "c.toml", "--light", "--json", *(f"--set=simulation.{f}" for f in faults)
    )
    light = outcome.json["light"]
    assert (outcome.status, outcome.json["safe"], light["mu_range"]) == (1, True, None)
    assert list(light["shutter_leaks"].values()) == pytest.approx([0.02] * 3, rel=0.02)
    for stop, words in zip(light["stops"], ("μ = 900", "shutter of", "sync of 0"), strict=True):
        assert words in stop
    assert "Set optics.meter_floor_w" in outcome.err
    assert cli("check", "c.toml").status == 2


def test_a_mu_below_the_meters_reach_is_found():
    assert (
        "cannot reach μ = 1e-09" in check(light=True, overrides={"sweep.mu": [1e-9]}).light.stops[0]
    )


@pytest.mark.parametrize(("rate_hz", "stops", "warns"), [(1e7, 1, 0), (5e6, 0, 1), (2e6, 0, 0)])
def test_the_taggers_limit_counts_the_sync_and_the_clicks(monkeypatch, rate_hz, stops, warns):
    spec = TimeTagger.spec
    monkeypatch.setattr(TimeTagger, "spec", lambda self: replace(spec(self), max_rate_cps=8.5e6))
    found, warnings = walk(Lab({"optics.rate_hz": rate_hz}).bench)
    assert (len(found.stops), len(warnings)) == (stops, warns)


def test_on_real_drivers_it_measures_what_it_can_without_k(tmp_path):
    bench = tmp_path / "bench.toml"
    with emulate(bench, models={"meter": "pm400_ge"}, overrides={"simulation.speed": 0}) as served:
        lines = bench.read_text(encoding="utf-8").splitlines(keepends=True)
        bench.write_text("".join(x for x in lines if "detector_ratio" not in x), encoding="utf-8")
        broken = check(bench, light=True, overrides={"attenuator1.slot": 9})
        assert ("not tried" in broken.light.stops[0], served.world.emitting) == (True, False)
        result = check(bench, light=True)
    assert (result.ok, result.safe, result.light.lowest_range_w) == (False, True, 5e-6)
    assert ["calibrate --ratio" in stop for stop in result.light.stops] == [True]
    assert result.light.full_power_w == pytest.approx(100.7e-6, rel=0.005)
