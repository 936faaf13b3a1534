"""A run that is called complete is in its HDF5 file, where plain h5py finds it."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.campaign import steps
from labctl.errors import InputError
from labctl.runs.record import Record
from labctl.runs.run import load_run
from labctl.runs.writer import create_run
from tests.app.helpers import LEVELS, NO_CHECKS, SHORT
from tests.app.samples import unpacked

pytestmark = pytest.mark.usefixtures("no_figures", "few_refits")

QUICK = SHORT | LEVELS | NO_CHECKS
SETTINGS = {"detector": {"name": "d", "pixels": 1}}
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
