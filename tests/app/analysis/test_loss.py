"""A detector with no pixels, from its counts to every use of its fit."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom, poisson

import labctl
from labctl.analysis.fitting.fit import fit_counts
from labctl.analysis.planning.plan_errors import Conditions
from labctl.analysis.planning.plan_next import decide
from labctl.detector import LossModel
from labctl.errors import InputError
from labctl.files.detector_file import read_detector
from labctl.files.stored_fit import read_fit
from labctl.files.tables.counts_table import write_counts
from labctl.inference.counts import Counts, Sample
from tests.app.analysis.made_counts import codes, made_counts

ETA = 0.8
SAMPLE = Path(__file__).parents[2] / "samples" / "detector-v2.json"


def counted(photons, top, rng, dark=0.0, eta=ETA):
    """Pulse by pulse."""
    clicks = rng.binomial(photons, eta) + rng.poisson(-np.log1p(-dark), len(photons))
    return tuple(np.bincount(clicks.clip(max=top), minlength=top + 1).tolist())


def sweep(mus=(0.5, 2, 6), top=5, pulses=20_000, seed=0, **detector):
    rng, levels = np.random.default_rng(seed), tuple(range(top + 1))
    photons = [rng.poisson(mu * rng.normal(1, 0.003), pulses) for mu in mus]
    clicks = [counted(each, top, rng, **detector) for each in photons]
    samples = (Sample(mu, row, levels, 0.003) for mu, row in zip(mus, clicks, strict=True))
    return Counts(tuple(samples), mu_uncertainty=0.02)


def test_p_is_binomial_with_dark_counts_and_an_open_top():
    whole = [
        np.convolve(binom.pmf(range(60), m, 0.7), poisson.pmf(range(60), -np.log(0.9)))
        for m in range(13)
    ]
    expected = np.add.reduceat(np.transpose(whole), range(6))
    assert LossModel(5).response_matrix([0.7], 12, 0.1) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("top", [1, 5])
def test_slopes_are_those_of_the_poisson_law(top):
    def law(eta=0.7, log_mu=0.0, dark=0.1):
        mean = eta * np.array([[0.0], [0.3], [9.0]]) * np.exp(log_mu) - np.log1p(-dark)
        return np.hstack([poisson.pmf(range(top), mean), poisson.sf(top - 1, mean)])

    found = LossModel(top).click_slopes([0.7], [0, 0.3, 9], 0.1)
    assert found.probabilities == pytest.approx(law(), rel=1e-12)
    slopes = found.by_efficiency[:, 0], found.by_log_mu, found.by_dark_probability
    for slope, (name, at) in zip(
        slopes, {"eta": 0.7, "log_mu": 0, "dark": 0.1}.items(), strict=True
    ):
        difference = law(**{name: at + 1e-6}) - law(**{name: at - 1e-6})
        assert slope == pytest.approx(difference / 2e-6, abs=1e-8)


def test_the_errors_cover_the_truth():
    fits = [fit_counts(sweep(seed=s, pulses=3000), model="loss", replicas=0) for s in range(60)]
    pulls = [(f.total_efficiency - ETA) / f.total_efficiency_statistical_sigma for f in fits]
    assert abs(np.mean(pulls)) < 0.4
    assert np.std(pulls) == pytest.approx(1, abs=0.25)
    assert np.mean([f.goodness.deviance / f.goodness.dof for f in fits]) == pytest.approx(
        1, abs=0.15
    )
    assert np.mean([f.agreement.deviance for f in fits]) == pytest.approx(2, abs=0.7)


@pytest.mark.parametrize("method", ["likelihood", "paper"])
def test_dark_counts_and_light_that_leaves_no_pulse_empty(method):
    counts = sweep((0, 1, 20), 25, dark=0.05)
    fit = fit_counts(counts, model="loss", method=method, max_photons=80, replicas=100)
    assert fit.total_efficiency == pytest.approx(
        ETA, abs=3 * fit.total_efficiency_statistical_sigma
    )
    assert fit.dark_probability == pytest.approx(0.05, abs=0.005)
    assert fit.samples[2].total_efficiency == pytest.approx(ETA, abs=0.01)
    assert not fit.warnings


def test_it_is_suggested_only_where_it_fits():
    assert {"model_rejected", "loss_model_fits"} <= codes(fit_counts(sweep(), replicas=0))
    for pixels in made_counts(droop=0.05), made_counts([0.3, 0.9]):
        found = codes(fit_counts(pixels, replicas=0))
        assert found & {"model_rejected", "efficiency_above_one"}
        assert "loss_model_fits" not in found
    assert "model_rejected" in codes(fit_counts(made_counts(), model="loss"))


def test_a_real_transition_edge_sensor(shared_data):
    table = shared_data / "nist_tes" / "counts_by_valley_cuts.csv"
    fit = labctl.fit(table, model="loss")
    assert 0.87 < fit.total_efficiency < 0.91
    assert not fit.goodness.rejected
    assert "loss_model_fits" in codes(labctl.fit(table))


def test_the_stored_sample_reconstructs_light_in_other_classes():
    detector, rng = read_detector(SAMPLE), np.random.default_rng(1)
    assert detector.p_matrix(3)[2, 3] == pytest.approx(3 * ETA**2 * (1 - ETA), abs=0.01)
    clicks = counted(rng.geometric(0.5, 200_000) - 1, 12, rng)
    counts = Counts((Sample(None, clicks, tuple(range(13))),))
    for given in {"detector": SAMPLE}, {"efficiencies": [ETA], "model": "loss"}:
        (state,) = labctl.reconstruct(counts, **given).states
        assert (state.mean, state.g2) == pytest.approx((1, 2), rel=0.04)


def test_a_plan_reaches_the_counting_error_of_poisson_light():
    plan = labctl.plan([ETA], model="loss", precision=1e-4, mu_scatter=0, thresholds=20)
    detected = sum(ETA * point.mu * point.pulses for point in plan.points)
    assert plan.reachable
    assert detected**-0.5 == pytest.approx(1e-4, rel=0.02)


def test_a_plan_allows_for_the_scatter_of_mu():
    plan = labctl.plan([ETA], model="loss", precision=1e-3, mu_scatter=0.003, thresholds=20)
    weights = [1 / (0.003**2 + 1 / (ETA * point.mu * point.pulses)) for point in plan.points]
    assert sum(weights) ** -0.5 == pytest.approx(1e-3, rel=0.02)


def test_a_campaign_goes_on_until_the_efficiency_is_known():
    counts = replace(sweep(), model="loss")
    taken = [(sample.mu, 0.002) for sample in counts.samples]
    conditions = Conditions(5, 0.003, 1e7, 1.0, 3600, ((1, 2, 3, 4, 5),))
    assert decide(counts, taken, 0.01, conditions, 3.0).reached
    assert decide(counts, taken, 0.0001, conditions, 3.0).points


def test_every_command_takes_it(cli, no_figures):
    write_counts(sweep(), Path("tes.csv"))
    shown = cli("fit", "tes.csv", "--model", "loss", "--out", "tes.json").out
    assert "Loss model" in shown
    assert "≥5" in shown
    assert "ixel" not in shown
    assert (
        read_fit(Path("tes.json")).to_json()
        == cli("fit", "tes.csv", "--model", "loss", "--json").json
    )
    assert cli("plan", "--detector", "tes.json", "--json").json["reachable"]
    assert cli("report", "tes.csv", "--model", "loss").status == 0
    assert "pixel model" not in Path("tes.html").read_text(encoding="utf-8")
    assert cli("report", "tes.csv", "tes.csv", "--model", "loss").status == 0
    for name in "a.csv", "a.tex", "a.npz", "a.mat":
        assert cli("export", "tes.json", "--out", name, "--max-photons", 12).status == 0
    assert np.load("a.npz")["povm"].sum(axis=0) == pytest.approx(np.eye(13))
    cli("export", "tes.csv", "--model", "loss", "--out", "a.json")
    assert json.loads(Path("a.json").read_text(encoding="utf-8"))["model_name"] == "loss"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: labctl.fit(sweep(), model="tes"), "pixels or loss"),
        (lambda: labctl.fit(sweep(), model="loss", pixels=5), "no pixels"),
        (lambda: labctl.plan([0.4, 0.4], model="loss"), "one efficiency"),
        (lambda: labctl.plan(SAMPLE, model="pixels"), "--model loss"),
    ],
)
def test_contradictions_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()
