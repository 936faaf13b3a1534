"""Light of known statistics on a known detector, made without the code under test."""

import numpy as np
from scipy.stats import binom, geom, poisson

from labctl.inference.counts import Counts, Sample

PHOTONS = np.arange(301)


def coherent(mean):
    return poisson.pmf(PHOTONS, mean)


def thermal(mean):
    return geom.pmf(PHOTONS + 1, 1 / (1 + mean))


def heralded(mean, g2=0.05):
    pairs = g2 * mean**2 / 2
    return np.pad([1 - mean + pairs, mean - 2 * pairs, pairs], (0, len(PHOTONS) - 3))


def emitters(mean, count=3):
    return binom.pmf(PHOTONS, count, mean / count)


def mean_and_g2(light):
    mean = light @ PHOTONS
    return mean, light @ (PHOTONS * (PHOTONS - 1)) / mean**2


def click_chances(efficiencies, light):
    """Follows the photons one at a time: by the set of fired pixels, or their number if equal."""
    pixels = len(efficiencies)
    if np.ptp(efficiencies) == 0:
        fired = np.arange(pixels + 1)
        moves = np.diag(efficiencies[0] * (pixels - fired[:-1]), 1)
    else:
        fired = np.array([state.bit_count() for state in range(2**pixels)])
        moves = np.zeros((len(fired), len(fired)))
        for state in range(len(fired)):
            for pixel, efficiency in enumerate(efficiencies):
                moves[state, state | 1 << pixel] += efficiency
    moves += np.diag(1 - moves.sum(axis=1))
    now, chances = np.eye(len(fired))[0], 0
    for probability in light:
        chances, now = chances + probability * now, now @ moves
    return np.bincount(fired, chances) / chances.sum()


def counts_of(efficiencies, light, *, pulses=1e8, passes=None, seed=None):
    """Without a seed there is no noise."""
    chances, samples = click_chances(efficiencies, light), []
    rng = np.random.default_rng(seed)
    for levels in passes or [range(len(efficiencies) + 1)]:
        pooled = np.add.reduceat(chances, levels)
        clicks = np.rint(pulses * pooled) if seed is None else rng.multinomial(int(pulses), pooled)
        samples.append(Sample(None, tuple(map(int, clicks)), tuple(levels)))
    return Counts(tuple(samples))
