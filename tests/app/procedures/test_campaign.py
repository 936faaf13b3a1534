import json

import numpy as np
import pytest

from labctl.analysis.fitting.fit import fit_counts
from labctl.api.campaigns import dry_run, run_campaign
from labctl.errors import MeasurementError
from labctl.measurements.sweep.analysis import counts_of
from labctl.runs.run import load_run
from labctl_drivers.errors import TransientError
from tests.app.helpers import LEVELS, PAPER, SHORT, Lab, sets

pytestmark = pytest.mark.usefixtures("no_figures")

IN_THE_NOISE = {"thresholds.levels_v": [0.004, 0.14, 0.23, 0.3]}


def fitted(tmp_path, overrides, name="run.h5"):
    return fit_counts(counts_of(Lab(overrides).run(tmp_path / name)), replicas=0)


def assert_recovers(fit, truth, *codes):
    truth = np.sort(truth)
    assert fit.total_efficiency == pytest.approx(truth.sum(), rel=0.01)
    assert np.all(np.abs(fit.shares - truth / truth.sum()) <= 4 * fit.shares_sigma + 1e-12)
    assert fit.shares_sigma.max() < 0.005
    assert [warning.code for warning in fit.warnings] == ["simulated", *codes]


@pytest.mark.parametrize("truth", [[0.7], [0.5, 0.2], [0.1, 0.45, 0.25], PAPER.tolist()])
def test_a_campaign_recovers_a_hidden_detector(tmp_path, truth):
    assert_recovers(fitted(tmp_path, {"simulation.pixel_efficiencies": truth}), truth)


@pytest.mark.parametrize("mode", ["each_point", "once"])
@pytest.mark.parametrize("layout", ["tap", "switch", "manual"])
def test_every_layout_reaches_each_mu_and_recovers_the_detector(tmp_path, layout, mode):
    lab = Lab(
        {"optics.layout": layout, "calibration.mode": mode, "optics.meter_port": 2}
        | (LEVELS if mode == "once" else {})
    )
    run, true_mus = lab.true_mus(tmp_path / "run.h5")
    assert true_mus == pytest.approx([0.1, 0.2, 0.5, 1, 2], rel=0.01)
    assert [point.mu for point in run.points] == pytest.approx(true_mus, rel=0.01)
    assert {point.data["calibration"] for point in run.points} == {mode}
    assert_recovers(fit_counts(counts_of(run), replicas=0), PAPER)
    assert lab.is_dark()


def test_a_meter_that_reads_high_lowers_the_total_and_leaves_the_shares(tmp_path):
    true, high = (
        fitted(tmp_path, {"simulation.meter_gain_error": e}, f"{e}.h5") for e in (0, 0.04)
    )
    assert true.total_efficiency / high.total_efficiency == pytest.approx(1.04, abs=0.015)
    assert np.all(np.abs(high.shares - PAPER / PAPER.sum()) < 4 * high.shares_sigma)


def test_half_a_decibel_of_drift_is_calibrated_away(tmp_path):
    assert_recovers(fitted(tmp_path, {"simulation.attenuator_drift_db": [0, 0.5, 0.5]}), PAPER)


def test_a_monitor_divides_out_the_drift_that_the_budget_must_otherwise_carry(tmp_path):
    drifting = {"calibration.mode": "once", "sweep.seconds_per_point": 600}
    drifting |= {"simulation.laser_drift_per_hour": 0.04, "uncertainty.laser_drift_per_hour": 0.04}
    blind, true_mus = Lab(drifting).true_mus(tmp_path / "blind.h5")
    assert 0.015 < true_mus[-1] / blind.points[-1].mu - 1 < blind.points[-1].budget.scatter
    watched = Lab(drifting | {"monitor.driver": "twin"}).run(tmp_path / "watched.h5")
    assert watched.points[-1].budget.scatter < 0.005
    assert_recovers(fit_counts(counts_of(watched), replicas=0), PAPER)


def test_thresholds_windows_and_dark_counts_are_found(tmp_path):
    heights_v, delays_ps = [0.08, 0.2, 0.26, 0.4], [5_000, 99_800, 40_000, 70_000]
    truth = {"pulse_heights_v": heights_v, "delays_ps": delays_ps, "dark_cps": 5000}
    run = Lab(SHORT | {f"simulation.{k}": v for k, v in truth.items()}).run(tmp_path / "run.h5")
    data = run.points[0].data
    assert data["thresholds_v"] == pytest.approx([0.05, 0.136, 0.235, 0.325], abs=0.012)
    centres_ps = (data["window_starts"] + 10) * 100
    assert np.all(np.abs((centres_ps - delays_ps + 500) % 100_000 - 700) < 150)
    assert counts_of(run).dark_probability == pytest.approx(5000 * 2e-9, rel=0.06)
    assert run.points[0].histograms.shape == (4, 1000)


def test_given_thresholds_and_windows_skip_the_scan(tmp_path):
    given = {"levels_v": [0.055, 0.14, 0.23, 0.3], "window_centres_ns": [23.5, 48.9, 100, 61.5]}
    run = Lab({f"thresholds.{key}": value for key, value in given.items()}).run(tmp_path / "r.h5")
    assert "thresholds/scan" not in run.records
    assert_recovers(fit_counts(counts_of(run), replicas=0), PAPER)


def test_a_given_threshold_on_a_riser_is_warned_of(tmp_path):
    run = Lab(SHORT | {"thresholds.levels_v": [0.055, 0.18, 0.23, 0.3]}).run(tmp_path / "run.h5")
    assert any(w.code == "threshold_on_slope" and "[2]" in w.message for w in run.warnings)


def test_the_same_seed_gives_the_same_run(tmp_path):
    first, again, other = (
        Lab(SHORT | LEVELS | {"simulation.seed": seed})
        .run(tmp_path / f"{n}.h5")
        .points[1]
        .histograms
        for n, seed in enumerate([7, 7, 8])
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("overrides", "status", "words"),
    [
        ({"simulation.sync_connected": "false"}, 1, "no sync"),
        ({"detector.pixels": 5}, 1, "has 4 steps, but detector.pixels is 5"),
        ({"detector.pixels": 3}, 1, "at least 4 steps, but detector.pixels is 3"),
        ({"sweep.mu": [1, 1e-9]}, 1, "cannot reach μ = 1e-09"),
        ({"sweep.mu": [1e9]}, 2, "cannot reach μ = 1e+09"),
        ({"simulation.laser_power_w": 0.1}, 1, "meter is out of range"),
        ({"simulation.laser_power_w": 1e-9}, 1, "meter sees only"),
        ({"thresholds.levels_v": [0.055, 0.23, 0.14, 0.3]}, 1, "c3 above c2"),
        (IN_THE_NOISE | {"simulation.blind_ns": 0}, 1, "more clicks than pulses"),
        (IN_THE_NOISE, 1, "a second in the dark"),
        ({"thresholds.window_centres_ns": [23.5, 48.9, 100, 70]}, 1, "window of input 4 misses"),
        ({"detector.bias_ua": 12.5}, 1, "latched"),
        ({"detector.bias_ua": 14}, 2, "max_bias_ua"),
        ({"sweep.muu": [1]}, 2, "Did you mean sweep.mu?"),
        ({"campaign.steps": ["swep"]}, 2, "Did you mean sweep?"),
    ],
)
def test_each_fault_gives_one_clear_error_and_loses_nothing(
    cli, tmp_path, overrides, status, words
):
    outcome = cli("run", "--out", "run.h5", "--json", *sets(overrides))
    assert outcome.status == status
    assert words in outcome.json["error"]
    assert outcome.err.count("Error:") == 1
    assert "Traceback" not in outcome.err
    assert (tmp_path / "run.h5").exists() == (status == 1)
    if status == 1:
        run = load_run(tmp_path / "run.h5")
        assert run.status == "failed"
        kept = [*run.records.values(), *run.spoilt]
        assert any(json.loads(record.tape or "[]") for record in kept) or "meter" in words
        assert cli("show", "run.h5", "--json").json["status"] == "failed"


def test_impossible_counts_keep_their_raw_histograms(tmp_path):
    lab = Lab({"thresholds.levels_v": [0.055, 0.23, 0.14, 0.3]})
    with pytest.raises(MeasurementError):
        lab.run(tmp_path / "run.h5")
    assert load_run(tmp_path / "run.h5").spoilt[0]["histograms"].sum() > 1e6
    assert lab.is_dark()


@pytest.mark.parametrize("fraction", [0.001, 0.5, 0.999])
def test_a_point_that_latches_part_way_is_kept_marked_and_taken_again(tmp_path, fraction):
    def hook(name, method, arguments):
        if method == "histogram" and lab.bench.tape.key == "sweep/0003":
            lab.hook = None
            lab.world._latches_due_s.append(lab.world.clock.now_s() + 10 * fraction)

    lab = Lab(LEVELS, hook)
    run = lab.run(tmp_path / "run.h5")
    assert [(r.key, "latched" in r.spoilt) for r in run.spoilt] == [("sweep/0003", True)]
    assert 0 < run.spoilt[0]["histograms"].sum() < 1.01 * run.points[2].histograms.sum()
    assert_recovers(fit_counts(counts_of(run), replicas=0), PAPER)


def test_retries_are_bounded(tmp_path):
    def hook(name, method, arguments):
        if method == "histogram" and lab.bench.tape.key == "sweep/0002":
            raise TransientError("The link timed out.")

    lab = Lab(SHORT | {"campaign.retries": 2}, hook)
    with pytest.raises(MeasurementError, match=r"failed 3 times running\. The link timed out"):
        lab.run(tmp_path / "run.h5")
    run = load_run(tmp_path / "run.h5")
    assert (len(run.points), len(run.spoilt)) == (1, 3)


def test_the_forecast_closes_in_on_the_time_that_is_left(tmp_path):
    lab, seen = Lab({"sweep.seconds_per_point": 100}), []
    lab.run(tmp_path / "run.h5", lambda p: seen.append((lab.world.clock.now_s(), p.left_s)))
    end_s = lab.world.clock.now_s()
    assert all(abs(now_s + left_s - end_s) < 0.15 * end_s for now_s, left_s in seen)


def test_a_dry_run_times_the_campaign_and_lists_the_stops(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    overrides = {"optics.layout": "manual", "sweep.mu": [0.3, 3, 9]}
    rehearsal = dry_run(overrides=overrides)
    assert not list(tmp_path.iterdir())
    lab, asked = Lab(overrides | {"simulation.seed": 99}), []
    lab.run(tmp_path / "run.h5", lambda p: asked.append(p.kind))
    assert rehearsal.duration_s == pytest.approx(lab.world.clock.now_s(), rel=0.1)
    assert sum(len(step.stops) for step in rehearsal.steps) == asked.count("question") > 6


def test_a_dry_run_of_a_real_bench_opens_nothing(cli):
    cli("init")
    known = sets({"detector.bias_ua": 22, "limits.max_bias_ua": 25, "optics.detector_ratio": 0.01})
    command = ["run", "--bench", "examples/paper-bench.toml", "--dry-run", "--json"]
    steps = cli(*command, *known).json["steps"]
    assert "Switch the laser on." in steps[0]["stops"]
    assert steps[-1]["duration_s"] > 50 + 5 * 2 * 22 / 2  # each point ramps down and up at 2 µA/s
    assert "max_biased_power_w" in cli(*command, *known, "--set", "sweep.mu=[500]").err
    assert "detector.bias_ua" in cli(*command).err


def test_an_existing_file_is_never_overwritten(cli, tmp_path):
    (tmp_path / "run.h5").write_text("last night")
    assert cli("run", "--out", "run.h5").status == 2
    assert (tmp_path / "run.h5").read_text() == "last night"


def test_a_later_fit_or_look_never_writes_to_the_run(cli, tmp_path):
    path = run_campaign(out=tmp_path / "run.h5", overrides=SHORT | LEVELS, report=False).run.path
    before = path.read_bytes()
    for command in (["fit"], ["fit", "--method", "paper"], ["show"], ["replay"]):
        assert cli(*command, path).status == 0
    assert cli("fit", path, "--out", path).status == 2
    assert path.read_bytes() == before


def test_dark_counts_above_a_tenth_of_the_pulse_rate_hide_no_stair(tmp_path):
    slow = {"optics.rate_hz": 1e5, "simulation.laser_power_w": 0.023, "simulation.dark_cps": 1e4}
    assert_recovers(fitted(tmp_path, slow | {"sweep.seconds_per_point": 300}), PAPER)


def test_many_dark_counts_leave_the_shares_alone(tmp_path):
    fit = fitted(tmp_path, {"simulation.dark_cps": 3e5, "thresholds.dark_seconds": 30})
    assert_recovers(fit, PAPER)  # this twin has no dead time, so none is found


def test_a_latch_before_the_dark_count_does_not_pass_for_a_quiet_detector(tmp_path):
    def hook(name, method, arguments):
        if method == "count" and lab.bench.tape.key == "thresholds/dark":
            lab.hook = None
            lab.world._latches_due_s.append(lab.world.clock.now_s())

    lab = Lab(SHORT | {"simulation.dark_cps": 2e4}, hook)
    run = lab.run(tmp_path / "run.h5")
    assert run.records["thresholds/dark"]["dark_cps"] == pytest.approx(2e4, rel=0.03)
    assert [record.key for record in run.spoilt] == ["thresholds/dark"]


def test_a_dark_count_too_short_for_faint_light_is_warned_of(tmp_path):
    faint = {"simulation.dark_cps": 1e5, "sweep.mu": [1e-4], "sweep.seconds_per_point": 1000}
    counts = counts_of(Lab(faint).run(tmp_path / "run.h5"))
    assert "dark_count_too_short" in [warning.code for warning in counts.warnings]


@pytest.mark.parametrize("mode", ["each_point", "once"])
@pytest.mark.parametrize("drift", [0.004, 0.1])
def test_a_laser_that_drifts_faster_than_stated_is_warned_of(tmp_path, mode, drift):
    long = {"sweep.mu": [1], "sweep.seconds_per_point": 1800, "calibration.mode": mode}
    run = Lab(LEVELS | long | {"simulation.laser_drift_per_hour": drift}).run(tmp_path / "run.h5")
    assert ("laser_drift" in [warning.code for warning in run.warnings]) == (drift > 0.005)


def test_a_dry_run_owns_up_to_its_stand_in_and_to_missing_calibrations(cli):
    cli("init")
    odd = {"detector.bias_ua": 10, "limits.max_bias_ua": 12, "sweep.mu": [1e-12]}
    outcome = cli("run", "--bench", "examples/paper-bench.toml", "--dry-run", "--json", *sets(odd))
    assert {w["code"] for w in outcome.json["warnings"]} >= {
        "rehearsal_stopped",
        "calibration_missing",
    }
    assert "NOT BE SAFE" not in outcome.err
