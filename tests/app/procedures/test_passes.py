"""Passes that would count no pulse, or every one, are left out."""

import pytest
from scipy.stats import binom

import labctl
from tests.app.helpers import LEVELS, Lab, stop_at
from tests.app.rough_benches import detector, twin

# Four equal pixels, and one level in each pass.
ONE_INPUT = LEVELS | detector([1] * 4, 0.8) | twin(tagger_inputs=1)
SWEEP = ONE_INPUT | {"sweep.mu": [0.001, 0.02, 1], "sweep.seconds_per_point": 1}


def measured(run):
    return [(point.data["mu_target"], point.levels[1]) for point in run.points]


def test_levels_that_the_light_cannot_reach_are_not_measured(tmp_path):
    left_s = []

    def note(progress):
        if progress.text == "point 2/12 stored":
            left_s.append(progress.left_s)

    run = Lab(SWEEP).run(tmp_path / "run.h5", note)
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

    later = [record for record in run.below("sweep")[2:]]
    took_s = run.below("checks")[-1]["clock_s"] - later[0]["clock_s"]
    assert left_s == [pytest.approx(took_s, rel=0.3)]


@pytest.mark.parametrize("skip_idle", [True, False])
def test_a_resume_takes_the_passes_that_the_run_began_with(tmp_path, monkeypatch, skip_idle):
    path = tmp_path / "run.h5"
    lab = Lab(SWEEP | {"passes.skip_idle": skip_idle, "checks.sweep": False})
    if not skip_idle:  # as 0.2.0 stored its settings
        dump = type(lab.settings).model_dump
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(
                type(lab.settings), "model_dump", lambda s, **k: dump(s, exclude={"passes"}, **k)
            )
            lab.run(path, stop_at("point 2/12 stored"))
    else:
        with pytest.raises(KeyboardInterrupt):
            lab.run(path, stop_at("point 2/12 stored"))
    run = labctl.resume(path, report=False).run
    assert len(run.points) == (9 if skip_idle else 12)
    assert labctl.replay(path).agrees


def test_a_pass_in_which_every_pulse_passes_every_level_is_left_out(tmp_path):
    bright = {"sweep.mu": [1, 40], "sweep.seconds_per_point": 0.1, "thresholds.scan_pulses": 2e4}
    lab = Lab(bright | detector([1] * 6, 0.9) | twin(tagger_inputs=1))
    run = lab.run(tmp_path / "run.h5")
    print(run.records["thresholds/scan"]["sinking_mu"], measured(run))
    assert [level for mu, level in measured(run) if mu == 40] == [1, 3, 4, 5, 6]
