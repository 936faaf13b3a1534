"""Finding where the refits' model must touch the forward model: at the best values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.best_fit import first_guesses
from labctl.inference.counts import Counts
from labctl.inference.data import FitData, fit_data
from labctl.inference.evidence import Evidence
from labctl.inference.minimise import minimise
from labctl.inference.model import (
    PIXELS,
    free_parameters,
    padded_levels,
    predict,
)
from labctl.inference.nuisance import Nuisance
from labctl.inference.refit_model import class_probabilities, click_chances

# A fit takes three to ten passes, and a sweep of a whole night a few more.
_MOST_PASSES = 20
# Far from the best values the tangent is wrong, and many counts would pull the nuisances far astray
# to make up for it. So the first pass weighs the counts as this many pulses, a default sweep's.
_FIRST_PULSES = 1e9
# By how much χ² a new tangent may differ from the last: to take in more counts, and to stop.
_NEAR, _SETTLED = 100.0, 0.1
# Without the mean over the pulse energy, the slopes are off by its variance times the detected
# photons. Below this part, refits are spared that mean, which takes five times the work.
_LEAST_NOISE = 0.005


class Problem(NamedTuple):
    """Counts in the form in which they are fitted."""

    data: FitData
    """The samples of the counts, followed by those of the evidence."""
    evidence: Evidence | None
    """With arrays for just those samples."""


def problem_of(counts: Counts) -> Problem:
    own = fit_data(counts)  # the user's own samples must do
    evidence = counts.evidence.about(counts.samples) if counts.evidence else None
    if evidence is None:
        return Problem(own, None)
    samples = counts.samples + evidence.samples
    plain = fit_data(replace(counts, samples=samples))
    unfolded = any(nuisance.of_unfolding for nuisance in evidence.nuisances)
    plain = replace(plain, mu=plain.mu * np.exp(evidence.log_mu), unfolded=unfolded)
    if not evidence.nuisances:
        return Problem(plain, evidence)
    top = plain.model.most_clicks
    levels = padded_levels([[k for k in sample.levels[1:] if k <= top] for sample in samples])
    return Problem(_settle(plain, levels, evidence.nuisances, counts.dark_probability), evidence)


def _settle(
    plain: FitData, levels: Array, nuisances: Sequence[Nuisance], dark_probability: float
) -> FitData:
    """Fit, move the tangent to the result, and again, until the tangent stays where it is."""
    starts = first_guesses(plain, dark_probability)[:3]
    free = free_parameters(plain.pixels, crosstalk=plain.pixels > 1, dark=False)
    pulls = np.zeros(len(levels) + len(nuisances))
    data = tangent(plain, levels, nuisances, starts[-1], pulls)
    weight = min(_FIRST_PULSES / plain.pulses.sum(), 1)
    for _ in range(_MOST_PASSES):
        scaled = replace(data, clicks=weight * data.clicks, pulses=weight * data.pulses)
        found = minimise(
            scaled.repeated(len(starts)), starts, free, pulls=pulls, steps=60, tolerance=0.01
        )
        best = found.cost.argmin()
        parameters, pulls = found.parameters[best], found.pulls[best]
        starts = parameters[None]
        before = class_probabilities(data, starts, pulls[None])
        data = tangent(plain, levels, nuisances, parameters, pulls)
        moved = (class_probabilities(data, starts, pulls[None]) - before) * scaled.pulses[..., None]
        change = np.sum(moved**2 / (scaled.clicks + 1))
        if weight == 1 and change < _SETTLED:
            break
        if change < _NEAR:
            weight = min(10 * weight, 1)
    return data


def tangent(
    plain: FitData, levels: Array, nuisances: Sequence[Nuisance], parameters: Array, pulls: Array
) -> FitData:
    """`plain` with a refits' model that equals the forward model at these parameters and pulls."""
    own_pulls, shared_pulls = np.split(pulls, [len(levels)])
    factors = np.exp(plain.scatter[0] * own_pulls)
    values = np.array([n.value + n.sigma * z for n, z in zip(nuisances, shared_pulls, strict=True)])
    exact = predict(plain.model, parameters, plain.mu[0], levels, nuisances, values, factors)

    data = replace(plain, mu=exact.mu[None], leaked=exact.leaked)
    energies, weights = exact.energies
    brightest = exact.mu.max() * parameters[PIXELS].sum()
    if abs(weights @ (energies - 1) ** 2) * brightest > _LEAST_NOISE:
        data = replace(data, energies=exact.energies)

    # What no matrix on the clicks can do, such as a pixel's recovery, becomes a gain on a class.
    readout = exact.readout[:, : plain.model.most_clicks + 1]
    (clicks,) = click_chances(data, parameters[None], pulls[None])
    simple = (clicks[:, None] @ readout)[:, 0]
    possible = (exact.chances > 1e-30) & (simple > 1e-30)
    gain = np.divide(exact.chances, simple, out=np.ones_like(simple), where=possible)
    return replace(
        data,
        pooling=(readout * gain[:, None])[None],
        nuisances=exact.slopes,
        offsets=-shared_pulls[None],
    )
