"""Counts of a known detector, made without the code under test."""

import numpy as np
from scipy.stats import binom

from labctl.analysis.counts import Counts, Sample

PAPER = np.array([0.0248, 0.0566, 0.3565, 0.4862])
SWEEP = (0.1, 0.2, 0.5, 1, 2)


def click_chances(efficiencies, mu, dark=0.0, crosstalk=0.0):
    pixels = len(efficiencies)
    chances = np.ones(1)
    for rests in (1 - dark) ** (1 / pixels) * np.exp(-mu * np.asarray(efficiencies)):
        chances = np.convolve(chances, [rests, 1 - rests])
    if not crosstalk:
        return chances
    n, k = np.ogrid[: pixels + 1, : pixels + 1]
    return binom.pmf(n - k, pixels - k, 1 - (1 - crosstalk) ** k) @ chances


def made_counts(
    efficiencies=PAPER,
    mus=SWEEP,
    *,
    pulses=1e8,
    scatter=0.003,
    dark=0.0,
    crosstalk=0.0,
    droop=0.0,
    passes=None,
    seed=0,
    exact=False,
):
    """`passes` lists the levels measured at each μ; `exact` leaves out all noise."""
    rng, samples = np.random.default_rng(seed), []
    for mu in mus:
        for levels in passes or [tuple(range(len(efficiencies) + 1))]:
            true_mu = mu * (1 + (0 if exact else scatter) * rng.standard_normal())
            true_mu *= 1 - droop * -np.expm1(-mu * np.asarray(efficiencies)).sum()
            chances = np.add.reduceat(click_chances(efficiencies, true_mu, dark, crosstalk), levels)
            clicks = np.rint(pulses * chances) if exact else rng.multinomial(int(pulses), chances)
            samples.append(Sample(mu, tuple(map(int, clicks)), levels, scatter))
    return Counts(tuple(samples), len(efficiencies), dark, 0.0253)


def codes(result):
    return {warning.code for warning in result.warnings}
