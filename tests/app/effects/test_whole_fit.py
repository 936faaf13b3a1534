"""Each fault alone, through the whole table of effects and the fit."""

import math

import numpy as np
import pytest

from labctl.analysis.budget import Term
from labctl.analysis.fitting.fit import fit_counts
from labctl.effects import table
from labctl.inference.counts import Counts
from tests.app.effects.made_sweeps import CHECKED, Bench, made_sweep, sorted_by_edge

LINEAR_METER = Term("meter's linearity", 1e-4, "common", "stated")
# With each effect: a bench on which it would bias the result, its status, and the most that the
# total's relative error may be. The meter's and the attenuators' corrections are in the stored μ,
# so their effects add to the result only for a run from before those checks.
CASES = {
    "light_between_pulses": (Bench(steady=0.03), "corrected", 0.006),
    "late_light": (Bench(satellite=0.03), "corrected", 0.004),
    "meter_ranges": (
        Bench(meter_error=0.02, terms=CHECKED[1:], corrections=(("interaction_db", 0.0),)),
        "unchecked",
        0.012,
    ),
    "attenuator_interaction": (
        Bench(meter_error=0.015, terms=(LINEAR_METER,), corrections=()),
        "unchecked",
        0.009,
    ),
    "leak": (Bench(leak_mu=0.003, mus=(0.02, 0.05)), "corrected", 0.007),
    "polarisation_loss": (Bench(unmetered_per_db=(1e-3, 0, 0)), "fault", 0.08),
    "drift": (Bench(drift_per_s=-6e-4), "corrected", 0.005),
    "pulse_energy": (Bench(energy_rms=0.1), "corrected", 0.004),
    "pulse_heights": (Bench(low=0.02), "corrected", 0.004),
    "windows": (Bench(tail=0.03, tail_bins=(40, 2, 2)), "corrected", 0.004),
    "dead_time": (Bench(steady=0.03, dead_ns=20), "corrected", 0.006),
    "edge_overlap": (Bench(), "sound", 0.004),
}


def fitted(bench, sweep):
    evidence = table.evidence_of(sweep)
    unstored = [each.common for each in evidence.constraints if not each.in_stored_mu]
    common = math.hypot(sweep.points[0].budget.common, *unstored)
    samples = sweep.samples[: len(sweep.points)]
    counts = Counts(samples, sweep.pixels, bench.dark_probability, common, evidence=evidence)
    return fit_counts(counts, replicas=0)


def assert_right(fit, bench, most_sigma):
    shares = np.array(bench.efficiencies) / bench.total
    assert abs(fit.total_efficiency - bench.total) < 3.5 * fit.total_efficiency_sigma
    assert abs(fit.sum_squared_shares - shares @ shares) < 3.5 * fit.sum_squared_shares_sigma
    assert fit.total_efficiency_sigma < most_sigma * bench.total
    assert fit.sum_squared_shares_sigma < 0.01


def statuses(fit):
    return {row.id: row.status for row in fit.health}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    bench = CASES[request.param][0]
    sweep = made_sweep(bench)
    if request.param == "edge_overlap":
        sweep = sorted_by_edge(sweep, misread=0.015, misread_sigma=0.01)
    return request.param, fitted(bench, sweep)


def test_every_effect_has_a_case():
    assert list(CASES) == [effect.id for effect in table.EFFECTS]


def test_the_result_is_right(case):
    effect_id, fit = case
    bench, _, most_sigma = CASES[effect_id]
    assert_right(fit, bench, most_sigma)


def test_the_fault_is_named_and_no_other(case):
    effect_id, fit = case
    found = statuses(fit)
    assert found.pop(effect_id) == CASES[effect_id][1]
    if effect_id == "dead_time":  # its background is steady light
        assert found.pop("light_between_pulses") == "corrected"
    assert set(found.values()) <= {"sound", "unchecked"}, found


def test_a_sound_bench_is_accused_of_nothing():
    fit = fitted(Bench(), made_sweep(Bench()))
    assert_right(fit, Bench(), 0.004)
    assert set(statuses(fit).values()) == {"sound"}
    assert not fit.warnings


def test_a_readout_with_no_delays_is_fitted_and_says_what_it_could_not_check():
    bench = Bench(timed=False)
    fit = fitted(bench, made_sweep(bench))
    assert_right(fit, bench, 0.012)
    unchecked = {name for name, status in statuses(fit).items() if status != "sound"}
    assert unchecked == {
        *("light_between_pulses", "late_light", "leak", "windows", "dead_time"),
        "polarisation_loss",  # for want of the leak
    }


@pytest.mark.parametrize("lost", [(0.005, 0, 0), (0, 0.005, 0)])
def test_an_input_that_loses_tags_is_not_taken_for_noise_in_the_laser(lost):
    bench = Bench(lost=lost)
    fit = fitted(bench, made_sweep(bench))
    assert_right(fit, bench, 0.004)
    assert {name for name, status in statuses(fit).items() if status != "sound"} == {"windows"}
