"""What a planned sweep gives, worked out without the code under test."""

from itertools import combinations
from math import comb

import numpy as np

from labctl.analysis.counts import Counts
from tests.app.analysis.made_counts import made_counts, share_bound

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
