"""How the thresholds and windows that took some counts sorted their pulses into classes."""

from dataclasses import replace

import numpy as np

from labctl.analysis.fitting.fit_result import Fit
from labctl.analysis.fitting.sample_checks import SampleFit
from labctl.analysis.statistics.light_states import LightState
from labctl.detector import Array, pooling_matrix
from labctl.inference.counts import Counts, Sample
from labctl.inference.model import padded_levels, readout_matrix
from labctl.inference.nuisance import Nuisance


def misreadings(counts: Counts) -> list[Nuisance]:
    """The nuisances that lose a pulse or put it in another class, with a row for each sample."""
    evidence = counts.evidence and counts.evidence.about(counts.samples)
    return [n for n in evidence.nuisances if n.passing is not None] if evidence else []


def readouts(
    state: LightState, first: int, nuisances: list[Nuisance], pulls: Array, most_clicks: int
) -> Array:
    """[draw, class, clicks]: the state's `pooling` as read out, for pulls[draw, nuisance].

    `first` is the place of its first sample among those of the nuisances.
    """
    if not nuisances:
        return state.pooling(most_clicks)[None]
    values = pulls * [n.sigma for n in nuisances] + [n.value for n in nuisances]
    parts = []
    for row, sample in enumerate(state.samples, first):
        own = [nuisance.of_samples([row]) for nuisance in nuisances]
        matrix = readout_matrix(padded_levels([sample.levels[1:]]), most_clicks, own, values)
        chances = np.maximum(matrix[:, 0], 0)  # a rare misreading may be drawn below zero
        parts.append(chances / chances.sum(axis=-1, keepdims=True) * (sample.pulses / state.pulses))
    return np.concatenate(parts, axis=-1).mT


def with_corrected_mu(counts: Counts, fit: Fit) -> Counts:
    pairs = zip(counts.samples, fit.samples, strict=True)
    return replace(counts, samples=tuple(replace(s, mu=f.corrected_mu) for s, f in pairs))


def sound_counts(fit: Fit, *, predicted: bool = False) -> Counts:
    """The counts behind a fit, less what the bench's faults did to them, at the corrected μ.

    With `predicted`, the model's own counts at those μ.
    """
    detector = replace(fit.detector, efficiencies=fit.efficiencies)

    def model(sample: SampleFit, mu: float) -> Array:
        pooling = pooling_matrix(sample.levels, fit.most_clicks)
        return np.asarray(detector.click_distribution([mu])[0] @ pooling)

    samples = []
    for s in fit.samples:
        fractions = s.observed
        if predicted:
            fractions = model(s, s.corrected_mu)
        elif fit.health:
            fractions = np.maximum(s.observed + model(s, s.fitted_mu) - s.expected, 0)
        clicks = tuple(round(fraction * s.pulses) for fraction in fractions)
        samples.append(Sample(s.corrected_mu, clicks, s.levels, s.mu_scatter, s.label))
    return Counts(tuple(samples), fit.pixels, name=fit.name, model=fit.model_name)
