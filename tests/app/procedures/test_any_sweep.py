"""Sweeps and benches that are far from the default. The truth is the twins' own."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from labctl.analysis.fitting.fit import fit_counts
from labctl.effects.acquisition import Acquisition
from labctl.effects.sweep_data import SweepData
from labctl.effects.table import EFFECTS
from labctl.measurements.sweep.analysis import counts_of
from labctl.readouts.kinds import READOUTS
from labctl.readouts.thresholds.readout import ThresholdReadout
from labctl.runs.point import Point
from labctl.session.acquire import set_thresholds
from labctl_drivers.twins.instruments import TimeTagger
from tests.app.drawn_sweeps import MOST_SIGMAS, accusations, drawn_sweep, is_sound, unwarned_pulls
from tests.app.helpers import LEVELS, PAPER, Lab
from tests.app.rough_benches import TRUE_METER, pulls, twin


def measured(tmp_path, overrides, lab=None):
    lab = lab or Lab(TRUE_METER | overrides)
    fit = fit_counts(counts_of(lab.run(tmp_path / "run.h5")), replicas=0)
    return fit, {row.id: row for row in fit.health}, pulls(fit, lab.settings)


@pytest.mark.parametrize("mu", [[4, 5], [4, 15]])
def test_a_sweep_with_next_to_no_empty_pulses_keeps_its_corrections(tmp_path, mu):
    fit, health, off = measured(tmp_path, LEVELS | {"sweep.mu": mu} | twin(satellite_pulse=0.03))
    assert list(health) == [effect.id for effect in EFFECTS if effect.id != "edge_overlap"]
    assert health["late_light"].sizes["light"] == pytest.approx(0.03 / 0.97, rel=0.1)
    assert np.abs(off).max() < 3
    assert fit.total_efficiency_sigma < 0.015


@pytest.mark.parametrize("size", [1e-4, 1e-3])
def test_a_pre_pulse_that_blinds_the_inputs_is_named_and_allowed_for(tmp_path, size):
    early = twin(satellite_pulse=size, satellite_delay_ns=97)
    fit, health, off = measured(tmp_path, LEVELS | early)
    assert [row.id for row in fit.health if row.status == "fault"] == []
    assert health["dead_time"].status == "corrected"
    assert len(health["dead_time"].constraints) == 6
    assert np.abs(off).max() < 3


@pytest.mark.parametrize(
    ("effect", "fault"),
    [
        ("dead_time", twin(satellite_pulse=0.01, satellite_delay_ns=97)),
        ("pulse_energy", twin(pulse_energy_noise=0.3)),
    ],
)
def test_a_fault_beyond_its_model_is_warned_of(tmp_path, effect, fault):
    fit, health, _ = measured(tmp_path, LEVELS | fault)
    assert health[effect].status == "fault"
    assert any("to correct" in warning.message for warning in fit.warnings)


def test_ringing_is_not_taken_for_light_in_a_sweep_with_no_faint_point(tmp_path):
    fit, health, off = measured(tmp_path, {}, Lab(drawn_sweep(237)))
    assert fit.inseparable_pixels == ((0, 1, 2, 3),)
    assert np.isnan(health["dead_time"].shares_change).all()
    assert "ringing" in health["late_light"].found
    assert abs(off[0]) < 2


def test_one_refit_that_runs_away_does_not_set_the_error(tmp_path):
    counts = counts_of(Lab(drawn_sweep(116)).run(tmp_path / "run.h5"))
    refitted, fisher = fit_counts(counts), fit_counts(counts, replicas=0)
    assert refitted.total_efficiency_sigma == pytest.approx(fisher.total_efficiency_sigma, rel=0.2)


def test_a_bright_point_whose_first_input_is_often_blind_does_not_stop_the_run(tmp_path):
    blinding = twin(light_between_pulses=0.03, tagger_dead_time_ns=6)
    fit, health, off = measured(tmp_path, LEVELS | {"sweep.mu": [4, 15]} | blinding)
    assert [sample.levels for sample in fit.samples] == [(0, 1, 2, 3, 4), (0, 2, 3, 4)]
    assert health["dead_time"].value == pytest.approx(6 - 1, abs=1.5)  # less the window's half
    assert np.abs(off).max() < 3


def test_a_large_drift_is_warned_of_though_the_first_point_is_bright(tmp_path):
    falling = {"sweep.mu": [5, 2, 1, 0.5, 0.1], "sweep.seconds_per_point": 200}
    fit, health, _ = measured(tmp_path, LEVELS | falling | twin(polarisation_drift_per_hour=1))
    assert health["drift"].status == "fault"
    assert any("too much to correct" in warning.message for warning in fit.warnings)


@pytest.mark.parametrize("detector", [{"detector.model": "loss"}, {"readout.kind": "edge"}])
def test_afterpulses_are_not_taken_for_light_where_clicks_do_not_saturate(tmp_path, detector):
    lab = Lab(TRUE_METER | detector | twin(afterpulsing=0.02, pixel_efficiencies=[0.8]))
    fit = fit_counts(counts_of(lab.run(tmp_path / "run.h5")), replicas=0)
    (echoes,) = (row for row in fit.health if row.id == "late_light")
    assert echoes.sizes["afterpulses"] == pytest.approx(0.02, rel=0.1)
    assert abs(echoes.total_change) < 0.003
    assert abs(fit.total_efficiency - 0.8) < 2 * fit.total_efficiency_sigma


def test_a_sweep_far_fainter_than_its_leak_is_right(tmp_path):
    bench = {"sweep.mu": [1e-4]} | twin(attenuator_leak=1e-9, pixel_efficiencies=[0.8])
    fit, health, off = measured(tmp_path, bench)
    assert health["leak"].status == "corrected"
    assert abs(off[0]) < 2
    assert 0.02 < fit.total_efficiency_sigma < 0.15  # only the bright checks tell, by their dials


@pytest.mark.parametrize("row", [0, 1])
def test_an_input_that_loses_tags_is_named_and_the_laser_is_not_blamed(tmp_path, monkeypatch, row):
    lab, random, histogram = Lab(TRUE_METER), np.random.default_rng(1), TimeTagger.histogram

    def lossy(*arguments):
        taken = histogram(*arguments)
        taken.counts[row] = random.binomial(taken.counts[row], 0.995)
        return taken

    monkeypatch.setattr(TimeTagger, "histogram", lossy)
    fit, health, off = measured(tmp_path, {}, lab)
    assert health["pulse_energy"].status == health["leak"].status == "sound"
    assert health["windows"].status == "fault"
    if row == 0:
        assert "≥1 clicks" in health["windows"].found
        assert health["windows"].value == pytest.approx(0.005, rel=0.2)
    else:  # double clicks that come out low would look the same, so both are named
        assert health["pulse_heights"].status == "fault"
    assert "bench_fault" in {warning.code for warning in fit.warnings}
    assert np.abs(off).max() < 3


def test_an_allowance_is_no_finding_and_each_figure_is_that_of_its_text(tmp_path):
    _, health, _ = measured(tmp_path, LEVELS | twin(light_between_pulses=1e-9, dark_cps=100))
    assert "ns" not in health["dead_time"].found
    assert np.isnan(health["dead_time"].value)
    (tmp_path / "run.h5").unlink()
    _, health, _ = measured(tmp_path, LEVELS | twin(light_between_pulses=0.05))
    between = health["light_between_pulses"]
    assert f"± {100 * between.sigma:.2f} %" in between.found


@pytest.mark.parametrize("seed", range(4))
def test_a_drawn_sweep_of_a_drawn_detector_is_right(tmp_path, seed):
    """A short version of scripts/checks/drawn_sweeps.py."""
    lab = Lab(drawn_sweep(seed, most_pixels=6))
    fit = fit_counts(counts_of(lab.run(tmp_path / "run.h5")), replicas=0)
    assert max(unwarned_pulls(fit, lab.settings).values()) < MOST_SIGMAS
    assert not (is_sound(seed) and accusations(fit))


class Totals(ThresholdReadout):
    """A readout with no histograms: it only counts."""

    def acquiring(self, session):
        return nullcontext(partial(self.count, session))

    def count(self, session, reading, duration_s, label, checked):
        set_thresholds(session, reading.thresholds_v)
        data = {
            "at_least": np.sort(session.tagger.count(duration_s))[::-1],
            "levels": np.array(reading.levels),
            "pulses": round(duration_s * session.settings.optics.rate_hz),
            "duration_s": duration_s,
        }
        session.keep(data)
        return Point(label, data)

    def classify(self, run):
        def counted(point):
            at_least = np.array(point.at_least, float)
            return Acquisition(point.label, 1, point.pulses, point.levels[1:], at_least, point.data)

        checks = {r.key.partition("/")[2]: Point(r.key, r.data) for r in run.below("checks")}
        sweep = SweepData(tuple(map(counted, run.points)), pixels=4)
        return replace(sweep, checks={name: counted(point) for name, point in checks.items()})


def test_the_sweep_takes_a_readout_that_has_no_histograms(tmp_path, monkeypatch):
    monkeypatch.setitem(READOUTS, "thresholds", Totals())
    fit, health, off = measured(tmp_path, LEVELS | twin(dark_cps=0))
    assert fit.shares == pytest.approx(PAPER / PAPER.sum(), abs=0.005)
    assert np.abs(off).max() < 3
    unchecked = {row.id for row in health.values() if row.status == "unchecked"}
    assert unchecked >= {"light_between_pulses", "late_light", "dead_time"}
    assert health["drift"].status == "sound"
