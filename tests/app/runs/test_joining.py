"""A run that is called complete is in its HDF5 file, where plain h5py finds it."""

import errno
import os
import stat
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.bench.tape import Tape
from labctl.campaign import steps
from labctl.errors import InputError, MeasurementError
from labctl.runs import layout
from labctl.runs import writer as writing
from labctl.runs.record import Record
from labctl.runs.run import load_run
from labctl.runs.writer import create_run
from tests.app.helpers import LEVELS, NO_CHECKS, SHORT, sets, stop_at
from tests.app.samples import unpacked

pytestmark = pytest.mark.usefixtures("no_figures", "few_refits")

QUICK = SHORT | LEVELS | NO_CHECKS
SETTINGS = {"detector": {"name": "d", "pixels": 1}}
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")
TIMES_S = np.arange(5) * 0.5


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def run_with_step(tmp_path, monkeypatch):
    """Runs a sweep after a step `trace`, whose one record is measured by the given function."""
    monkeypatch.setattr(steps, "_STEPS", dict(steps._STEPS))

    def run(measure):
        labctl.step("trace")(lambda session: session.take("decay", lambda: measure(session)))
        overrides = QUICK | {"campaign.steps": ["trace", "sweep"]}
        return labctl.run_campaign(out=tmp_path / "run.h5", overrides=overrides, report=False)

    return run


def assert_whole_with_its_trace(path):
    assert names(path.parent) == [path.name]
    with h5py.File(path) as file:
        assert (file.attrs["status"], list(file["sweep"])) == ("complete", ["0001", "0002"])
        assert list(file["trace/decay/y"]) == list(TIMES_S**2)
        assert list(file["trace/decay/y"].dims[0]["t_s"]) == list(TIMES_S)


def test_a_coordinate_may_name_itself_as_its_axis(run_with_step):
    values, axes = {"t_s": TIMES_S, "y": TIMES_S**2}, {"t_s": ("t_s",), "y": ("t_s",)}
    result = run_with_step(lambda session: session.keep(values, axes))
    assert_whole_with_its_trace(result.run.path)


@pytest.mark.parametrize("t_s", [np.arange(4.0), np.arange(6.0), np.ones((5, 2))])
def test_a_scale_that_does_not_fit_is_stored_but_not_attached(run_with_step, t_s):
    def measure(session):
        session.keep({"y": TIMES_S}, {"y": ("t_s",)})
        return {"t_s": t_s}

    result = run_with_step(measure)
    (warning,) = [each for each in result.warnings if each.code == "scale_misfit"]
    assert "y has 5 values along t_s" in warning.message
    with h5py.File(result.run.path) as file:
        y = file["trace/decay/y"]
        assert (list(y), y.dims[0].label, len(y.dims[0])) == (list(TIMES_S), "t_s", 0)
        assert file["trace/decay/t_s"][()].tolist() == t_s.tolist()


def test_values_that_are_kept_outside_a_record_are_not_lost_in_silence(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "_STEPS", dict(steps._STEPS))
    labctl.step("trace")(lambda session: session.keep({"y": TIMES_S}))
    overrides = QUICK | {"campaign.steps": ["trace", "sweep"]}
    result = labctl.run_campaign(out=tmp_path / "run.h5", overrides=overrides, report=False)
    (warning,) = [each for each in result.warnings if each.code == "kept_outside"]
    assert warning.message.startswith("y is NOT stored")


def test_values_are_stored_as_they_were_when_they_were_kept(run_with_step):
    def measure(session):
        y, axes = np.zeros(3), ["first"]
        session.keep({"before": y, "rows": [y, y]}, {"before": axes})
        y += 7
        axes[0] = "second"
        return {"after": y}

    run = run_with_step(measure).run
    with h5py.File(run.path) as file:
        record = file["trace/decay"]
        assert (list(record["before"]), list(record["after"])) == ([0] * 3, [7] * 3)
        assert (record["rows"][()].sum(), record["before"].dims[0].label) == (0, "first")
    assert "answer1" not in run.records["sweep/0001"].data  # no histogram is stored twice


def test_an_answer_that_a_step_changes_is_recorded_as_the_instrument_gave_it():
    tape, counts = Tape(), np.arange(100)
    tape.begin("point")
    tape.note("tagger", "histogram", (), counts)
    counts -= 5
    assert tape.cut({"less_background": counts})[1]["answer1"].tolist() == [list(range(100))]


def test_a_run_that_release_0_2_left_stuck_is_joined(tmp_path):
    path = unpacked("stuck.h5", tmp_path)
    with h5py.File(path) as file:
        assert "sweep" not in file
    result = labctl.resume(path, report=False)
    assert [warning.code for warning in result.run.warnings] == ["simulated"]
    assert_whole_with_its_trace(path)


UNSTORABLE = [
    ({"y": TIMES_S}, {"y": (0,)}),
    ({"y": TIMES_S}, {"y": "time"}),
    ({"y": TIMES_S}, {"y": ("a", "b")}),
    ({"y": TIMES_S}, {"y": ("a\0",)}),
    ({"y": 1.0}, {"y": ()}),
    ({"y": [[1, 2], [3]]}, None),
    ({"y": np.array([2**63], np.uint64)}, None),
    ({"y": np.ma.masked_less(TIMES_S, 1)}, None),
    ({"y" * 70_000: 1}, None),
    ({3: 1}, None),
]


def test_what_cannot_be_stored_is_refused_when_it_is_kept(run_with_step, tmp_path):
    def measure(session):
        for values, axes in UNSTORABLE:
            with pytest.raises(InputError):
                session.keep(values | {"beside": 1}, axes)
        return {"fine": 1}

    assert run_with_step(measure).run.records["trace/decay"].data == {"fine": 1}
    assert names(tmp_path) == ["run.h5"]


def test_a_refusal_costs_nothing_that_was_kept_before(run_with_step, tmp_path):
    def measure(session):
        session.keep({"t_s": TIMES_S})
        session.keep({"y": TIMES_S}, {"y": ("t_s", "repeat")})

    with pytest.raises(InputError, match="one name for each dimension"):
        run_with_step(measure)
    (attempt,) = load_run(tmp_path / "run.h5").spoilt
    assert list(attempt["t_s"]) == list(TIMES_S)


FEW_NAMES = st.sampled_from(["a", "b", "c"])  # so that keys, arrays and axes often meet
ARRAYS = st.lists(st.integers(0, 3), min_size=1, max_size=3).map(np.ones)
SCALARS = st.floats() | st.integers(-(2**63), 2**64 - 1) | st.booleans() | st.text()


@st.composite
def records(draw):
    key = "/".join(draw(st.lists(FEW_NAMES, min_size=1, max_size=3)))
    data = draw(st.dictionaries(FEW_NAMES, ARRAYS | SCALARS, min_size=1))
    labels = FEW_NAMES | st.sampled_from(["", "time (µs)"])
    arrays = {name: value for name, value in data.items() if isinstance(value, np.ndarray)}
    axes = {name: draw(st.tuples(*[labels] * array.ndim)) for name, array in arrays.items()}
    return Record(key, data, axes)


@given(st.lists(records(), min_size=1, max_size=6, unique_by=lambda record: record.key))
def test_whatever_is_accepted_reaches_the_file_unchanged(tmp_path_factory, offered):
    path = tmp_path_factory.mktemp("any") / "run.h5"
    with create_run(path, SETTINGS, simulated=True, origin="import") as writer:
        stored = [writer.store(record, sync=False).checksum() for record in offered]
    assert names(path.parent) == ["run.h5"]
    assert [load_run(path).records[record.key].checksum() for record in offered] == stored


def test_a_record_whose_key_leads_through_an_array_is_stored(tmp_path):
    with create_run(tmp_path / "run.h5", SETTINGS, simulated=True, origin="import") as writer:
        writer.store(Record("x/a", {"y": TIMES_S}))
        writer.store(Record("x/a/y/fit", {"slope": 2}))
    assert names(tmp_path) == ["run.h5"]
    assert load_run(tmp_path / "run.h5").records["x/a/y/fit"]["slope"] == 2


def refuse_the_sweep(monkeypatch):
    write_record = layout.write_record

    def refusing(file, record):
        if record.key.startswith("sweep"):
            raise RuntimeError("Unspecified error")  # as h5py does
        write_record(file, record)

    monkeypatch.setattr(layout, "write_record", refusing)


def test_an_error_that_will_not_pass_is_raised_and_costs_no_record(tmp_path, monkeypatch):
    refuse_the_sweep(monkeypatch)
    with pytest.raises(MeasurementError, match=r"cannot take the records.*Unspecified error"):
        labctl.run_campaign(out=tmp_path / "run.h5", overrides=QUICK)
    assert len(load_run(tmp_path / "run.h5").points) == 2
    with pytest.raises(MeasurementError, match="cannot take the records"):
        labctl.resume(tmp_path / "run.h5")


def test_such_an_error_does_not_hide_an_earlier_one(tmp_path, monkeypatch):
    refuse_the_sweep(monkeypatch)
    with pytest.raises(KeyboardInterrupt) as stop:
        labctl.run_campaign(out=tmp_path / "r.h5", overrides=QUICK, progress=stop_at("point 2/2"))
    assert "cannot take the records" in stop.value.__notes__[-1]


def test_a_run_left_in_its_journal_for_now_says_why_and_is_no_success(cli, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(writing, "_reserve", full)
        for command in (["run", "--out", "run.h5", *sets(QUICK)], ["resume", "run.h5"]):
            outcome = cli(*command, "--json")
            warnings = {each["code"]: each["message"] for each in outcome.json["warnings"]}
            assert outcome.status == 1
            assert "No space left" in warnings["not_joined"]
    joined = cli("resume", "run.h5", "--json")
    assert (joined.status, names(tmp_path)) == (0, ["run.h5", "run.html"])
    assert "journal" not in joined.out


@POSIX
def test_resuming_through_a_link_finishes_the_real_run(tmp_path):
    real = unpacked("killed.h5", tmp_path / "data")
    (link := tmp_path / "latest.h5").symlink_to("data/killed.h5")
    assert len(load_run(link).points) == 2  # both are in the real run's journal

    labctl.resume(link, report=False)
    assert link.is_symlink()
    assert (names(tmp_path), names(real.parent)) == (["data", "latest.h5"], ["killed.h5"])
    with h5py.File(real) as file:
        assert (file.attrs["status"], len(file["sweep"])) == ("complete", 3)


@POSIX
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_run_keeps_its_permissions_and_its_group(tmp_path, mode):
    path = unpacked("stuck.h5", tmp_path)
    group = 4242 if os.geteuid() == 0 else (os.getgroups() or [os.getegid()])[-1]
    os.chown(path, -1, group)
    path.chmod(mode)
    labctl.resume(path, report=False)
    assert_whole_with_its_trace(path)
    assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) == (mode, group)


@POSIX
def test_the_journal_of_a_private_run_is_private(tmp_path):
    path = unpacked("killed.h5", tmp_path)
    path.chmod(0o600)
    with writing.reopen_run(path):
        assert stat.S_IMODE((tmp_path / "killed.h5.journal").stat().st_mode) == 0o600


@POSIX
def test_a_run_is_never_joined_to_another_that_has_taken_its_name(tmp_path):
    def renamed_meanwhile(path):
        with create_run(path, SETTINGS, simulated=True, origin="import") as writer:
            writer.store(Record("x/1", {"count": 1}), sync=False)
            path.parent.rename(tmp_path / "renamed")
            unpacked("rough.h5", path.parent).rename(path)

    with pytest.raises(MeasurementError, match="moved, renamed or deleted"):
        renamed_meanwhile(tmp_path / "day" / "run.h5")
    other = unpacked("rough.h5", tmp_path)
    assert (tmp_path / "day" / "run.h5").read_bytes() == other.read_bytes()
    assert load_run(tmp_path / "renamed" / "run.h5").records["x/1"]["count"] == 1


def test_the_replay_of_a_run_with_plans_warns_of_no_journal(tmp_path):
    overrides = QUICK | {"campaign.steps": ["bias", "sweep"]}
    run = labctl.run_campaign(out=tmp_path / "run.h5", overrides=overrides, report=False).run
    assert any("plan" in key.split("/") for key in run.records)
    assert "journal_missing" not in [warning.code for warning in labctl.replay(run.path).warnings]
