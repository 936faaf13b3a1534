"""A request to stop stands until it is obeyed."""

import contextlib
import signal
import subprocess
import sys
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path

import pytest

import labctl
from labctl.bench.output import unblocked
from labctl.bench.signals import Interrupted, catching_signals
from tests.app.helpers import LEVELS, NO_CHECKS, SHORT, signal_in_a_destructor


def signal_in_a_callback():
    doomed = set()
    reference = weakref.ref(doomed, lambda _: signal.raise_signal(signal.SIGTERM))
    del doomed
    assert reference() is None


def signal_under_a_broad_except():
    with suppress(BaseException):
        signal.raise_signal(signal.SIGTERM)


SWALLOWERS = [signal_in_a_destructor, signal_in_a_callback, signal_under_a_broad_except]


def test_a_signal_raises_once_and_waits_while_held():
    before, reached = signal.getsignal(signal.SIGTERM), []
    with pytest.raises(Interrupted) as stop, catching_signals():  # noqa: PT012
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGINT)
            reached.append("past a second signal")
    assert stop.value.exit_status == 128 + signal.SIGTERM
    with pytest.raises(Interrupted), catching_signals() as signals:  # noqa: PT012
        signals.hold = True
        signal.raise_signal(signal.SIGINT)
        reached.append("end of the clean-up")
    assert len(reached) == 2
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_signal_that_was_caught_does_not_deafen_labctl_for_good(monkeypatch):
    caught = []
    with suppress(Interrupted), catching_signals():
        for now_s in (100, 102):
            monkeypatch.setattr(time, "monotonic", lambda now_s=now_s: now_s)
            try:
                signal.raise_signal(signal.SIGINT)
            except Interrupted:
                caught.append(now_s)
    assert caught == [100, 102]


@pytest.mark.parametrize("swallow", SWALLOWERS)
def test_a_swallowed_stop_comes_again_at_each_call_and_at_the_end(swallow, monkeypatch):
    ignored, refused = [], []
    monkeypatch.setattr(sys, "unraisablehook", ignored.append)
    with pytest.raises(Interrupted, match="SIGTERM"), labctl.open_bench() as bench:  # noqa: PT012
        bench.darken()
        swallow()
        for call in (bench.tagger.sync_rate_hz, bench.darken):
            try:
                call()
            except Interrupted:
                refused.append(call)
    assert (len(refused), ignored) == (2, [])
    with labctl.open_bench() as bench:  # as in the next cell of a notebook
        assert bench.illuminate(0.1) == pytest.approx(0.1, rel=0.01)


def test_other_errors_of_a_destructor_are_still_shown(monkeypatch):
    class Faulty:
        def __del__(self):
            raise ValueError

    ignored = []
    monkeypatch.setattr(sys, "unraisablehook", ignored.append)
    with catching_signals():
        Faulty()
    assert [dropped.exc_type for dropped in ignored] == [ValueError]
    assert sys.unraisablehook == ignored.append


def test_a_script_can_use_the_bench_while_it_cleans_up_after_a_stop():
    rates_hz = []
    with pytest.raises(Interrupted), labctl.open_bench() as bench:  # noqa: PT012
        bench.illuminate(0.1)
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            rates_hz.append(bench.tagger.sync_rate_hz())
    assert rates_hz == [10e6]


def test_a_signal_just_as_the_block_ends_does_not_skip_its_clean_up():
    def at_the_exit(frame, event, _):
        if frame.f_code is contextlib._GeneratorContextManager.__exit__.__code__:
            sys.setprofile(None)
            signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

    block = labctl.open_bench()  # kept, as by a notebook's traceback: collecting it would clean up
    with pytest.raises(Interrupted), block as bench:  # noqa: PT012
        bench.illuminate(0.1)
        sys.setprofile(at_the_exit)
    assert not any(bench._bench.guard.hazards().values())


@pytest.mark.parametrize("moment", ["point 1/2 stored", "point 2/2 stored"])
def test_a_series_does_not_measure_on_after_a_swallowed_stop(tmp_path, moment):
    def listener(progress):
        if progress.text.endswith(moment):
            signal_in_a_destructor()

    with pytest.raises(Interrupted):
        labctl.run_series(
            vary={"detector.bias_ua": [9, 10]},
            out=tmp_path / "night",
            overrides=SHORT | LEVELS | NO_CHECKS,
            progress=listener,
            report=False,
        )
    (member,) = (tmp_path / "night").glob("*.h5")
    assert len(labctl.load_run(member).points) == int(moment[6])


def test_a_command_with_no_bench_does_not_end_in_success_after_a_swallowed_stop(cli, mocker):
    mocker.patch("labctl.cli.main.wait_for", side_effect=lambda paths: signal_in_a_destructor())
    outcome = cli("init", "folder")
    assert outcome.status == 128 + signal.SIGTERM
    assert "Stopped by SIGTERM" in outcome.err


def test_a_signal_while_a_thread_starts_comes_out_as_a_stop(monkeypatch):
    def start_with_a_signal(thread):
        signal.raise_signal(signal.SIGTERM)
        start(thread)

    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", start_with_a_signal)
    with pytest.raises(Interrupted), catching_signals(), unblocked():
        pass


def test_a_stop_that_a_library_turns_into_another_error_comes_out_as_a_stop():
    with pytest.raises(Interrupted) as stop, catching_signals():  # noqa: PT012
        signal_under_a_broad_except()
        error = SystemError("returned a result with an exception set")
        error.add_note("what the clean-up had to say")
        raise error
    assert (stop.value.__cause__, stop.value.__notes__) == (error, error.__notes__)


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="forks, and sends POSIX signals")
def test_signals_at_random_moments_of_a_series():
    script = Path(__file__).parents[3] / "scripts" / "checks" / "signals.py"
    done = subprocess.run([sys.executable, script, "10"], capture_output=True, text=True)
    assert (done.returncode, "stopped" in done.stdout) == (0, True), done.stdout + done.stderr
