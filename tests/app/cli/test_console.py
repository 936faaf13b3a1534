"""Wildcards, consoles that stop, pipes that close, and the scripts that start labctl."""

import io
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from labctl.cli import common
from labctl.cli.main import main
from labctl.results import Table
from labctl.runs.run import load_run
from tests.app.helpers import SHORT, sets, started

pytestmark = pytest.mark.usefixtures("no_figures", "few_refits")

SLOW_TO_STOP = """
import signal, time
try:
    print("ready", flush=True)
    time.sleep(60)
except KeyboardInterrupt:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    time.sleep(0.6)
    print("safe")
"""


def test_wildcards_stand_for_files_in_order_of_name(cli, tmp_path, mocker):
    report = mocker.patch("labctl.api.reports.write_report", side_effect=KeyboardInterrupt)
    (tmp_path / "[a]" / "d3.h5").mkdir(parents=True)
    for name in ("d2.h5", "d1.h5", "d1.h5.journal", "e.h5"):
        (tmp_path / "[a]" / name).touch()
    cli("report", "[a]/e.h5", "[a]/d*.h5")
    assert [path.name for path in report.call_args.args] == ["e.h5", "d1.h5", "d2.h5"]
    outcome = cli("report", "x?.h5")
    assert (outcome.status, "x?.h5 does not exist: no file matches" in outcome.err) == (2, True)


def test_columns_line_up_where_greek_is_spelt_out(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    common.prepare_streams()
    common._draw(Table("t", ("μ and η", "first"), [("σ", "second"), ("12345678", "third")]))
    lines = written.getvalue().decode("cp1252").splitlines()
    assert "mu and eta" in lines[1]
    assert lines[1].index("first") == lines[3].index("second") == lines[4].index("third")


@pytest.mark.parametrize("terminal", [False, True], ids=["pipe", "bar"])
def test_a_run_goes_to_its_end_while_the_console_is_stopped(tmp_path, monkeypatch, terminal):
    class Stopped(io.BytesIO):
        def isatty(self):
            return terminal

        def write(self, data):
            waited.append(ended.wait(0 if waited else 300))
            return super().write(data)

    ended, waited, path = threading.Event(), [], tmp_path / "run.h5"
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(screen := Stopped(), "utf-8"))
    monkeypatch.setattr("labctl.campaign.runner._keep_fit", lambda _: ended.set() or sys.exit(0))
    with pytest.raises(SystemExit):
        main(["run", "--out", str(path), *sets(SHORT)])
    assert (waited[0], load_run(path).status) == (True, "complete")
    assert b"point 2/2 stored" in screen.getvalue()


@pytest.mark.parametrize(("closed", "status"), [("stdout", 1), ("stderr", 0)])
def test_a_reader_that_has_gone_is_no_error_to_report(closed, status):
    reader, writer = os.pipe()
    os.close(reader)
    with started("check", "--json", **{closed: writer}) as process:
        os.close(writer)
        out, err = process.communicate(timeout=100)
    assert process.returncode == status
    assert all(line.startswith("Warning: ") for line in (err or "").splitlines())
    assert "SIMULATED" in (out or err)


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_under_a_script_lets_the_clean_up_finish():
    script = f"""
import signal, sys, time
from tools import environment
signal.signal(signal.SIGINT, signal.default_int_handler)
environment.call(sys.executable, "-c", {SLOW_TO_STOP!r})
print("the next check")
"""
    options = {"cwd": Path(__file__).parents[3] / "scripts", "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, **options) as top:
        assert top.stdout.readline() == b"ready\n"
        top.send_signal(signal.SIGINT)
        assert (top.communicate(timeout=60)[0], top.returncode) == (b"safe\n", 130)
