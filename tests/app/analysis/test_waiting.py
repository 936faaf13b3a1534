"""What makes long analyses shorter, or easier to wait for."""

import io
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from labctl.analysis.fitting.fit import fit_counts
from labctl.detector import click_slopes, stand_ins_for
from labctl.waiting import advance, showing_work, working
from tests.app.analysis.made_counts import made_counts

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    "weights",
    [
        RANDOM.uniform(0.7, 1.3, 150),
        RANDOM.lognormal(0, 0.6, 300),
        np.linspace(1, 1.5, 32),
        np.concatenate([np.zeros(40), np.ones(100), [30, 100]]),
    ],
)
def test_stand_ins_give_every_pixels_slope(weights):
    efficiencies, mu = weights[None] / weights.sum(), np.geomspace(0.01, 5 * len(weights), 9)
    stand_ins = stand_ins_for(efficiencies[0])
    assert len(stand_ins.efficiencies) < 0.6 * len(weights)
    exact, found = (click_slopes(efficiencies, mu, 0.01, 1e-4, s) for s in (None, stand_ins))
    found = found._replace(by_efficiency=stand_ins.weights @ found.by_efficiency)
    for ours, theirs in zip(found, exact, strict=True):
        for sample in range(len(mu)):
            scale = np.abs(theirs[0, sample]).max()
            assert np.abs(ours[0, sample] - theirs[0, sample]).max() < 1e-8 * scale


def test_a_fit_is_the_same_with_stand_ins(monkeypatch):
    monkeypatch.setattr("labctl.inference.minimise._CHUNK", 1)
    counts = made_counts(np.linspace(0.9, 1.1, 40) / 50, (1, 10, 40), pulses=1e5)
    exact = fit_counts(counts, replicas=0)
    monkeypatch.setattr("labctl.inference.refit_model._MANY_PIXELS", 1)
    found = fit_counts(counts, replicas=0)
    assert found.efficiencies == pytest.approx(exact.efficiencies, rel=1e-5)
    assert found.efficiencies_sigma == pytest.approx(exact.efficiencies_sigma, rel=1e-3)


def test_a_small_fit_runs_on_one_thread_and_gives_the_others_back(mocker):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def note(*_):
        seen.append(threads())
        return ()

    seen = []
    mocker.patch("labctl.analysis.fitting.fit.fit_warnings", note)
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        fit_counts(made_counts(), replicas=0)
        assert (seen, threads()) == ([{1}], {2})


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.counted = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        if "3/4" in self.getvalue():
            self.counted.set()


def test_long_work_draws_a_line_and_takes_it_away(monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr("labctl.waiting._QUIET_S", 1000)
    with showing_work(), working("Quick"):
        pass
    monkeypatch.setattr("labctl.waiting._QUIET_S", 0)
    with working("Called from Python"):
        fit_counts(made_counts(), replicas=0)
    assert not terminal.getvalue()
    with showing_work(), working("Fitting"), working("refits"):
        advance(3, 4)
        assert terminal.counted.wait(30)
    *_, line, blank, end = terminal.getvalue().split("\r")
    assert "Fitting: refits 3/4" in line
    assert (blank, end) == (" " * len(line), "")
