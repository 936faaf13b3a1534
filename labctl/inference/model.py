"""The forward model: from a detector and a bench to the chance of each class of pulse.

It has three stages. The light gives each sample's true μ and the spread of its pulse energies,
the detector turns light into clicks, and the readout sorts clicks into classes.

The detector's parameters are a vector: the N efficiencies, the crosstalk and the dark probability.
The loss model has one efficiency, and its crosstalk is never free.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.detector import Array, LossModel, Model
from labctl.detector.false_clicks import TINY
from labctl.inference.nuisance import Nuisance

CROSSTALK, DARK = -2, -1
PIXELS = slice(None, CROSSTALK)

Mask = NDArray[np.bool_]

LEAST_TOTAL = 1e-12
"""Stands in for a total efficiency of zero, where something is divided by it."""

# The mean over the pulse energy is taken at five energies, this many steps from the mean.
_ENERGY_NODES = np.arange(-2.0, 3.0)
# A step of 1.3 σ keeps all five weights positive for a normal law. The least step is for a
# variance near zero, where the weights would otherwise be lost in rounding.
_ENERGY_STEP_SIGMAS, _LEAST_ENERGY_STEP = 1.3, 0.01
# Beyond this the lowest energy would near zero. Only a trial step of a fit gets so far.
_MOST_VARIANCE = 0.1
# Of the finite differences: small against any curvature, and large against rounding.
_NUDGE = 1e-6
# Only the lowest pulses of the loss model's top class are ever misread.
_CLICKS_ABOVE_TOP = 2


class Prediction(NamedTuple):
    mu: Array
    """[sample]: with the nuisances, but without the sample's own factor or the leak."""
    leaked: float
    energies: tuple[Array, Array]
    """Those that were averaged over, and their weights."""
    readout: Array
    """[sample, clicks, class]"""
    chances: Array
    """[sample, class]"""
    slopes: Array
    """[sample, nuisance, class]: the change in `chances` for one σ of each."""


def free_parameters(pixels: int, *, crosstalk: bool, dark: bool) -> Mask:
    return np.array([True] * pixels + [crosstalk, dark])


def padded_levels(levels: Sequence[Sequence[int]]) -> Array:
    """[sample, level]: the clicks that each threshold stands for; infinite where it has fewer."""
    padded = np.full((len(levels), max(map(len, levels))), np.inf)
    for row, own in zip(padded, levels, strict=True):
        row[: len(own)] = own
    return padded


def ideal_passing(levels: Array, most_clicks: int) -> Array:
    """[sample, clicks, level]: 1 where a perfect readout counts such a pulse, and else 0."""
    clicks = np.arange(most_clicks + 1)
    return np.asarray(clicks[:, None] >= levels[:, None], float)


def clicks_to_follow(model: Model) -> int:
    """The most clicks that a readout's errors must be known for."""
    if isinstance(model, LossModel):
        return model.most_clicks + _CLICKS_ABOVE_TOP
    return model.most_clicks


def with_leak(mu: Array, leaked: float, total: Array | float) -> Array:
    """A leak is counted in detected photons, so the photons that it adds depend on the total."""
    # Noise may put a leak below zero. Only a trial step of a fit takes half of the light away.
    return np.maximum(mu + leaked / total, mu / 2)


def readout_matrix(
    levels: Array, most_clicks: int, nuisances: Sequence[Nuisance], values: Array
) -> Array:
    """C[..., sample, clicks, class], for values[..., nuisance].

    A pulse is in a class if it is counted at that class's level and not at the next.
    """
    passing = ideal_passing(levels, most_clicks)
    for index, nuisance in enumerate(nuisances):
        if nuisance.passing is not None:
            change = _on_grid(nuisance.passing, levels, most_clicks)
            passing = passing + values[..., index, None, None, None] * change
    return np.asarray(-np.diff(passing, prepend=1, append=0))


def predict(
    model: Model,
    parameters: Array,
    mu: Array,
    levels: Array,
    nuisances: Sequence[Nuisance],
    values: Array,
    factors: Array | float = 1.0,
) -> Prediction:
    """For samples with these measured μ and `padded_levels`, and nuisances at these `values`.

    `factors` are the samples' own errors: each multiplies its μ.
    """
    if isinstance(model, LossModel):
        model = LossModel(clicks_to_follow(model))

    def summed(action: str) -> Array:
        pairs = zip(values, nuisances, strict=True)
        return np.asarray(sum(value * getattr(nuisance, action) for value, nuisance in pairs))

    corrected, leaked = mu * np.exp(summed("log_mu")), float(summed("leaked"))
    own_mu, total = corrected * factors, max(parameters[PIXELS].sum(), LEAST_TOTAL)
    state = {
        "mu": with_leak(own_mu, leaked, total),
        "variance": summed("variance"),
        "skew": summed("skew"),
        "crowding": summed("crowding") + np.zeros_like(mu),
    }
    clicks = _clicks(model, parameters, **state)
    readout = readout_matrix(levels, model.most_clicks, nuisances, values)

    def classes(by_clicks: Array) -> Array:
        return np.asarray((by_clicks[:, None] @ readout)[:, 0])

    def slope(name: str, step: Array | float) -> Array:
        """Of the chances, for a unit of `step`."""
        nudged = _clicks(model, parameters, **state | {name: state[name] + _NUDGE * step})
        return classes(nudged - clicks) / _NUDGE

    slopes = np.zeros((len(mu), len(nuisances), readout.shape[-1]))
    actions: dict[str, list[Array | float]] = {
        "mu": [(n.log_mu * own_mu + n.leaked / total) / (state["mu"] + TINY) for n in nuisances],
        "variance": [n.variance for n in nuisances],
        "skew": [n.skew for n in nuisances],
        "crowding": [n.crowding for n in nuisances],
    }
    for name, sizes in actions.items():
        if any(np.any(size) for size in sizes):
            by_unit = slope(name, state["mu"] if name == "mu" else 1.0)
            for index, size in enumerate(sizes):
                slopes[:, index] += np.reshape(size, (-1, 1)) * by_unit
    for index, nuisance in enumerate(nuisances):
        if nuisance.passing is not None:
            counted = clicks[:, None] @ _on_grid(nuisance.passing, levels, model.most_clicks)
            slopes[:, index] -= np.diff(counted[:, 0], prepend=0, append=0)
        slopes[:, index] *= nuisance.sigma
    energies = _pulse_energies(float(state["variance"]), float(state["skew"]))
    return Prediction(corrected, leaked, energies, readout, classes(clicks), slopes)


def _clicks(
    model: Model, parameters: Array, mu: Array, variance: Array, skew: Array, crowding: Array
) -> Array:
    """F[sample, clicks]: the detector's answer to Poisson light, averaged over the pulse energy."""
    efficiencies = parameters[PIXELS]
    shares = efficiencies / max(efficiencies.sum(), 1e-300)
    recovered = efficiencies * np.exp(-np.outer(crowding, shares))
    energies, weights = _pulse_energies(float(variance), float(skew))
    by_energy = model.click_distribution(
        recovered, np.outer(mu, energies), parameters[DARK], parameters[CROSSTALK]
    )
    return np.asarray(weights @ by_energy)


def _pulse_energies(variance: float, skew: float) -> tuple[Array, Array]:
    """Five energies round 1, and weights that give them the wanted first four moments.

    A weight may be negative, so the variance may be too. A fit can then pass through zero.
    """
    variance = min(max(variance, -_MOST_VARIANCE), _MOST_VARIANCE)
    step = max(_ENERGY_STEP_SIGMAS * abs(variance) ** 0.5, _LEAST_ENERGY_STEP)
    offsets = step * _ENERGY_NODES
    moments = [1, 0, variance, skew * variance**2, 3 * variance**2]
    return 1 + offsets, np.linalg.solve(np.vander(offsets, increasing=True).T, moments)


def _on_grid(passing: Array, levels: Array, most_clicks: int) -> Array:
    """A nuisance's `passing` for these numbers of clicks, and only at the levels that exist."""
    clicks = np.minimum(np.arange(most_clicks + 1), passing.shape[1] - 1)
    return np.asarray(passing[:, clicks, : levels.shape[1]] * (levels < np.inf)[:, None])
