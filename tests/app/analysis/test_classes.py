"""Classes of made-up pulses, against the photon numbers that made them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from labctl.analysis.classes.counting import class_counts, with_fit
from labctl.analysis.classes.histograms import Histograms, of_values
from labctl.analysis.classes.projection import best_line, projected
from labctl.analysis.classes.sorting import apply_cuts, find_classes
from labctl.analysis.fitting.fit import fit_counts
from labctl.analysis.spectrum import Peaks, fit_spectrum
from labctl.errors import InputError
from tests.app.analysis.made_pulses import edge_sweep, heights, true_confusion


def codes(result):
    return [warning.code for warning in result.warnings]


def fractions(result):
    return np.array([one.fraction for one in result.classes])


def test_the_shapes_are_those_of_scipy():
    x, centre, width = np.linspace(-3, 8, 23), np.array([1.0]), np.array([0.5])
    tailed = Peaks(centre, width, tails=np.array([1.5])).above(x)[:, 0]
    slanted = Peaks(centre, width, slants=np.array([-3.0])).above(x)[:, 0]
    assert tailed == pytest.approx(stats.exponnorm.sf(x, 3, 1, 0.5), abs=1e-12)
    assert slanted == pytest.approx(stats.skewnorm.sf(x, -3, 1, 0.5), abs=1e-12)


def test_a_spectrum_is_fitted_without_slopes():
    levels, light = np.tile(np.linspace(0, 3, 30), 2), np.repeat([0, 1], 30)
    weights = np.array([[900, 100], [300, 700]])
    observed = (stats.norm.sf(levels[:, None], [1, 2], 0.2) * weights[light]).sum(axis=1)

    def design(p):
        return Peaks(p[:2], np.full(2, p[2])).above(levels)

    start = np.array([0.9, 2.2, 0.3])
    fit = fit_spectrum(observed, np.ones(60), light, design, start, lambda p: p - start)
    assert fit.parameters == pytest.approx([1, 2, 0.2], abs=1e-4)
    assert fit.weights == pytest.approx(weights, rel=1e-3)


@pytest.mark.parametrize("tail", ["exponential", "skew-normal"])
def test_the_confusion_of_skewed_peaks_is_the_true_one(tail):
    rng = np.random.default_rng(1)
    n, values = heights(rng, 500_000)
    if tail == "skew-normal":
        values = n - 0.3 * np.abs(rng.standard_normal(len(n))) + 0.1 * rng.standard_normal(len(n))
    found = find_classes(of_values([values]), first=0)
    true = true_confusion(n, values, found)
    assert found.rule.levels == (0, 1, 2, 3, 4)
    assert 1 - np.diag(found.confusion) == pytest.approx(1 - np.diag(true), rel=0.25)
    assert found.confusion[true > 0.02] == pytest.approx(true[true > 0.02], rel=0.25)
    assert fractions(found) == pytest.approx(np.bincount(n) / len(n), abs=0.002)
    assert not found.warnings


def test_an_edge_sweep_gives_its_efficiency_with_the_error_of_the_overlaps():
    n, times, histograms = edge_sweep(np.random.default_rng(2), [0.3, 1, 2.5], 0.85, 200_000, 900)
    found = find_classes(histograms)
    assert (found.rule.levels[:3], found.resolved) == ((1, 2, 3), 2)
    assert found.tally.floor.sum() == pytest.approx(2700, rel=0.1)
    off = np.abs(found.confusion - true_confusion(n, times, found))
    assert (off < 3 * found.confusion_sigma + 1e-3).all()

    counts = replace(class_counts(found, [200_000] * 3, model="loss"), mu_uncertainty=0.0)
    result, bare = with_fit(found, counts, replicas=0), fit_counts(counts, replicas=0)
    assert result.fit.total_efficiency == pytest.approx(0.85, abs=3 * bare.total_efficiency_sigma)
    assert result.confusion_efficiency_sigma > 0
    assert result.fit.total_efficiency_sigma == pytest.approx(
        np.hypot(bare.total_efficiency_sigma, result.confusion_efficiency_sigma), rel=1e-3
    )
    assert result.fit.total_efficiency_sigma > bare.total_efficiency_sigma
    with pytest.raises(InputError, match="--pulses"):
        class_counts(found)
    with pytest.raises(InputError, match="more detections than pulses"):
        class_counts(found, [100_000] * 3)
    with pytest.raises(InputError, match="More light gives smaller"):
        find_classes(histograms, descending=False)
    assert "doubtful_numbering" in codes(find_classes(histograms, first=0))


def test_what_the_data_cannot_settle_is_asked_for():
    rng = np.random.default_rng(3)
    with pytest.raises(InputError, match="Give --first 0"):
        find_classes(of_values([heights(rng, 20_000)[1]]))
    with pytest.raises(InputError, match="give --descending"):
        find_classes(replace(edge_sweep(rng, [2], 0.85, 50_000)[2], mu=None), first=1)
    for values in (rng.standard_normal(50_000), np.ones(100)):
        with pytest.raises(InputError, match="nowhere to cut"):
            find_classes(of_values([values]), first=0)


def test_a_merged_first_peak_is_noticed():
    rng, mu = np.random.default_rng(4), [1.5, 4.0]
    lights = [np.maximum(rng.poisson(0.8 * m, 20_000), 2) + rng.normal(0, 0.1, 20_000) for m in mu]
    found = find_classes(of_values(lights, mu), first=0)
    assert found.rule.levels[:3] == (0, 3, 4)
    assert "merged_first_peak" in codes(found)


def test_a_digitisers_grid_wild_values_and_the_unit_do_no_harm():
    n, values = heights(np.random.default_rng(5), 50_000)
    values = np.round(values * 20) * 1e-12
    values[:2] = 1, -1
    found = find_classes(of_values([values]), first=0)
    assert fractions(found) == pytest.approx(np.bincount(n) / len(n), abs=0.005)
    assert (found.tally.assigned.sum(), codes(found)) == (50_000, [])


def test_a_poor_fit_and_a_faint_first_peak_are_told():
    rng = np.random.default_rng(6)
    n = rng.integers(0, 3, 100_000)
    flat_tops = n + rng.uniform(-0.3, 0.3, len(n))
    assert "poor_fit" in codes(find_classes(of_values([flat_tops]), first=0))
    n[:10] = -1
    faint = n + rng.normal(0, 0.1, len(n))
    assert "faint_first_peak" in codes(find_classes(of_values([faint]), first=0))


def test_cuts_sort_other_light_and_notice_a_change_of_gain():
    rng = np.random.default_rng(7)
    rule = find_classes(of_values([heights(rng, 200_000)[1]]), first=0).rule
    n, values = heights(rng, 100_000, mean=0.3)
    applied = apply_cuts(of_values([np.append(values, 11)]), rule)
    assert fractions(applied) == pytest.approx(np.bincount(n) / len(n), abs=0.003)
    assert not applied.warnings
    assert "poor_fit" in codes(apply_cuts(of_values([np.append(values * 1.02, 11)]), rule))


def test_two_values_part_what_neither_does():
    rng = np.random.default_rng(8)
    n, jitter = np.minimum(rng.poisson(1, 50_000), 3), rng.normal(0, 12, 50_000)
    pairs = np.column_stack([10 * n + jitter, jitter]) + rng.normal(60, 1.3, (50_000, 2))
    line = best_line(pairs)
    assert line == pytest.approx([0.707, -0.707], abs=0.02)
    plane = np.histogram2d(*pairs.T[::-1], bins=np.arange(161) - 0.5)[0]
    for histograms in (of_values([pairs @ line]), projected([plane], line)):
        found = find_classes(histograms, first=0)
        assert fractions(found) == pytest.approx(np.bincount(n) / len(n), abs=0.003)
        assert found.tally.centres == pytest.approx(7.07 * np.arange(4), abs=2)
        assert not found.warnings


def test_a_histogram_that_ends_inside_a_peak_is_told():
    counts, edges = np.histogram(heights(np.random.default_rng(9), 100_000)[1], 200, (4.93, 10))
    assert "cropped_peak" in codes(find_classes(Histograms(edges, counts[None]), first=0))
