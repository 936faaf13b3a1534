"""The way to go on that labctl prints after a stop works when it is followed."""

import json
import runpy
import shlex
from pathlib import Path
from unittest.mock import patch

import pytest

import labctl
from labctl.campaign import steps
from tests.app.helpers import LEVELS, NO_CHECKS, sets

pytestmark = pytest.mark.usefixtures("no_figures", "few_refits")

QUICK = LEVELS | NO_CHECKS | {"campaign.steps": ["mine"]}
SERIES = {"detector.bias_ua": [9, 10]}
PLUGIN = """
from pathlib import Path
import labctl

@labctl.step("mine")
def mine(session):
    if Path("stop").exists():
        raise KeyboardInterrupt
    session.take("a", lambda: {"x": 1})
"""


@pytest.fixture(autouse=True)
def stopping_plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my step.py").write_text(PLUGIN, "utf-8")
    Path("stop").touch()


@pytest.mark.parametrize("flags", [["--out=r.h5"], ["--out=s", "--vary=detector.bias_ua=[9,10]"]])
def test_the_advised_command_names_the_plugin(cli, flags):
    def afresh(*words):
        with patch.dict(steps._STEPS):  # as a new process, which knows no step of the last
            return cli(*words)

    def follow(outcome):
        assert outcome.status == 130
        return afresh(*shlex.split(outcome.err.splitlines()[-1])[1:])

    overrides = sets({key: json.dumps(value) for key, value in QUICK.items()})
    stopped_again = follow(afresh("run", "--plugin", "my step.py", *flags, *overrides))
    Path("stop").unlink()
    assert follow(stopped_again).status == 0


@pytest.mark.parametrize("series", [False, True])
def test_a_step_that_was_defined_in_python_is_resumed_from_python(series):
    with patch.dict(steps._STEPS):
        runpy.run_path("my step.py")
        with pytest.raises(KeyboardInterrupt) as stop:  # noqa: PT012
            if series:
                labctl.run_series(vary=SERIES, out="s", overrides=QUICK)
            else:
                labctl.run_campaign(out="r.h5", overrides=QUICK)
        Path("stop").unlink()
        advice = stop.value.__notes__[-1].splitlines()[-1]
        assert eval(advice).status == "complete"
