"""Campaigns on a detector with no pixels: by its edge, and by thresholds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import poisson

import labctl
from labctl.campaign.settings import build_settings
from labctl.campaign.steps import steps_of
from labctl.campaign.summary import summarise
from labctl.errors import InputError, MeasurementError, SetupError
from labctl.measurements.sweep.analysis import counts_of
from labctl.report.sections import plots_in, sections_of
from labctl_drivers.twins.instruments import TimeTagger
from tests.app.edge_benches import EDGE, drawn_edge, efficiency_pull, true_confusion
from tests.app.helpers import SHORT, Lab, stop_at
from tests.app.rough_benches import TRUE_METER

UNCHECKED = {f"checks.{name}": False for name in ("meter", "attenuators", "sweep")}
QUICK = EDGE | SHORT | UNCHECKED | {"thresholds.levels_v": [0.05]}


def measured(tmp_path, overrides):
    return summarise(Lab(overrides).run(tmp_path / "run.h5"), replicas=0)


def assert_poisson(run):
    """The empty pulses need no sorting, so they say what the classes must hold."""
    for sample in (s for s in counts_of(run).samples if s.levels[1] == 1):
        mean = -np.log(sample.clicks[0] / sample.pulses)
        expected = sample.pulses * poisson.pmf([1, 2, 3], mean)
        assert sample.clicks[1:4] == pytest.approx(expected, rel=0.02)


def test_the_one_setting_gives_the_efficiency_and_the_confusion(tmp_path):
    result = measured(tmp_path, EDGE | SHORT)
    assert [warning.code for warning in result.warnings] == ["simulated"]
    assert result.fit.model_name == "loss"
    assert abs(efficiency_pull(result)) < 3
    assert_poisson(result.run)
    for photons in (2, 3):
        true = true_confusion(result, photons)
        assert result.fit.confusion[1:, photons] == pytest.approx(true, rel=0.25, abs=1e-4)
    assert "spectrum" in plots_in(sections_of(result))


def test_the_noise_of_unfolded_counts_does_not_get_a_sound_bench_rejected(tmp_path):
    goodness = measured(tmp_path, EDGE | {"simulation.seed": 11}).fit.goodness
    assert goodness.dof > 20
    assert not goodness.rejected


def test_a_blinded_bright_check_does_not_make_stray_light_pass_for_ringing(tmp_path):
    bench = drawn_edge(39)
    between, late, *_ = measured(tmp_path, bench).fit.health
    assert between.value == pytest.approx(bench["simulation.light_between_pulses"], rel=0.1)
    assert between.sigma < 0.01
    assert "ringing" not in late.found


def test_errors_cover_the_truth_on_a_rough_bench(tmp_path):
    result = measured(tmp_path, drawn_edge(2) | SHORT | {"thresholds.levels_v": [0.04]})
    assert abs(efficiency_pull(result)) < 3
    assert result.fit.total_efficiency_sigma < 0.02
    assert result.fit.samples[-1].levels[-1] >= 3
    assert not result.fit.goodness.rejected


def test_a_recabled_run_resumes_replays_and_resimulates(tmp_path, monkeypatch):
    monkeypatch.setattr(TimeTagger, "fine_cabling", "Move the cables.")
    calls, lab, path = set(), Lab(QUICK), tmp_path / "run.h5"
    lab.hook = lambda name, method, _: calls.add((method, lab.world.cabling))
    with pytest.raises(KeyboardInterrupt) as stop:
        lab.run(path, stop_at("point 2"))
    assert "back on the tagger's inputs" in stop.value.__notes__[0]
    assert ("fine_histogram", "fine") in calls
    assert not calls & {("fine_histogram", "normal"), ("count", "fine"), ("histogram", "fine")}

    run = labctl.resume(path, report=False).run
    asked = [note["text"][:4] for note in run.below("log") if note["kind"] == "question"]
    assert asked == ["Move", "Put ", "Move", "Put "]
    assert labctl.replay(path).agrees
    again = labctl.replay(path, resimulate=True)
    assert again.agrees
    assert again.consistency.dof >= 6


def test_a_tagger_may_start_its_bins_anywhere(tmp_path, monkeypatch):
    whole, starts = TimeTagger.fine_histogram, iter(range(7000, 11_000, 131))

    def round_the_peak(*arguments):
        taken, start = whole(*arguments), next(starts)
        return replace(taken, counts=taken.counts[:, start : start + 8192].copy())

    monkeypatch.setattr(TimeTagger, "fine_histogram", round_the_peak)
    result = measured(tmp_path, QUICK)
    assert [warning.code for warning in result.warnings] == ["simulated"]
    assert_poisson(result.run)


def test_a_sync_that_loses_pulses_spoils_the_point(tmp_path, monkeypatch):
    whole = TimeTagger.fine_histogram

    def lossy(*arguments):
        taken = whole(*arguments)
        return replace(taken, starts=round(0.99 * taken.starts))

    monkeypatch.setattr(TimeTagger, "fine_histogram", lossy)
    with pytest.raises(MeasurementError, match="The sync gave"):
        measured(tmp_path, QUICK | {"campaign.retries": 0})


def test_peaks_that_do_not_part_stop_the_run_before_its_sweep(tmp_path):
    with pytest.raises(SetupError, match="no peak for two photons"):
        measured(tmp_path, QUICK | {"simulation.laser_pulse_fwhm_ps": 500})


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ({"detector.model": "pixels"}, "detector.model cannot be"),
        ({"thresholds.count": 3}, "thresholds.count cannot be"),
        ({"thresholds.levels_v": [0.05, 0.15]}, "one threshold"),
        ({"campaign.steps": ["sweep", "source"]}, "labctl classify"),
        ({"sweep.mu": [1] * 41}, "at most 40"),
        ({"simulation.crosstalk": 0.01}, "simulated only with"),
    ],
)
def test_what_an_edge_cannot_do_is_refused(overrides, said):
    with pytest.raises(InputError, match=said):
        steps_of(build_settings({}, EDGE | overrides))


def test_thresholds_read_a_detector_with_no_pixels(tmp_path):
    loss = {"detector.model": "loss", "thresholds.count": 5}
    result = measured(tmp_path, loss | SHORT | TRUE_METER | UNCHECKED)
    assert [warning.code for warning in result.warnings] == ["simulated"]
    assert result.fit.most_clicks == 5
    assert abs(efficiency_pull(result)) < 3
    assert_poisson(result.run)


def test_a_slow_laser_needs_no_more_bins_than_a_fast_one(tmp_path):
    slow = {"optics.rate_hz": 1e3, "sweep.seconds_per_point": 200, "simulation.laser_power_w": 1}
    result = measured(tmp_path, QUICK | slow | {"simulation.laser_drift_per_hour": 0})
    point = result.run.points[0].data
    assert point["fine_histogram"].size == 100_000
    assert result.run.path.stat().st_size < 3e6
    window_s = 1e-12 * point["bin_ps"] * point["window_bins"]
    dark_probability = result.run.records["thresholds/dark"]["dark_probability"]
    assert dark_probability == pytest.approx(140 * window_s, rel=0.3)
    assert result.fit.most_clicks > 2
    assert abs(efficiency_pull(result)) < 3
