import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest

from labctl.api.calibration import calibrate
from labctl.api.campaigns import resume, run_campaign, show
from labctl.api.replays import replay
from labctl.bench import connect
from labctl.errors import InputError, MeasurementError
from labctl.measurements.sweep.analysis import counts_of
from labctl.readouts.thresholds import procedure as thresholds
from labctl.rerun.exact import _difference
from labctl.runs import history, layout
from labctl.runs.run import load_run
from labctl.session import acquire
from labctl_drivers.errors import TransientError
from labctl_drivers.twins import instruments
from tests.app.helpers import LEVELS, PAPER, SHORT, Lab, stop_at

pytestmark = pytest.mark.usefixtures("no_figures", "few_refits")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return run_campaign(out=tmp_path_factory.mktemp("runs") / "run.h5", report=False)


def interrupted(path, text, overrides=None):
    with pytest.raises(KeyboardInterrupt):
        run_campaign(out=path, overrides=overrides, progress=stop_at(text))
    return path


def rewrite(path, key, **changes):
    """Change a record and mend its checksum, which no accident would."""
    record = load_run(path).records[key]
    with h5py.File(path, "r+") as file:
        del file[key]
        layout.write_record(file, replace(record, data=dict(record.data) | changes))


def test_a_replay_needs_no_twin_and_gives_the_same_run(original, tmp_path, monkeypatch):
    monkeypatch.delattr(connect, "World")
    result = replay(original.run.path, out=tmp_path / "again.h5")
    assert (result.agrees, set(result.aspects.values())) == (True, {True})
    again = load_run(tmp_path / "again.h5")
    assert (again.origin, again.simulated) == ("replay", True)
    assert result.to_json()["points"] == original.to_json()["points"]


@pytest.mark.parametrize(
    ("key", "name", "aspect"),
    [
        ("sweep/0002", "histograms", "counts"),
        ("sweep/0002", "mu", "mu"),
        ("thresholds/scan", "chosen_v", "thresholds"),
        ("sittings/1/fit", "efficiencies", "fit"),
    ],
)
def test_the_first_difference_is_named(original, tmp_path, key, name, aspect):
    path = shutil.copy(original.run.path, tmp_path)
    value = np.copy(original.run.records[key][name])
    if name == "histograms":
        value[1, value[1].argmax()] += 1
    else:
        value *= 1.01
    rewrite(path, key, **{name: value if value.ndim else float(value)})
    result = replay(path)
    assert not result.agrees
    assert [name for name, same in result.aspects.items() if not same] == [aspect]
    assert ("point 2" if "sweep" in key else name) in result.differences[0]


def test_an_old_run_replays_after_a_procedure_reorders_and_adds_calls(original, monkeypatch):
    def backwards(session, thresholds_v):
        session.tagger.sync_rate_hz()
        wanted = [*thresholds_v, *[thresholds_v[-1]] * (4 - len(thresholds_v))]
        applied = [session.tagger.set_threshold_v(i, float(wanted[i - 1])) for i in (4, 3, 2, 1)]
        return applied[::-1][: len(thresholds_v)]

    monkeypatch.setattr(acquire, "set_thresholds", backwards)
    monkeypatch.setattr(acquire, "confirm_alive", lambda *_: None)
    monkeypatch.setattr("labctl.bench.bias._RAMP_TICK_S", 0.02)
    assert replay(original.run.path).differences == ()


def test_a_question_that_was_never_asked_is_said_to_be_so(original, monkeypatch):
    monkeypatch.setattr(thresholds, "dwell_s", lambda settings: 0.05)
    result = replay(original.run.path)
    assert not result.agrees
    assert "recording does not hold" in result.differences[0]


@pytest.mark.parametrize(
    "text", ["sync and", "threshold scan stored", "dark counts", "point 2/5 s"]
)
def test_an_interrupted_run_is_partial_replays_resumes_and_replays_again(tmp_path, text):
    path = interrupted(tmp_path / "run.h5", text, {} if "scan" in text else LEVELS)
    before = show(path)
    assert before.status == "interrupted"
    assert "partial" in [warning.code for warning in (before.fit or before).warnings]
    assert replay(path).agrees

    after = resume(path, report=False)
    run = after.run
    assert (run.status, run.sittings) == ("complete", 2)
    assert run.records["sittings/2/instruments"]["previous"] == "interrupted"
    assert [point.data["mu_target"] for point in run.points] == [0.1, 0.2, 0.5, 1, 2]
    for key, record in before.run.records.items():
        assert run.records[key].checksum() == record.checksum()
    assert ("sittings/2/recheck1" in run.records) == ("thresholds/windows1" in before.run.records)
    assert np.all(np.abs(after.fit.shares - PAPER / PAPER.sum()) < 3 * after.fit.shares_sigma)
    assert after.fit.shares_sigma.max() < 0.004
    assert replay(path).agrees


def test_the_methods_of_release_0_1_remain(original):
    assert [sample.pulses for sample in original.run.counts().samples] == [10**8] * 5
    assert len(original.point_table().rows) == 5


def test_resuming_a_finished_run_changes_nothing(original):
    before = original.run.path.read_bytes()
    assert resume(original.run.path, report=False).status == "complete"
    assert original.run.path.read_bytes() == before


@pytest.mark.parametrize(
    ("layout_name", "mode"), [("tap", "each_point"), ("switch", "once"), ("manual", "each_point")]
)
def test_a_run_with_spoilt_attempts_replays(tmp_path, layout_name, mode):
    faults = {"thresholds/windows1": "count", "sweep/0001": "histogram", "sweep/0002": "state"}

    def hook(name, method, arguments):
        if faults.get(lab.bench.tape.key) == method:
            del faults[lab.bench.tape.key]
            raise TransientError("A passing fault.")

    bench = {"optics.layout": layout_name, "calibration.mode": mode, "monitor.driver": "twin"}
    bench["simulation.attenuator_shutters"] = [layout_name == "tap", False, False]
    lab = Lab(SHORT | LEVELS | bench, hook)
    assert len(lab.run(tmp_path / "run.h5").spoilt) == 3
    assert replay(tmp_path / "run.h5").differences == ()


@pytest.mark.parametrize(
    ("key", "method", "calls"),
    [
        ("sittings/1/checks", "read_power_w", [60]),
        ("checks/split1", "histogram", [1]),
        ("thresholds/scan", "histogram", [100, 101]),  # taken for the tagger's limit
    ],
)
def test_a_fault_late_in_a_record_leaves_nothing_that_a_replay_lacks(tmp_path, key, method, calls):
    seen = []

    def hook(name, called, arguments):
        if (lab.bench.tape.key, called) == (key, method):
            seen.append(called)
            if len(seen) in calls:
                raise TransientError("A passing fault.")

    levels = {} if key == "thresholds/scan" else LEVELS
    lab = Lab(SHORT | levels | {"monitor.driver": "twin"}, hook)
    run = lab.run(tmp_path / "run.h5")
    assert run.spoilt or "cut_short" in run.records[key].data
    assert replay(run.path).differences == ()


def test_a_failed_run_replays(tmp_path):
    with pytest.raises(MeasurementError):
        Lab({"sweep.mu": [1e-9]}).run(tmp_path / "run.h5")
    assert replay(tmp_path / "run.h5").agrees


def test_resume_and_replay_need_no_history(tmp_path):
    calibrate()
    path = interrupted(
        tmp_path / "run.h5", "point 1/2 stored", SHORT | LEVELS | {"calibration.mode": "stored"}
    )
    shutil.rmtree(history.history_folder())
    assert resume(path, report=False).status == "complete"
    assert replay(path).agrees


def test_resume_refuses_another_instrument(tmp_path, monkeypatch):
    path = interrupted(tmp_path / "run.h5", "point 1/5 stored")
    identity = instruments.Twin.identity
    monkeypatch.setattr(
        instruments.PowerMeter, "identity", lambda s: replace(identity(s), serial="B")
    )
    with pytest.raises(InputError, match="as its meter"):
        resume(path)
    assert load_run(path).sittings == 1
    with h5py.File(path, "r+") as file:
        del file["sittings/1/end"]
    with pytest.raises(InputError, match="THE BENCH MAY NOT BE SAFE"):
        resume(path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"input_gains": (1, 0.76, 1, 1)}, "threshold for 2 clicks no longer holds"),
        ({"delays_ps": (23_400, 48_700, 99_730, 65_000)}, "window of input 4"),
        ({"pixel_efficiencies": tuple(0.85 * PAPER)}, "no longer holds"),
    ],
)
def test_resume_refuses_a_bench_that_has_changed(tmp_path, monkeypatch, change, words):
    path, world = interrupted(tmp_path / "run.h5", "point 1/5 stored"), connect.World
    monkeypatch.setattr(
        connect, "World", lambda s, *rest: world(s.model_copy(update=change), *rest)
    )
    with pytest.raises(MeasurementError, match=words):
        resume(path)
    assert len(load_run(path).points) == 1


def test_resimulation_uses_what_was_measured_and_never_the_stored_truth(tmp_path):
    truth = {"pixel_efficiencies": [0.15, 0.3], "dark_cps": 9000, "delays_ps": [5000, 80_000]}
    truth |= {"pulse_heights_v": [0.2, 0.5], "attenuator_drift_db": [0.7, 0, 0]}
    run = Lab({f"simulation.{key}": value for key, value in truth.items()}).run(tmp_path / "r.h5")
    lie = run.settings | {"simulation": {"pixel_efficiencies": [0.5, 0.4]}}
    rewrite(run.path, "campaign", settings=json.dumps(lie))
    result = replay(run.path, resimulate=True)
    twin, first, second = result.result.run, run.points[0].data, result.result.run.points[0].data
    assert result.agrees
    assert twin.origin == "resimulation"
    assert not np.array_equal(first["histograms"], second["histograms"])
    fit = result.result.fit  # two fits lie between it and the truth
    assert fit.total_efficiency == pytest.approx(0.45, rel=0.01)
    assert abs(fit.shares[0] - 1 / 3) < 3 * 2**0.5 * fit.shares_sigma[0] < 0.04
    assert second["thresholds_v"] == pytest.approx(first["thresholds_v"], abs=0.03)
    assert second["window_starts"] == pytest.approx(first["window_starts"], abs=4)
    assert second["dials_db"] == pytest.approx(first["dials_db"], abs=0.1)
    assert counts_of(twin).dark_probability == pytest.approx(9000 * 2e-9, rel=0.1)


@pytest.mark.long
def test_resimulation_shows_where_crosstalk_departs_from_an_ideal_detector(cli, tmp_path):
    Lab({"simulation.crosstalk": 0.02}).run(tmp_path / "run.h5")
    outcome = cli("replay", "run.h5", "--resimulate", "--json")
    assert (outcome.status, outcome.json["agrees"]) == (1, False)
    assert "clicks differ from an ideal detector's by +" in outcome.json["differences"][0]


@pytest.mark.long
def test_what_if(original):
    what_if = {"sweep.mu": [4, 10], "sweep.seconds_per_point": 100, "simulation.crosstalk": 0.01}
    with pytest.raises(InputError, match="--resimulate"):
        replay(original.run.path, overrides=what_if)
    result = replay(original.run.path, resimulate=True, overrides=what_if)
    assert result.agrees
    assert [point.pulses for point in result.result.run.points] == [10**9] * 2
    longer, shorter = result.result.fit, original.fit
    assert longer.shares_statistical_sigma[0] < shorter.shares_statistical_sigma[0] / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("then", "now", "differs"),
    [
        (np.inf, np.inf, False),
        ([1, -np.inf, np.nan], [1, -np.inf, np.nan], False),
        (np.inf, 5.0, True),
        (np.inf, -np.inf, True),
        (5.0, np.nan, True),
        (True, False, True),
    ],
)
def test_an_infinity_agrees_only_with_itself(then, now, differs):
    assert bool(_difference(then, now)) == differs
