"""Counts of a known detector, made without the code under test."""

import numpy as np
from scipy.stats import binom

from labctl.inference.counts import Counts, Sample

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


def share_bound(efficiencies, mus, pulses, scatter):
    """The Cramér–Rao bound on the shares, by finite differences and a plain inverse."""
    pixels = len(efficiencies)

    def chances(x):
        return np.concatenate([click_chances(x[:pixels], mu) for mu in mus * x[pixels:]])

    truth = np.append(efficiencies, np.ones(len(mus)))
    steps = 1e-6 * np.eye(len(truth))
    slopes = np.array([chances(truth + h) - chances(truth - h) for h in steps]) / 2e-6
    information = pulses * (slopes / chances(truth)) @ slopes.T
    information[pixels:, pixels:] += np.eye(len(mus)) / scatter**2
    total = np.sum(efficiencies)
    to_shares = (np.eye(pixels) - np.asarray(efficiencies)[:, None] / total) / total
    return np.sqrt(np.diag(to_shares @ np.linalg.inv(information)[:pixels, :pixels] @ to_shares.T))
