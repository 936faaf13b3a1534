"""What a planned sweep gives, worked out without the code under test."""

from itertools import combinations
from math import comb

import numpy as np

from labctl.inference.counts import Counts
from tests.app.analysis.made_counts import click_chances, made_counts, share_bound

EIGHT = [0.03, 0.05, 0.07, 0.09, 0.11, 0.14, 0.17, 0.2]
EXACT_MU = {
    "uncertainty.meter": 0.0,
    "uncertainty.ratio": 0.0,
    "optics.detector_ratio": 0.0108,
    "simulation.detector_ratio": 0.0108,
}


def planned_counts(efficiencies, points, scatter, seed):
    """`points` are pairs of μ and pulses."""
    parts = [
        made_counts(efficiencies, [mu], pulses=pulses, scatter=scatter, seed=(seed, index))
        for index, (mu, pulses) in enumerate(points)
    ]
    return Counts(tuple(part.samples[0] for part in parts), len(efficiencies), 0.0, 0.0253)


def relative_bound(efficiencies, points, scatter):
    mus, pulses = np.array(points, float).T
    each_class = np.repeat(pulses, len(efficiencies) + 1)
    bound = share_bound(efficiencies, mus, each_class, scatter)
    return bound * np.sum(efficiencies) / efficiencies


def whole_bound(efficiencies, points, scatter):
    """As `relative_bound`, with g² known to 0.01 and each input's lost tags to 3e-5."""
    # Like points pool exactly: their pulses add, and their scale factors average.
    distinct, repeats = np.unique(points, axis=0, return_counts=True)
    mus, pulses, pixels = distinct[:, 0], distinct[:, 1] * repeats, len(efficiencies)

    def chances(x):
        own, (variance,), lost, scales = np.split(x, [pixels, pixels + 1, 2 * pixels + 1])
        rows = []
        for mu in mus * (1 + scales):
            low, middle, high = (click_chances(own, mu * (1 + step)) for step in (-0.003, 0, 0.003))
            fired = middle + variance * ((low + high) / 2 - middle) / 0.003**2
            missed = lost * fired[::-1].cumsum()[-2::-1]
            rows += list(fired + np.diff([0, *missed, 0]))
        return np.array(rows)

    priors = np.array([1] * pixels + [0.01] + [3e-5] * pixels + [*scatter / repeats**0.5])
    truth = np.pad(efficiencies, (0, len(priors) - pixels))
    slopes = np.array([chances(truth + h) - chances(truth - h) for h in 1e-5 * np.eye(len(truth))])
    slopes *= priors[:, None] / 2e-5
    information = np.repeat(pulses, pixels + 1) * (slopes / chances(truth)) @ slopes.T
    covariance = np.linalg.inv(information + np.eye(len(truth)))[:pixels, :pixels]
    rows = np.diag(1 / np.asarray(efficiencies)) - 1 / np.sum(efficiencies)
    return np.sqrt(np.diag(rows @ covariance @ rows.T))


def true_p_matrix(efficiencies, max_photons):
    """By inclusion and exclusion, which is accurate for a few pixels."""
    pixels, photons, lost = len(efficiencies), np.arange(max_photons + 1), 1 - sum(efficiencies)
    within = [
        sum((lost + sum(some)) ** photons for some in combinations(efficiencies, size))
        for size in range(pixels + 1)
    ]
    return np.array(
        [
            sum((-1) ** (n - k) * comb(pixels - k, n - k) * within[k] for k in range(n + 1))
            for n in range(pixels + 1)
        ]
    )
