"""Passes that would count no pulse, or every one, are left out."""

from functools import partialmethod

import pytest
from scipy.stats import binom

import labctl
from tests.app.helpers import LEVELS, NO_CHECKS, Lab, stop_at
from tests.app.rough_benches import detector, twin

# Four equal pixels, and one level in each pass.
ONE_INPUT = LEVELS | detector([1] * 4, 0.8) | twin(tagger_inputs=1)
SWEEP = ONE_INPUT | {"sweep.mu": [0.001, 0.02, 1], "sweep.seconds_per_point": 1}


def measured(run):
    return [(point.data["mu_target"], point.levels[1]) for point in run.points]


def test_levels_that_the_light_cannot_reach_are_not_measured(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        Lab(SWEEP).run(tmp_path / "run.h5", stop_at("point 2/12 stored"))
    run = labctl.resume(tmp_path / "run.h5", report=False).run
    wanted = [
        (mu, level)
        for mu in (0.001, 0.02, 1)
        for level in (1, 2, 3, 4)
        if 1e7 * binom.sf(level - 2, 4, 0.2 * mu) > 30  # the level below is reached
    ]
    assert measured(run) == wanted
    assert len(wanted) == 9
    assert [point.label for point in run.points][2] == "point 5"
    assert labctl.replay(run.path).agrees


def test_a_run_that_stored_no_such_setting_goes_on_taking_every_pass(tmp_path, monkeypatch):
    path, lab = tmp_path / "run.h5", Lab(SWEEP | NO_CHECKS | {"passes.skip_idle": False})
    dump = partialmethod(type(lab.settings).model_dump, exclude={"passes"})
    with monkeypatch.context() as patch:
        patch.setattr(type(lab.settings), "model_dump", dump)
        with pytest.raises(KeyboardInterrupt):
            lab.run(path, stop_at("point 3/12 stored"))
    run = labctl.resume(path, report=False).run
    assert "passes" not in run.settings
    assert len(run.points) == 12
    assert labctl.replay(path).agrees


def test_the_forecast_leaves_out_the_passes_that_will_be_skipped(tmp_path):
    heard = []
    sweep = {"sweep.mu": [1, 1e-4, 1e-4], "sweep.seconds_per_point": 1000}
    Lab(ONE_INPUT | NO_CHECKS | sweep).run(tmp_path / "run.h5", heard.append)
    stored = [each for each in heard if each.kind == "stored" and each.text.startswith("point")]
    assert len(stored) < 12
    assert stored[0].left_s == pytest.approx(1000 * (len(stored) - 1), rel=0.2)


def test_a_pass_in_which_every_pulse_passes_every_level_is_left_out(tmp_path):
    bright = {"sweep.mu": [1, 20], "sweep.seconds_per_point": 0.1}
    run = Lab(bright | detector([1] * 6, 0.9) | twin(tagger_inputs=1)).run(tmp_path / "run.h5")
    # At μ = 20, 2e-6 of the pulses have under two clicks, and 2e-3 under four.
    levels = [level for mu, level in measured(run) if mu == 20]
    assert levels[:1] + levels[-3:] == [1, 4, 5, 6]
    assert 2 not in levels
