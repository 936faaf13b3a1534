"""The forward model in the form that thousands of refits can afford.

It follows the detector and each sample's μ, and is linear in the nuisances. `tangent` makes it
touch `model.predict` at the best values. With no nuisances the two are the same.
"""

import numpy as np

from labctl.detector import Array, ClickSlopes, stand_ins_for
from labctl.inference.data import FitData
from labctl.inference.model import CROSSTALK, DARK, LEAST_TOTAL, PIXELS, Mask, with_leak

# Above this many pixels, the derivatives are worked out for a few stand-ins.
_MANY_PIXELS = 128
# A straight line may take a chance below zero. It is bent away there, at far less than one count.
_KNEE_COUNT = 0.02


def click_chances(data: FitData, parameters: Array, pulls: Array) -> Array:
    """[batch, sample, clicks]"""
    efficiencies, mu, dark, crosstalk = _arguments(data, parameters, pulls)
    chances = data.model.click_distribution(efficiencies, _at_energies(data, mu), dark, crosstalk)
    return _averaged(data, chances)


def class_probabilities(data: FitData, parameters: Array, pulls: Array) -> Array:
    """[batch, sample, class]"""
    by_clicks = click_chances(data, parameters, pulls)
    return _with_nuisances(data, data.pooled(by_clicks[..., None, :])[..., 0, :], pulls)[0]


def class_slopes(
    data: FitData, parameters: Array, pulls: Array, free: Mask
) -> tuple[Array, Array, Array | None]:
    """Class probabilities, and their derivatives [batch, sample, row, class].

    There is a row for each free parameter, one for each nuisance, and one for the sample's pull.
    Many pixels have the rows of their stand-ins instead, whose weights come third.
    """
    many = data.pixels > _MANY_PIXELS and len(parameters) == 1
    stand_ins = stand_ins_for(parameters[0, PIXELS]) if many else None
    efficiencies, mu, dark, crosstalk = _arguments(data, parameters, pulls)
    each = data.model.click_slopes(efficiencies, _at_energies(data, mu), dark, crosstalk, stand_ins)
    slopes = ClickSlopes(*(_averaged(data, array) for array in each))
    by_pull = slopes.by_log_mu * data.scatter[..., None]
    if data.leaked:  # the leak's part of the light changes with neither the total nor the pull
        total = _total(parameters)
        of_leak = (1 - _own_mu(data, pulls) / np.maximum(mu, 1e-300))[..., None]
        by_total = slopes.by_log_mu * of_leak / total[..., None]
        slopes.by_efficiency[...] -= by_total[..., None, :]
        by_pull *= 1 - of_leak
    others = []
    if free[CROSSTALK]:
        others.append(slopes.by_crosstalk)
    if free[DARK]:
        others.append(slopes.by_dark_probability)
    others.append(by_pull)
    others.append(slopes.probabilities)  # as a last row, so that one product pools them all
    rows = np.concatenate([slopes.by_efficiency, *(row[..., None, :] for row in others)], axis=-2)
    rows = data.pooled(rows)
    probabilities, bend = _with_nuisances(data, rows[..., -1, :], pulls)
    rows = rows[..., :-1, :]
    if data.nuisances is not None:
        shared = np.broadcast_to(data.nuisances, (len(rows), *data.nuisances.shape))
        rows = np.concatenate([rows[..., :-1, :], shared, rows[..., -1:, :]], axis=-2)
        rows *= bend[..., None, :]
    return probabilities, rows, stand_ins.weights if stand_ins else None


def _with_nuisances(data: FitData, chances: Array, pulls: Array) -> tuple[Array, Array]:
    """With their slope against the plain sum, which is bent so that it stays above zero."""
    if data.nuisances is None or data.offsets is None:
        return chances, chances
    moved = pulls[:, data.mu.shape[1] :] + data.offsets
    plain = chances + np.tensordot(moved, data.nuisances, (1, 1))
    knee = (_KNEE_COUNT / data.pulses[..., None]) ** 2
    root = np.sqrt(plain**2 + 4 * knee)
    bent = np.where(plain > 0, (root + plain) / 2, 2 * knee / (root + np.abs(plain)))
    return bent, bent / root


def true_mu(data: FitData, parameters: Array, pulls: Array) -> Array:
    """[batch, sample]"""
    mu = _own_mu(data, pulls)
    return with_leak(mu, data.leaked, _total(parameters)) if data.leaked else mu


def _at_energies(data: FitData, mu: Array) -> Array:
    """[batch, each energy of each sample]"""
    return mu if data.energies is None else (mu[..., None] * data.energies[0]).reshape(len(mu), -1)


def _averaged(data: FitData, values: Array) -> Array:
    """From [batch, each energy of each sample, ...] to [batch, sample, ...]."""
    if data.energies is None:
        return values
    weights = data.energies[1]
    by_energy = values.reshape(*data.mu.shape, len(weights), -1)
    return np.asarray(weights @ by_energy).reshape(*data.mu.shape, *values.shape[2:])


def _own_mu(data: FitData, pulls: Array) -> Array:
    return np.asarray(data.mu * np.exp(data.scatter * pulls[:, : data.mu.shape[1]]))


def _total(parameters: Array) -> Array:
    return np.asarray(np.maximum(parameters[:, PIXELS].sum(axis=-1, keepdims=True), LEAST_TOTAL))


def _arguments(data: FitData, parameters: Array, pulls: Array) -> tuple[Array, Array, Array, Array]:
    mu = true_mu(data, parameters, pulls)
    return parameters[:, PIXELS], mu, parameters[:, DARK], parameters[:, CROSSTALK]
