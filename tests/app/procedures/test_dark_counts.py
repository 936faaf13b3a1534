"""Laser light that leaks round the shutters is no dark count."""

import pytest

from labctl.campaign.summary import summarise
from labctl.readouts.thresholds import analysis
from tests.app.helpers import LEVELS, PAPER, SHORT, Lab
from tests.app.rough_benches import TRUE_METER, twin

LEAKING = LEVELS | SHORT | TRUE_METER | twin(attenuator_leak=1e-10, afterpulsing=0.02)
DARK_CPS = 140 * 1.02  # with their afterpulses


def test_the_bias_step_states_dark_counts_and_efficiency_without_the_leak(tmp_path):
    run = Lab(LEAKING | {"campaign.steps": ["bias"]}).run(tmp_path / "run.h5")
    bias = summarise(run).steps["bias"]
    assert bias.dark_cps.value == pytest.approx(DARK_CPS, abs=3 * bias.dark_cps.sigma)
    assert bias.dark_cps.sigma < 8
    assert bias.curve.plateau_dark_cps == pytest.approx(DARK_CPS, abs=30)
    assert bias.leak_cps == pytest.approx(1800, rel=0.1)
    # The leak is 1.9 % of the light, and afterpulses count as clicks here.
    assert bias.plateau.value == pytest.approx(1.02 * PAPER.sum(), rel=0.009)


def test_the_fit_gets_dark_counts_without_the_leak_and_an_older_run_says_so(tmp_path):
    run = Lab(LEAKING | {"thresholds.dark_seconds": 10}).run(tmp_path / "run.h5")
    dark = run.records["thresholds/dark"]
    assert dark["dark_cps"] == pytest.approx(DARK_CPS, abs=21)
    assert dark["dark_probability"] == pytest.approx(DARK_CPS * 2e-9, rel=0.15)
    assert not analysis.classify(run).warnings

    all_cps = dark.data.pop("leak_cps") + dark["dark_cps"]  # as 0.2.0 stored it
    dark.data.update(dark_cps=all_cps, dark_counts=10 * all_cps, duration_s=10)
    assert [warning.code for warning in analysis.classify(run).warnings] == ["leak_in_dark_counts"]
