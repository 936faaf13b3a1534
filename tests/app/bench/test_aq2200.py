"""A campaign on Yokogawa's attenuators, whose filters are slow and whose shutters need rest."""

import numpy as np
import pytest

import labctl

pytestmark = pytest.mark.usefixtures("few_refits")

MODELS = {"attenuator1": "aq2200_331", "attenuator2": "aq2200_332", "attenuator3": "aq2200_342"}
TRUTH = {"simulation.pixel_efficiencies": [0.8], "simulation.speed": 0}
BRIEF = {
    "sweep.mu": [0.5, 2],
    "sweep.seconds_per_point": 1,
    "thresholds.levels_v": [0.05],
    "thresholds.dark_seconds": 1,
    "calibration.readings": 2,
}


def test_a_campaign_rests_every_shutter_and_waits_for_every_filter(tmp_path):
    bench = tmp_path / "bench.toml"
    with labctl.emulate(bench, models=MODELS, overrides=TRUTH) as emulators:
        result = labctl.run_campaign(
            bench=bench, out=tmp_path / "run.h5", overrides=BRIEF, report=False
        )
    for moves_s in emulators._devices["attenuator1"].shutter_moves_s.values():
        rests_s = np.diff(moves_s[:-1])  # the last move makes the bench safe, and waits for nothing
        assert len(rests_s) > 10
        assert rests_s.min() >= 4  # as two clients ask
    assert result.fit.total_efficiency == pytest.approx(0.8, abs=0.01)
    assert result.run.spoilt == ()
