"""What `safe` and `check` make of notes and other channels, and who else can reach a bench."""

import os
import re
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import labctl
from labctl.bench import connect, open_notes, shared_folder
from labctl.disk import home
from labctl_drivers.errors import InstrumentError

KILLED = """
import labctl, os, pathlib, sys
from labctl.bench import shared_folder
shared_folder.shared_folder = lambda: pathlib.Path(sys.argv[1])
with labctl.open_bench(sys.argv[2], overrides=sys.argv[3:]) as bench:
    bench.darken()
    os._exit(9)
"""
TWO_DETECTORS = {"simulation.detector_couplings": [1.0, 1.0], "simulation.speed": 20}
COLLEAGUES_UA = [12.5, 0, 0, 9]
REAL = {"bench.simulated": False}


@pytest.fixture(autouse=True)
def shared(tmp_path, monkeypatch):
    monkeypatch.setattr(shared_folder, "shared_folder", lambda: tmp_path / "shared")
    return tmp_path / "shared"


@pytest.fixture
def bench(tmp_path):
    return tmp_path / "bench.toml"


@pytest.fixture
def emulators(bench, monkeypatch):
    """The bench file names channel 2. Channel 3 has a detector too, and 1 and 4 are colleagues'."""
    models = {"bias": "websq", "laser": "33522b"}  # on sockets, which only labctl's locks protect
    with labctl.emulate(bench, models=models, overrides=TWO_DETECTORS) as served:
        monkeypatch.setattr(connect, "RealClock", lambda: served.world.clock)
        yield served


def levels_ua(emulators):
    return emulators._devices["bias"].values["BiasCurrent"]


def kill_on_channel_3(bench, *overrides):
    shared = shared_folder.shared_folder()
    command = [sys.executable, "-c", KILLED, shared, bench, "bias.channel=3", *overrides]
    assert subprocess.call(command) == 9


def left_on_channel_3(bench, emulators, **overrides):
    """Quicker than a kill: the note of an open bench is put back once it has been closed."""
    with labctl.open_bench(bench, overrides={"bias.channel": 3, **overrides}):
        (note,) = (home() / "open-benches").glob("*.toml")
        text = note.read_text("utf-8")
    note.write_text(text, "utf-8")
    emulators._devices["bias"].exchange(
        '{"command": "SetAllBiasCurrents", "value": [12.5, 0, 10, 9]}'
    )
    return note


def test_safe_zeroes_the_channel_of_a_killed_labctl_and_only_names_the_others(
    cli, bench, emulators
):
    kill_on_channel_3(bench)
    others = ["WebSQ channel 1 (12.5 µA)", "WebSQ channel 4 (9 µA)"]

    outcome = cli("check", "--bench", bench, "--json")
    assert (outcome.status, outcome.json["safe"]) == (1, False)
    assert re.fullmatch("the bias is on .*channel 3.*", *outcome.json["hazards"])
    assert outcome.json["other_channels"] == others
    assert levels_ua(emulators) == [12.5, 0, 10, 9]

    outcome = cli("safe", "--bench", bench)
    assert (outcome.status, "UNSAFE" in outcome.err) == (0, False)
    assert ", ".join(others) in outcome.out
    assert levels_ua(emulators) == COLLEAGUES_UA
    assert emulators.world.exposure.bias_step_ua < 2.5  # 50 µA/s, in steps of 50 ms


def test_a_live_channel_without_a_note_is_named_and_left(bench, emulators):
    left_on_channel_3(bench, emulators).unlink()
    result = labctl.make_safe(bench)
    assert (result.safe, levels_ua(emulators)[2]) == (True, 10)
    assert "WebSQ channel 3 (10 µA)" in result.other_channels


def test_a_noted_channel_that_does_not_obey_is_not_safe_and_keeps_its_note(bench, emulators):
    note = left_on_channel_3(bench, emulators)
    emulators.inject("bias", "ignored", times=1000)
    result = labctl.make_safe(bench)
    assert (result.safe, note.exists()) == (False, True)
    assert str(note) in result.warnings[-1].message


def test_the_light_check_lets_no_light_in_while_a_noted_channel_is_live(bench, emulators):
    left_on_channel_3(bench, emulators)
    result = labctl.check(bench, light=True)
    assert (result.ok, emulators.world.exposure.biased_power_w) == (False, 0)


def test_nor_does_any_other_work_until_the_advice_is_followed(bench, emulators):
    note = left_on_channel_3(bench, emulators)
    with pytest.raises(labctl.SafetyError, match="channel 3 at 10 µA") as refusal:
        labctl.calibrate(bench)
    assert emulators.world.exposure.biased_power_w == 0
    assert labctl.make_safe(re.search('--bench "(.*)"', str(refusal.value))[1]).safe
    note.touch()  # a note alone is no obstacle: it may tell only of a laser that is worked by hand
    with labctl.open_bench(bench) as opened:
        opened.darken()


def test_a_note_is_followed_although_the_lasers_port_has_changed_since(bench, emulators, tmp_path):
    note = left_on_channel_3(bench, emulators)
    gone = (tmp_path / "no such port").as_posix()
    note.write_text(note.read_text("utf-8").replace(emulators.entries["laser"]["address"], gone))
    assert labctl.make_safe(bench).safe
    assert (levels_ua(emulators), note.exists()) == (COLLEAGUES_UA, False)


def test_the_other_laser_of_a_note_is_switched_off_too(bench, emulators, tmp_path):
    with labctl.emulate(tmp_path / "other.toml", models={"laser": "33622a"}) as other:
        laser = {f"laser.{key}": value for key, value in other.entries["laser"].items()}
        note = left_on_channel_3(bench, emulators, **laser)
        other._devices["laser"].exchange("FUNC PULS;:OUTP1 1")
        assert other.world.emitting
        assert labctl.make_safe(bench).safe
        assert (other.world.emitting, note.exists()) == (False, False)


def test_the_note_of_another_bench_and_one_that_is_damaged_are_left_alone(
    bench, emulators, tmp_path
):
    note = left_on_channel_3(bench, emulators)
    note.with_name("damaged.toml").write_bytes(b"# \xff\n[bias")
    with labctl.emulate(tmp_path / "other.toml", overrides={"simulation.speed": 0}):
        assert labctl.make_safe(tmp_path / "other.toml").safe
    assert (levels_ua(emulators)[2], len(list(open_notes.reminders()))) == (10, 2)


def test_a_person_is_asked_only_once_to_switch_the_laser_off(bench, emulators):
    class Person:
        def ask(self, request):
            asked.append(request.text)

    asked, note = [], left_on_channel_3(bench, emulators)
    for path in (bench, note):
        path.write_text(
            re.sub('"keysight33500"\naddress = .*', '"manual"', path.read_text("utf-8"))
        )
    assert labctl.make_safe(bench, operator=Person()).safe
    assert (asked, levels_ua(emulators)) == (["Switch the laser off."], COLLEAGUES_UA)


def test_a_note_of_release_0_2_0_is_still_followed(bench, emulators):
    note = left_on_channel_3(bench, emulators)
    text = (Path(__file__).parents[2] / "samples" / "0.2.0" / "note.toml").read_text("utf-8")
    for section, entry in emulators.entries.items():
        address = rf'(\[{section}\]\ndriver = .*\naddress = )".*"'
        text = re.sub(address, rf'\1"{entry["address"]}"', text)
    note.write_text(text.replace("pilas", "keysight33500"), "utf-8")
    assert labctl.check(bench).safe is False
    assert labctl.make_safe(bench).safe
    assert (levels_ua(emulators), note.exists()) == (COLLEAGUES_UA, False)


def test_the_note_of_a_bench_with_a_fixed_attenuator_is_a_valid_bench_file(bench, emulators):
    fixed = {"optics.fixed_loss_db": 3, "uncertainty.fixed_loss": 0.01}
    assert labctl.make_safe(left_on_channel_3(bench, emulators, **fixed)).safe
    assert levels_ua(emulators) == COLLEAGUES_UA


def test_a_second_home_cannot_drive_an_open_bench(bench, emulators, tmp_path, monkeypatch):
    with labctl.open_bench(bench) as first:
        first.darken()
        monkeypatch.setenv("LABCTL_HOME", str(tmp_path / "second home"))
        with pytest.raises(InstrumentError, match="in use"), labctl.open_bench(bench):
            pass
        assert labctl.make_safe(bench).safe is False
        assert emulators.world.bias_ua == 10


@pytest.mark.parametrize(
    ("overrides", "both"), [(REAL, False), ({}, True)], ids=["real", "emulated"]
)
def test_one_serial_number_at_two_addresses_is_one_instrument_unless_it_is_emulated(
    bench, emulators, tmp_path, monkeypatch, overrides, both
):
    other = tmp_path / "other.toml"
    with (
        labctl.open_bench(bench, overrides=overrides),
        labctl.emulate(other, overrides={"simulation.speed": 0}),
    ):
        monkeypatch.setenv("LABCTL_HOME", str(tmp_path / "second home"))
        found = labctl.check(other, overrides=overrides)
    assert (found.ok, "in use" in str(found)) == (both, not both)


def test_a_second_home_hears_of_a_kill_and_can_put_it_right(
    bench, emulators, tmp_path, monkeypatch
):
    kill_on_channel_3(bench, "bench.simulated=false")
    monkeypatch.setenv("LABCTL_HOME", str(tmp_path / "second home"))
    assert len(list(open_notes.reminders())) == 1
    assert labctl.make_safe(bench, overrides=REAL).safe
    assert (levels_ua(emulators), list(open_notes.reminders())) == (COLLEAGUES_UA, [])


def test_the_shared_folder_may_be_the_home_too(bench, emulators, shared, monkeypatch):
    monkeypatch.setenv("LABCTL_HOME", str(shared))
    assert labctl.check(bench, overrides=REAL).ok


def test_safe_works_without_the_shared_folder(bench, emulators, shared):
    left_on_channel_3(bench, emulators)
    shutil.rmtree(shared)
    shared.touch()
    assert labctl.make_safe(bench).safe
    assert levels_ua(emulators) == COLLEAGUES_UA


@pytest.mark.skipif(os.name == "nt", reason="there, files inherit the rights of the Public folder")
def test_other_users_may_use_the_locks_and_notes_whatever_the_umask(bench, emulators, shared):
    before = os.umask(0o077)
    try:
        with labctl.open_bench(bench, overrides=REAL):
            paths = [shared, *shared.rglob("*")]
            modes = {(path.suffix, stat.S_IMODE(path.stat().st_mode)) for path in paths}
    finally:
        os.umask(before)
    assert modes == {("", 0o777), (".lock", 0o666), (".toml", 0o644)}
