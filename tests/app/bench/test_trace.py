"""Tracing a bench, and replaying the trace against its drivers with the emulators off."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from labctl.api.checks import make_safe
from labctl.api.emulation import emulate
from labctl.api.tracing import trace
from labctl.bench.connect import connect
from labctl.campaign.settings import load_settings
from labctl.errors import InputError
from labctl_drivers.errors import TransientError
from labctl_drivers.trace import TraceMismatch, replay

SAMPLE = Path(__file__).parents[2] / "samples" / "trace-v1.jsonl"
VIRTUAL = {"simulation.speed": 0}


@pytest.mark.parametrize("tagger", ["id900", "swabian"])
def test_every_driver_gives_again_what_it_gave_faults_included(tmp_path, tagger):
    bench, path = tmp_path / "bench.toml", tmp_path / "trace.jsonl"
    models = {"tagger": tagger, "polarisation": "mpc320"}
    with emulate(bench, models=models, overrides=VIRTUAL) as emulators, trace(path):
        settings = load_settings(bench=bench)
        with connect(settings) as opened:
            opened.prepare()
            assert opened.tagger.sync_rate_hz() == 0
            opened.guard.start_laser()
            opened.tagger.set_threshold_v(1, 0.015)
            counts = opened.tagger.histogram(0.05, 1000, 100_000).counts
            opened.polarisation.set_angles_deg((10, 20, 30))
            emulators.inject("meter", "garbled", match="READ|MEAS")
            with pytest.raises(TransientError):
                opened.meter.read_power_w()
            power_w = opened.meter.read_power_w()
        with connect(settings, tolerant=True) as opened:
            assert not opened.guard.make_safe()
    again = {section: list(replay(path, section)) for section in settings.instruments}
    assert all(call.same for calls in again.values() for call in calls)
    failed, read = (call.answer for call in again["meter"] if call.call == "read_power_w")
    assert (type(failed), read) == (TransientError, power_w)
    (found,) = (call.answer for call in again["tagger"] if call.call == "histogram")
    assert counts.any()
    assert (found.counts == counts).all()


def test_the_sample_replays_and_a_change_on_either_side_is_seen(tmp_path):
    assert [(c.call, c.answer, c.same) for c in replay(SAMPLE, "bias")][-1] == (
        "current_ua",
        pytest.approx(9.5),
        True,
    )
    text, changed = SAMPLE.read_text(encoding="utf-8"), tmp_path / "changed.jsonl"
    changed.write_text(text.replace("+9.5E-6", "+9.6E-6"), encoding="utf-8")
    assert not list(replay(changed, "bias"))[-1].same
    changed.write_text(text.replace(":SOUR:LEV?", ":SOUR:LEVEL?"), encoding="utf-8")
    with pytest.raises(TraceMismatch, match=r"SOUR:LEV\?.*SOUR:LEVEL"):
        list(replay(changed, "bias"))
    with pytest.raises(ValueError, match=r"no messages of \[laser\]"):
        list(replay(SAMPLE, "laser"))


def test_another_file_is_not_written_to(tmp_path):
    (path := tmp_path / "run.h5").write_text("data", encoding="utf-8")
    with pytest.raises(InputError, match="not a trace"), trace(path):
        pass
    assert path.read_text(encoding="utf-8") == "data"


def test_a_trace_that_cannot_be_written_does_not_stop_making_safe(tmp_path):
    bench, path = tmp_path / "bench.toml", tmp_path / "trace.jsonl"
    with emulate(bench, overrides=VIRTUAL) as emulators, trace(path):
        path.unlink()
        path.mkdir()
        emulators.world.set_emitting(True)
        with pytest.warns(match="trace ends"):
            assert make_safe(bench).safe
    assert not emulators.world.emitting


def test_the_flag_goes_before_or_after_the_command(cli):
    with emulate("bench.toml", overrides=VIRTUAL):
        assert cli("check", "--trace", "t.jsonl", "--bench", "bench.toml", "--json").json["safe"]
        assert cli("--trace=t.jsonl", "safe", "--bench", "bench.toml").status == 0
        assert cli("check", "--trace").status == 2
    lines = map(json.loads, Path("t.jsonl").read_text(encoding="utf-8").splitlines())
    assert sum("bench" in line for line in lines) == 2


def test_a_thermometer_read_from_a_second_thread_keeps_its_own_messages(tmp_path):
    bench, path = tmp_path / "bench.toml", tmp_path / "trace.jsonl"
    models, quick = {"thermometer": "lakeshore336"}, {"simulation.speed": 100}
    with (
        emulate(bench, models=models, overrides=quick),
        trace(path),
        connect(load_settings(bench=bench)) as opened,
        ThreadPoolExecutor(1) as pool,
    ):
        readings = [pool.submit(opened.thermometer.read_temperature_k) for _ in range(3)]
        while not readings[-1].done():
            opened.meter.state()
    for section in ("thermometer", "meter"):
        assert all(call.same for call in replay(path, section))
