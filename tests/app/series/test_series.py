import csv
import json
import re
import shutil
import signal
from pathlib import Path
from statistics import NormalDist
from types import SimpleNamespace

import pytest

import labctl
from labctl.bench.connect import connect
from labctl.campaign.series_attendant import Attendant
from labctl.campaign.settings import build_settings, load_settings
from labctl.errors import DetectorError, InputError
from labctl.report.live_series import SeriesFollower
from labctl_drivers.roles import Request
from labctl_drivers.twins.instruments import BiasSource
from tests.app.helpers import sets
from tests.app.three_detectors import DETECTORS, Person, cryostat, pulls, warm_up

pytestmark = pytest.mark.usefixtures("few_refits")

UNCHECKED = {f"checks.{name}": False for name in ("meter", "attenuators", "sweep")}
BRIEF = UNCHECKED | {"thresholds.levels_v": [0.04], "sweep.mu": [1], "calibration.readings": 2}
QUICK = BRIEF | {"simulation.pixel_efficiencies": [0.8], "limits.max_ramp_ua_per_s": 1000}
BIASES_UA = [6, 12.5, 7, 10]  # the twin latches at 12 µA
SAMPLE = Path(__file__).parents[2] / "samples" / "series-v1"


@pytest.fixture(scope="module")
def curve(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LABCTL_HOME", str(folder))
        vary, named = {"detector.bias_ua": BIASES_UA}, {"detector.name": ["=1+1 <b>"]}
        return labctl.run_series(vary=vary | named, out=folder / "s", overrides=QUICK, report=False)


@pytest.fixture
def copy(curve, tmp_path):
    return shutil.copytree(curve.folder, tmp_path / "copy")


def test_efficiency_against_bias_comes_out_and_a_latch_costs_one_member(curve):
    assert [run.status for run in curve.runs] == ["complete", "failed", "complete", "complete"]
    assert (curve.status, curve.runs[1].figures) == ("partial", {})
    for run in (curve.runs[0], *curve.runs[2:]):
        found = run.figures["total_efficiency"]
        true = 0.8 * NormalDist(6.5, 0.78).cdf(run.values["detector.bias_ua"])
        assert abs(found.value - true) < 3 * found.own_sigma < 0.05 * true
        # The bench's stated 2.52 % and 0.19 %.
        assert found.common_sigma / found.value == pytest.approx(0.025272, abs=1e-6)


def test_a_member_is_an_ordinary_run(curve):
    assert not labctl.replay(curve.runs[0].path).differences


def test_the_report_draws_the_curves_and_exports_them(curve, copy):
    page = labctl.write_report(copy).path.read_text(encoding="utf-8")
    assert 'data-name="total_efficiency_against_detector_bias_ua"' in page
    assert "not_drawn" not in page
    assert "<b>" not in page.replace("<b>Warning", "")
    with (copy / "series.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["detector.bias_ua"]) for row in rows] == BIASES_UA
    assert not rows[0]["detector.name"].startswith("=")
    assert (rows[1]["total_efficiency"], rows[1]["warnings"]) == ("", "partial")
    last = curve.runs[3].figures["total_efficiency"]
    assert float(rows[3]["total_efficiency_own_sigma"]) == pytest.approx(last.own_sigma)


def test_another_run_cannot_pass_for_a_member(curve, copy):
    shutil.copy(curve.runs[0].path, copy / curve.runs[2].path.name)
    assert labctl.show(copy).runs[2].status == "unreadable"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "newer labctl"),
        ('"file": "', '"file": "../', "is damaged"),
        ("{", "[", "is damaged"),
    ],
)
def test_a_series_file_that_cannot_be_trusted_is_refused(copy, old, new, message):
    path = copy / "series.json"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        labctl.resume(copy)


def test_a_folder_in_use_is_left_alone(curve):
    for folder, message in ((curve.folder, "holds a series"), (curve.folder.parent, "not empty")):
        with pytest.raises(InputError, match=message):
            labctl.run_series(vary={"detector.bias_ua": [9]}, out=folder)


def test_the_sample_still_resumes(tmp_path):
    result = labctl.resume(shutil.copytree(SAMPLE, tmp_path / "sample"), report=False)
    assert result.status == "complete"
    assert result.runs[1].figures["total_efficiency"].value == pytest.approx(0.6, rel=0.02)


def test_a_missing_calibration_is_found_before_the_first_member(tmp_path):
    overrides, out = QUICK | {"optics.detector_ratio": 0.0108}, tmp_path / "s"
    labctl.calibrate(ratio=True)
    for vary, message in (
        ({"optics.wavelength_nm": [1550, 1310]}, "at 1310 nm; those of .* 1550 nm cannot stand in"),
        ({"optics.detector_port": [2, 3]}, "optics.detector_port = 3"),
    ):
        with pytest.raises(InputError, match=message) as stop:
            labctl.run_series(vary=vary, out=out, overrides=overrides)
        ((key, values),) = vary.items()
        assert f"Calibrate with --set {key}={values[1]}" in stop.value.__notes__[0]
    with pytest.raises(labctl.InstrumentError, match="takes a rate"):
        labctl.run_series(vary={"optics.rate_hz": [1e7, 1.3e8]}, out=out, overrides=QUICK)
    assert not out.exists()


def test_a_fault_of_the_bench_stops_all(cli, no_figures):
    vary = "simulation.sync_connected=[true,false,true]"
    flags = [word.replace("False", "false") for word in sets(QUICK)]
    stopped = cli("run", "--vary", vary, "--out", "s", *flags)
    assert stopped.status == 1
    assert "no sync" in stopped.err
    assert stopped.err.count("labctl resume") == stopped.err.count('labctl resume "s"') == 1
    shown = cli("show", "s", "--json").json
    assert [run["status"] for run in shown["runs"]] == ["complete", "failed", "waiting"]
    assert shown["runs"][0]["values"] == {"simulation.sync_connected": True}
    assert shown["runs"][0]["fit"]["total_efficiency"] == pytest.approx(0.8, rel=0.02)
    assert Path(shown["report"]).is_file()


def test_a_bias_that_stays_on_stops_the_night_whatever_the_warning_says(tmp_path, monkeypatch):
    set_current_ua, stuck = BiasSource.set_current_ua, []

    def sticking(source, current_ua):
        if stuck:
            raise labctl.InstrumentError("No answer.")
        return set_current_ua(source, current_ua)

    def fail(progress):
        if progress.text.startswith("point 1/1 in member 1/2"):
            stuck.append(True)
            raise DetectorError("It does not count.")

    monkeypatch.setattr(BiasSource, "set_current_ua", sticking)
    monkeypatch.setattr("labctl.bench.safe.unsafe_text", lambda _: "In other words.")
    vary = {"detector.bias_ua": [9, 10]}
    with pytest.raises(DetectorError):
        labctl.run_series(vary=vary, out=tmp_path / "s", overrides=QUICK, progress=fail)
    assert [run.status for run in labctl.show(tmp_path / "s").runs] == ["failed", "waiting"]


def test_the_words_of_a_detectors_error_decide_nothing(tmp_path):
    def fail(progress):
        if progress.text.startswith("point 1/1 in member 1/2"):
            error = DetectorError("It does not count.")
            error.add_note("IT MAY NOT BE SAFE to trust this detector.")
            raise error

    how = {"out": tmp_path / "s", "overrides": QUICK, "report": False, "progress": fail}
    result = labctl.run_series(vary={"detector.bias_ua": [9, 10]}, **how)
    assert [run.status for run in result.runs] == ["failed", "complete"]


def test_ctrl_c_still_works_after_a_detector_has_failed(tmp_path):
    def press(progress):
        if progress.text.endswith("in member 2/2 (10 µA)"):
            signal.raise_signal(signal.SIGINT)

    vary, overrides = {"detector.bias_ua": [12.5, 10]}, QUICK | {"campaign.retries": 0}
    with pytest.raises(KeyboardInterrupt):
        labctl.run_series(vary=vary, out=tmp_path / "s", overrides=overrides, progress=press)
    assert [run.status for run in labctl.show(tmp_path / "s").runs] == ["failed", "interrupted"]


def test_a_laser_worked_by_hand_is_switched_off_at_the_end_though_a_detector_failed(tmp_path):
    """A latch must neither stop the series for that laser, nor leave it on."""
    bench, asked = tmp_path / "bench.toml", []
    truth = QUICK | {"simulation.speed": 0, "optics.attenuators": 1}
    with labctl.emulate(bench, overrides=truth) as served:
        bench.write_text(re.sub(r'"pilas"\naddress = .*', '"manual"', bench.read_text()))
        person = SimpleNamespace(ask=lambda r: (asked.append(r.value), served.world.ask(r)))
        result = labctl.run_series(
            vary={"detector.bias_ua": [12.5, 12.6]},
            bench=bench,
            out=tmp_path / "s",
            overrides=BRIEF | {"campaign.retries": 0},
            operator=person,
            report=False,
        )
    assert [run.status for run in result.runs] == ["failed", "failed"]
    assert asked == [False, 10e6, True, False]


def test_the_live_page_follows_the_series(tmp_path, no_figures):
    follower, seen = SeriesFollower(tmp_path / "s"), []
    assert follower.status()["state"] == "waiting"

    def look(progress):
        if progress.text.startswith("point 1/1 in member 2/2"):
            seen.extend([follower.status(), follower.body()])

    vary = {"detector.bias_ua": [9, 10]}
    labctl.run_series(vary=vary, out=tmp_path / "s", overrides=QUICK, report=False, progress=look)
    status, body = seen
    assert status["headline"] == "Member 2/2 (10 µA). Step sweep: measuring point 1/1"
    assert 0.5 <= status["fraction"] < 1
    assert "total_efficiency_against" in body["html"]
    assert "Member 2/2 (10 µA): Run and instruments" in body["html"]
    assert follower.status()["state"] == "complete"
    assert follower.body()["version"] != body["version"]


def test_the_dry_run_lists_each_request_once():
    bench = Path(labctl.__file__).parents[1] / "config" / "paper-bench.toml"
    known = {"detector.pixels": 1, "detector.bias_ua": 10, "limits.max_bias_ua": 11}
    vary = {"sweep.seconds_per_point": [1, 2], "optics.wavelength_nm": [1550, 1310]}
    members = labctl.dry_run(bench=bench, overrides=BRIEF | known, vary=vary).steps
    off, on, rate = (
        "Switch the laser off.",
        "Switch the laser on.",
        "Set the laser's pulse rate to 10 MHz.",
    )
    assert [member.stops for member in members] == [
        [off, "Feed the bench with light of 1550 nm.", rate, on],
        [],
        [off, "Feed the bench with light of 1310 nm.", rate, on],
        [off],
    ]


def test_detectors_that_share_cables_are_connected_by_hand():
    vary = {
        "detectors": [{"detector.name": "A", "optics.detector_port": 2}, {"detector.name": "B"}]
    }
    assert labctl.dry_run(overrides=QUICK, vary=vary).steps[1].stops == [
        "Connect the fibre, signal cable and bias cable to the detector B."
    ]


@pytest.mark.parametrize(("monitor", "expected"), [(False, [True]), (True, [True, False, True])])
def test_a_laser_worked_by_hand_stays_on_unless_a_monitor_must_be_zeroed(monitor, expected):
    class Noting(list):
        def ask(self, request):
            self.append(request.value)

    twins = build_settings({}, {"monitor.driver": "twin"} if monitor else {})
    manual = twins.laser.model_copy(update={"driver": "manual"})
    attendant = Attendant(asked := Noting())
    attendant.begin(twins.model_copy(update={"laser": manual}))
    for on in (True, False, False, True):
        attendant.ask(Request(f"Switch it {on}.", "emitting", on))
    assert asked == expected


def test_a_night_on_the_emulators_is_killed_twice_and_warms_up_once(tmp_path):
    night, left = tmp_path / "night", tmp_path / "left"
    quick = {"simulation.speed": 0, "limits.max_ramp_ua_per_s": 1000, "optics.rate_hz": 2e7}
    quick |= {"optics.attenuators": 1, "optics.fixed_loss_db": 50}  # fewer messages
    overrides = BRIEF | {"optics.fixed_loss_db": {1550: 50, 1310: 50}}
    with cryostat(tmp_path, quick, DETECTORS[1:]) as served:
        world, box, person = served.world, served._devices["bias"], Person(served.world)
        how, warmed = {"operator": person, "report": False}, []

        def killed_in(member, start):
            """Keep the folder and the bias as they are at that moment, with no clean-up."""
            levels_ua = []

            def listener(progress):
                if progress.text.startswith("windows in member 2/2") and not warmed:
                    warmed.append(warm_up(world, for_s=20, k_per_s=0.2))
                if progress.text.startswith(f"point 1/1 in member {member}/2"):
                    shutil.copytree(night, left, ignore=shutil.ignore_patterns("*.lock"))
                    levels_ua.extend(box.values["BiasCurrent"])
                    raise KeyboardInterrupt

            with pytest.raises(KeyboardInterrupt):
                start(progress=listener, **how)
            shutil.rmtree(night)
            left.rename(night)
            box.exchange(json.dumps({"command": "SetAllBiasCurrents", "value": levels_ua}))
            assert world.bias_ua == 10

        files = {"campaign": tmp_path / "campaign.toml", "bench": tmp_path / "bench.toml"}
        files["vary"] = {"optics.wavelength_nm": [1310]}  # scripts/checks/series.py has both
        far = [{"detector.name": "D", "optics.detector_port": 5, "tagger.inputs": [1]}]
        with pytest.raises(labctl.InstrumentError, match="port 5"):
            labctl.run_series(bench=files["bench"], vary={"detectors": far}, out=night)
        killed_in(
            1, lambda **how: labctl.run_series(**files, out=night, overrides=overrides, **how)
        )
        killed_in(2, lambda **how: labctl.resume(night, **how))
        result = labctl.resume(night, bench=files["bench"], **how)
    assert result.status == "complete"
    assert sum(run.to_json()["sittings"] - 1 for run in result.runs) == 3
    assert max(map(abs, pulls(result))) < 3
    seen = world.exposure
    assert (seen.biased_while_warm, seen.biased_detectors, seen.latches) == (False, 1, 0)
    assert [text.split()[-2] for text in person.asked] == ["1310"] * 3
    assert box.values["BiasCurrent"] == [12.5, 0, 0, 0]  # the first is someone else's


def test_an_id900_reads_a_detector_on_any_of_its_inputs(tmp_path):
    with cryostat(tmp_path, {"simulation.speed": 0}) as served:
        settings = load_settings(bench=tmp_path / "bench.toml", overrides={"tagger.inputs": [3, 1]})
        served.world.set_biases_ua([0, 0, 10])  # C, with its 140 dark counts a second
        with connect(settings) as bench:
            for number in (1, 2):
                bench.tagger.set_threshold_v(number, 0.04)
            assert list(bench.tagger.count(10)) == [pytest.approx(1400, abs=150), 0]
            assert bench.tagger.intervals(10, 1000, 100).starts == pytest.approx(1400, abs=150)
