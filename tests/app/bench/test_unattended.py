"""Sleep, a frozen process, blocked output, and a bench that was left unsafe."""

import io
import re
import subprocess
import sys
import threading
import time
import tomllib
from pathlib import Path

import pytest
import wakepy

import labctl
from labctl.api.finisher import finish
from labctl.bench import connect, frozen, shared_folder
from labctl.bench.frozen import FrozenError, unfrozen
from labctl.disk import home
from labctl_drivers.errors import InstrumentError
from tests.app.helpers import SHORT, Lab

pytestmark = pytest.mark.usefixtures("few_refits")

KILLED = """
import labctl, os, sys
with labctl.open_bench(sys.argv[1]) as bench:
    bench.illuminate(1)
    os._exit(9)
"""
ONE_PIXEL = {"simulation.pixel_efficiencies": [0.8], "simulation.speed": 20}


@pytest.fixture
def freeze(monkeypatch):
    """Moves the watching clock on, as it does while the process stands still."""
    lost_s, now_s = [], frozen._now_s
    monkeypatch.setattr(frozen, "_now_s", lambda: now_s() + sum(lost_s))
    return lost_s.append


@pytest.fixture
def emulated(tmp_path, monkeypatch):
    with labctl.emulate(bench := tmp_path / "bench.toml", overrides=ONE_PIXEL) as emulators:
        monkeypatch.setattr(connect, "RealClock", lambda: emulators.world.clock)
        yield bench, emulators


def notes():
    return list((home() / "open-benches").glob("*"))


def is_dark(world):
    return not (world.bias_ua or world.emitting or any(f.shutter_open for f in world.filters))


@pytest.mark.parametrize(
    ("twins", "frozen_s", "spoilt"),
    [({"simulation.speed": 1e4}, 30, ["sweep/0002"]), ({}, 30, [])],
    ids=["real time", "virtual time"],
)
def test_a_point_that_slept_is_taken_again_and_the_run_says_why(
    tmp_path, freeze, twins, frozen_s, spoilt
):
    def hook(name, method, arguments):
        if method == "histogram" and lab.bench.tape.key == "sweep/0002":
            lab.hook = None
            freeze(frozen_s)

    lab = Lab(SHORT | twins | {"simulation.laser_drift_per_hour": 0}, hook)
    run = lab.run(tmp_path / "run.h5")
    assert (run.status, len(run.points)) == ("complete", 2)
    assert [record.key for record in run.spoilt] == spoilt
    said = [warning.message for warning in run.warnings if warning.code == "frozen"]
    assert [bool(re.search("point 2/2.*stood still for 3. s", text)) for text in said] == [
        True for _ in spoilt
    ]
    assert labctl.replay(run.path).differences == ()


def test_an_error_after_a_freeze_is_put_down_to_it(freeze):
    def wake():
        freeze(10)
        raise InstrumentError("The port has gone.")

    with pytest.raises(FrozenError), unfrozen(True):
        wake()


def test_a_shorter_pause_or_a_busy_processor_is_no_freeze(freeze, monkeypatch):
    with pytest.raises(InstrumentError, match="its own"), unfrozen(True):  # noqa: PT012
        freeze(5)
        raise InstrumentError("its own")
    cpu_s = iter([0.0])
    monkeypatch.setattr(time, "process_time", lambda: next(cpu_s, 6.0))
    with unfrozen(True):
        freeze(30)


def test_a_long_wait_for_the_operator_is_no_freeze(monkeypatch):
    beats, answered = iter(range(10**6)), threading.Event()

    def now_s():
        if (beat := next(beats)) == 3:
            answered.set()
        return 9.0 * beat

    monkeypatch.setattr(frozen, "_now_s", now_s)
    with unfrozen(True):
        assert answered.wait(60)


def test_an_open_bench_keeps_the_computer_awake_and_is_no_cause_for_alarm(
    cli, emulated, monkeypatch
):
    monkeypatch.setenv("WAKEPY_FAKE_SUCCESS", "1")
    with labctl.open_bench():
        assert (wakepy.modecount(), notes()) == (0, [])
    with labctl.open_bench(emulated[0]):
        assert (wakepy.current_mode().name, wakepy.current_mode().active) == ("keep.running", True)
        assert notes()
        assert "UNSAFE" not in cli("check").err
    assert (wakepy.modecount(), notes()) == (0, [])


def test_a_real_bench_says_if_it_cannot_keep_awake_or_leave_a_note(emulated, monkeypatch, capsys):
    monkeypatch.setenv("WAKEPY_FORCE_FAILURE", "1")
    monkeypatch.setattr(shared_folder, "shared_folder", lambda: emulated[0] / "not a folder")
    (home() / "open-benches").touch()
    emulated[1].world.set_emitting(True)
    assert labctl.make_safe(emulated[0], overrides={"bench.simulated": False}).safe
    warnings = "cannot keep this computer awake.*\n.*another LABCTL_HOME.*\n.*cannot note"
    assert re.search(warnings, capsys.readouterr().err)


def test_after_a_kill_each_command_says_so_until_its_advice_is_followed(cli, emulated):
    bench, world = emulated[0], emulated[1].world
    assert subprocess.call([sys.executable, "-c", KILLED, bench]) == 9
    assert (world.bias_ua, world.emitting) == (10, True)
    bench.unlink()
    for command in (["safe"], ["matrix", "--efficiencies", "0.5", "--json"]):
        outcome = cli(*command)
        assert outcome.status == 0
        assert "A BENCH WAS LEFT UNSAFE" in outcome.err
    assert outcome.json
    note = Path(re.search('labctl safe --bench "(.*)"', outcome.err)[1])
    assert tomllib.loads(note.read_text("utf-8"))["limits"]["max_ramp_ua_per_s"] == 50
    assert cli("check", "--bench", note).status == 1
    outcome = cli("safe", "--bench", note)
    assert (outcome.status, "UNSAFE" in outcome.err) == (0, False)
    assert is_dark(world)
    assert not notes()


@pytest.mark.parametrize("mend", ["open", "check", "finisher"])
def test_a_clean_up_that_failed_is_remembered_until_the_bench_is_safe(cli, emulated, mend):
    def refuse(emitting):
        raise InstrumentError("no\nanswer")

    bench, world = emulated[0], emulated[1].world
    with pytest.raises(labctl.SafetyError), labctl.open_bench(bench) as opened:
        opened._bench.guard._laser.set_emitting = refuse
    assert "could not switch the laser off (no answer)" in cli("check").err
    world.set_emitting(mend != "check")
    if mend == "open":
        with labctl.open_bench(bench):
            pass
    elif mend == "check":
        labctl.check(bench)
    else:
        finish(*notes())
    assert is_dark(world)
    assert not notes()


def test_printing_to_a_stopped_console_holds_up_neither_the_work_nor_the_clean_up(
    emulated, monkeypatch
):
    class Stopped(io.BytesIO):
        def write(self, data):
            assert going.wait(60)
            return super().write(data)

    going, screen = threading.Event(), Stopped()
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(screen, "ascii"))
    with labctl.open_bench(emulated[0]) as bench:
        print("first", flush=True)
        bench.darken()
        print("μ", end="")
    assert (is_dark(emulated[1].world), screen.getvalue(), sys.stdout) == (True, b"", stream)
    going.set()
    for thread in threading.enumerate():
        if thread.name == "labctl output":
            thread.join()
    assert screen.getvalue().split() == [b"first", b"\\u03bc"]
