"""Sweeps of a bench with known faults, made from the physics and without the code under test."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from labctl.analysis.budget import Budget, Term
from labctl.analysis.heights import Heights
from labctl.effects.acquisition import Acquisition, Delays
from labctl.effects.sweep_data import Sorting, SweepData
from labctl.inference.counts import Sample
from labctl.inference.evidence import Estimate
from tests.app.analysis.made_counts import click_chances

PERIOD_S, BINS, WINDOW_START, WINDOW_BINS = 200e-9, 400, 30, 4
BIN_S = PERIOD_S / BINS
WINDOW_S = WINDOW_BINS * BIN_S
# From the middle of the window, which is when the laser's pulse comes.
DELAYS_NS = 1e9 * BIN_S * (np.arange(BINS) + 0.5 - WINDOW_BINS / 2)
SATELLITE_NS, AFTERPULSE_NS, TAIL_NS = 30.25, 15.0, 2.0
FULL_MU = 1e7
STEP_V = 0.1
CHECKED = (
    Term("linearity correction", 3e-4, "common", "its calibration"),
    Term("attenuators' interaction", 3e-4, "common", "its check"),
)


@dataclass(frozen=True)
class Bench:
    """By default it has no fault."""

    efficiencies: tuple = (0.1, 0.25, 0.45)
    mus: tuple = (0.1, 0.2, 0.5, 1.0, 2.0)
    pulses: int = 10**8
    checks: tuple = ("split", "bright", "leak", "again")
    timed: bool = True
    dark_cps: float = 100.0
    scatter: float = 0.002
    meter_error: float = 0.0
    """The stored μ is too high by this part."""
    terms: tuple = CHECKED
    corrections: tuple = (("meter_factor", 1.0), ("interaction_db", 0.0))
    steady: float = 0.0
    """The part of the laser's power that comes evenly in time."""
    satellite: float = 0.0
    """The part that comes in a second pulse, which finds the pixels recovered."""
    afterpulses: float = 0.0
    """For each pixel that clicked."""
    leak_mu: float = 0.0
    darkest_mu: float = 1e-8
    unmetered_per_db: tuple = (0.0, 0.0, 0.0)
    """Of each attenuator: the fall in ln η for each dB of its dial."""
    drift_per_s: float = 0.0
    resume_step: float | None = None
    """In ln η, at a resume before the fourth point."""
    energy_rms: float = 0.0
    dead_ns: float = 0.0
    """Of the tagger's inputs."""
    lost: tuple = (0.0, 0.0, 0.0)
    """The part of its tags that each input drops."""
    tail: float = 0.0
    """The part of each peak that comes after the window."""
    tail_bins: tuple = (0, 0, 0)
    """How far each input's tail is counted in."""
    width_v: float = 0.005
    """Of the peaks of the pulse heights, which have thresholds halfway between them."""
    low: float = 0.0
    """The part of the pulses that lack anything up to one step of their height."""
    scanned: bool = True

    @property
    def total(self):
        return sum(self.efficiencies)

    @property
    def levels(self):
        return np.arange(1, len(self.efficiencies) + 1)

    @property
    def dark_probability(self):
        return -math.expm1(-self.dark_cps * WINDOW_S)


def made_sweep(bench, seed=0):
    rng, acquired, clock_s = np.random.default_rng(seed), {}, 0.0
    for number, (name, mu, part, dials_db) in enumerate(_schedule(bench)):
        pulses = round(part * bench.pulses)
        middle_s = clock_s + pulses * PERIOD_S / 2
        clock_s += pulses * PERIOD_S + 1.0
        resumed = bench.resume_step is not None and number >= 3
        log_gain = bench.drift_per_s * middle_s - np.dot(bench.unmetered_per_db, dials_db)
        if resumed:
            log_gain += bench.resume_step
        else:
            stopped_s = clock_s
        light = (mu + bench.leak_mu) * math.exp(log_gain)
        at_least, delays = _counted(bench, light, pulses, rng)
        scatter = Term("repeatability", bench.scatter, "point", "made")
        stored = {
            "mu": mu * (1 + bench.meter_error) * math.exp(rng.normal(0, bench.scatter)),
            "mu_target": mu,
            "budget": Budget((scatter, *bench.terms)).dumps(),
            "duration_s": pulses * PERIOD_S,
            "clock_s": middle_s - stopped_s if resumed else middle_s,
            "dials_db": dials_db,
            "losses_db": dials_db,
            "thresholds_v": STEP_V * (bench.levels - 0.5),
            **dict(bench.corrections),
        }
        levels = tuple(bench.levels.tolist())
        acquired[name] = Acquisition(name, int(resumed), pulses, levels, at_least, stored, delays)
    points = tuple(acquired.pop(f"point {n}") for n in range(len(bench.mus)))
    dark_s = 10.0
    dark_counts = rng.poisson(bench.dark_cps * dark_s)
    return SweepData(
        points,
        len(bench.efficiencies),
        acquired,
        Estimate(dark_counts / dark_s, math.sqrt(dark_counts + 1) / dark_s),
        made_heights(bench) if bench.scanned else None,
    )


def made_heights(bench, centre_sigma_v=1e-5, low_sigma=1e-6):
    """As a scan would give them, with one more peak than there are pixels, and like inputs."""
    inputs = len(bench.levels)
    ones = np.ones(inputs + 1)
    peaks = [STEP_V * np.cumsum(ones), math.log(bench.width_v) * ones, bench.low * ones]
    amplifiers = [np.ones(inputs - 1), np.zeros(inputs - 1)]
    parameters = np.concatenate([*peaks, *amplifiers, [0.0, 0.0]])
    errors = np.concatenate([centre_sigma_v * ones, 0 * ones, low_sigma * ones, [0] * 2 * inputs])
    return Heights(parameters, inputs, np.diag(errors))


def passing(bench, shift_v=0.0):
    """[clicks, level]: the chance that a pulse is higher than a threshold."""
    margins_v = STEP_V * (bench.levels[:, None] - (bench.levels - 0.5)) + shift_v
    lacking_v = STEP_V * (np.arange(200) + 0.5) / 200
    whole = norm.cdf(margins_v / bench.width_v)
    low = norm.cdf((margins_v[..., None] - lacking_v) / bench.width_v).mean(axis=-1)
    return np.vstack([0 * bench.levels, (1 - bench.low) * whole + bench.low * low])


def sorted_by_edge(sweep, misread, misread_sigma):
    """The same clicks, had one threshold counted them and their delays sorted them.

    After the correction for the overlap, the part `misread` of the double clicks is still taken
    for single ones.
    """
    at_least = np.array([point.at_least for point in sweep.points])
    doubles = at_least[:, 1] - at_least[:, 2]
    at_least[:, 1] -= np.rint(misread * doubles)
    roots = np.zeros((*at_least.shape, 1))
    roots[:, 1, 0] = misread_sigma * doubles
    samples = []
    for point, counts in zip(sweep.points, at_least, strict=True):
        clicks = tuple(int(count) for count in -np.diff([point.pulses, *counts, 0]))
        samples.append(Sample(point.mu, clicks, (0, 1, 2, 3), point.budget.scatter, point.label))
    confusion = np.array([[0.99, 0.04, 0.0], [0.01, 0.93, 0.06], [0.0, 0.03, 0.94]])
    return replace(
        sweep,
        points=tuple(map(_first_input, sweep.points)),
        checks={name: _first_input(check) for name, check in sweep.checks.items()},
        sorting=Sorting(tuple(samples), at_least, roots, confusion, poor_fit=False),
    )


def _first_input(acquisition):
    tags = acquisition.delays
    return replace(
        acquisition,
        levels=(1,),
        at_least=acquisition.at_least[:1],
        stored={**acquisition.stored, "thresholds_v": acquisition.stored["thresholds_v"][:1]},
        delays=Delays(tags.histograms[:1], BIN_S, [WINDOW_START], WINDOW_BINS, tags.tails[:1]),
    )


def _schedule(bench):
    """Each acquisition's name, μ, part of a point's pulses, and dials."""

    def even_db(mu):
        return np.full(3, 10 * math.log10(FULL_MU / mu) / 3)

    for number, mu in enumerate(bench.mus):
        yield f"point {number}", mu, 1.0, even_db(mu)
    if "split" in bench.checks:
        for number, far_in in enumerate(np.eye(3), 1):
            yield f"split{number}", 1.0, 0.05, 8 + (even_db(1.0).sum() - 24) * far_in
    if "bright" in bench.checks:
        for number, mu in enumerate((3.6 / bench.total, 9 / bench.total), 1):
            yield f"bright{number}_1", mu, 0.3, even_db(mu)
    if "leak" in bench.checks:
        yield "leak", bench.darkest_mu, 0.05, even_db(bench.darkest_mu)
    if "again" in bench.checks:
        yield "again", bench.mus[0], 0.15, even_db(bench.mus[0])


def _counted(bench, mu, pulses, rng):
    """What each input counts when μ photons come in each period, and its histogram."""
    in_pulse, steady = mu * (1 - bench.steady - bench.satellite), mu * bench.steady
    background_cps = bench.dark_cps + steady * bench.total / PERIOD_S

    # The pulse energy is log-normal.
    normal, weights = np.polynomial.hermite_e.hermegauss(9 if bench.energy_rms else 1)
    spread = math.sqrt(math.log1p(bench.energy_rms**2))
    in_window = in_pulse * np.exp(spread * normal - spread**2 / 2) + steady * WINDOW_S / PERIOD_S
    by_energy = [click_chances(bench.efficiencies, m, bench.dark_probability) for m in in_window]
    by_clicks = rng.multinomial(pulses, weights @ by_energy / weights.sum())

    classes = np.maximum(-np.diff(passing(bench), prepend=1, append=0), 0)
    by_class = rng.multinomial(by_clicks, classes).sum(axis=0)
    passed = np.cumsum(by_class[::-1])[::-1][1:]

    # Background clicks are single, so only input 1 sees them, and is then dead for a while.
    kept = 1 - np.array(bench.lost)[: len(passed)]
    kept[0] *= math.exp(-background_cps * 1e-9 * bench.dead_ns)
    tagged = rng.binomial(passed, kept)

    strays = np.full(BINS, pulses * background_cps * BIN_S)
    satellite = -math.expm1(-mu * bench.satellite * bench.total)
    strays[np.abs(DELAYS_NS - SATELLITE_NS).argmin()] += pulses * satellite
    decay = np.exp(-DELAYS_NS / 5) * (DELAYS_NS > AFTERPULSE_NS)
    strays += bench.afterpulses * (by_clicks[1:] @ bench.levels) * decay / decay.sum()
    strays[bench.dead_ns > DELAYS_NS] *= 1 - tagged[0] / pulses
    strays[:WINDOW_BINS] = 0  # those are among the pulse's clicks

    tail = np.exp(-DELAYS_NS[WINDOW_BINS:] / TAIL_NS)
    peak = (1 - bench.tail) * np.array([0.05, 0.45, 0.45, 0.05])
    histograms = rng.multinomial(tagged, np.append(peak, bench.tail * tail / tail.sum()))
    ends = WINDOW_BINS + np.array(bench.tail_bins)
    at_least = np.array(
        [row[:end].sum() for row, end in zip(histograms, ends, strict=False)], float
    )
    if not bench.timed:
        return at_least, None
    histograms[0] += rng.poisson(strays)
    extents = [(0, after) for after in bench.tail_bins[: len(tagged)]]
    rolled = np.roll(histograms, WINDOW_START, axis=1)
    return at_least, Delays(rolled, BIN_S, [WINDOW_START] * len(tagged), WINDOW_BINS, extents)
