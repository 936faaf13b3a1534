"""Curves with known answers, made without labctl."""

import numpy as np
from scipy.stats import exponnorm, norm

LEVELS = (0.5, 0.1, 0.01)


def bias_curve(seed, level_cps=1e5, step_ua=0.1, latch_ua=12.0, half_ua=6.5):
    """Bias, counts and dark counts of one second each, with a steep dark rise before the latch."""
    random, bias_ua = np.random.default_rng(seed), np.arange(2, 13, step_ua)
    rise, live = norm.cdf(bias_ua, half_ua, 0.1 * half_ua), bias_ua < latch_ua - 1e-9
    dark_cps = live * (100 * rise + 5e3 * np.exp(5 * (bias_ua - 12)))
    counts_cps = live * level_cps * rise + dark_cps
    return bias_ua, random.poisson(counts_cps) * 1.0, random.poisson(dark_cps) * 1.0


def peak_shape(sigma_ps, tail_ps=0.0):
    return exponnorm(tail_ps / sigma_ps, scale=sigma_ps) if tail_ps else norm(scale=sigma_ps)


def true_widths_ps(shape):
    time_ps = np.linspace(shape.ppf(1e-5), shape.ppf(1 - 1e-5), 100_001)
    density = shape.pdf(time_ps)
    return [np.ptp(time_ps[density >= level * density.max()]) for level in LEVELS]


def peak_histogram(seed, shape, total, bin_ps=1.0, background=0.0, span_ps=2000):
    random = np.random.default_rng(seed)
    edges_ps = np.arange(-span_ps / 2, span_ps / 2, bin_ps) + random.uniform(0, bin_ps)
    counts = random.poisson(total * np.abs(np.diff(shape.cdf(edges_ps))) + background)
    return edges_ps[1:] - bin_ps / 2, counts


def interval_histogram(seed, total, rate_cps, span_ns, dead_ns=8.0, tau_ns=12.0, bin_ps=200):
    """A detector that is dead, and then recovers as 1 − exp(−t/τ)."""
    edges_ps = np.arange(0, 1e3 * span_ns + 1, bin_ps)
    since_ns = np.maximum(edges_ps / 1e3 - dead_ns, 0)
    survival = np.exp(-1e-9 * rate_cps * (since_ns + tau_ns * np.expm1(-since_ns / tau_ns)))
    counts = np.random.default_rng(seed).poisson(-total * np.diff(survival))
    return edges_ps[1:] - bin_ps / 2, counts


def true_times_ns(dead_ns=8.0, tau_ns=12.0):
    return dead_ns + tau_ns * np.log([2, 10, 100])
