"""The limit of the expectation-maximisation-entropy iteration, found by Newton's method.

The iteration (Hloušek et al., Phys. Rev. Lett. 123, 153604) stands still where
Σ c ln q + λ·H(p) is largest. There p ∝ exp(a·P / λ) with a = c / q, so only one number for each
class of clicks is unknown. That takes tens of steps, where the iteration takes about 10 / λ.
"""

import math

import numpy as np

from labctl.detector import Array
from labctl.errors import MeasurementError

_MOST_STEPS, _MOST_HALVINGS = 400, 40
_ROUGH, _SETTLED = 1e-2, 1e-7
_STAGE = 5.0
_IMPOSSIBLE = 1e-40


def eme(fractions: Array, response: Array, entropy_weight: float, log_reference: Array) -> Array:
    """p[batch, photons] for fractions[batch, classes] and response[batch, classes, photons].

    The fractions sum to 1, over all passes together. The entropy is relative to
    `log_reference[batch, photons]`, flat in the published method. Any batch may be of one.
    """
    shape = np.broadcast_shapes((*fractions.shape, 1), response.shape, log_reference[:, None].shape)
    seen = fractions.any(axis=0)  # an empty class has a = 0, and drops out
    fractions = np.broadcast_to(fractions[:, seen], (shape[0], seen.sum()))
    response = np.broadcast_to(response[:, seen], (*fractions.shape, shape[2]))
    reference = np.broadcast_to(log_reference, (shape[0], shape[2]))
    # A class that no photon number can give says nothing of p. The caller sees the misfit.
    likeliest = response.max(axis=-1)
    fractions = np.where(likeliest > _IMPOSSIBLE, fractions, 0)
    ratios = fractions / np.maximum(likeliest, _IMPOSSIBLE)
    # Newton's method is sure only near the answer, so λ comes down in stages.
    stages = max(math.ceil(-math.log(entropy_weight, _STAGE)), 0)
    for stage in range(stages, -1, -1):
        weight, tolerance = entropy_weight * _STAGE**stage, _ROUGH if stage else _SETTLED
        busy = np.arange(shape[0])
        for _ in range(_MOST_STEPS):
            part = slice(None) if len(busy) == shape[0] else busy
            ratios[part], change = _step(
                ratios[part], fractions[part], response[part], weight, reference[part]
            )
            if not len(busy := busy[~(change < tolerance)]):
                break
        else:
            raise MeasurementError(
                "The reconstruction did not settle. Raise --entropy-weight, and check that the "
                "counts come from this detector."
            )
    return np.exp(_log_distribution(ratios, response, entropy_weight, reference))


def _log_distribution(ratios: Array, response: Array, weight: float, reference: Array) -> Array:
    exponent = (ratios[:, None] @ response)[:, 0] / weight + reference
    exponent -= exponent.max(axis=-1, keepdims=True)
    return np.asarray(exponent - np.log(_exp(exponent).sum(axis=-1, keepdims=True)))


def _exp(exponent: Array) -> Array:
    """Never subnormal, which would be slow, nor infinite."""
    return np.exp(np.clip(exponent, -200, 200))


def _step(
    ratios: Array, fractions: Array, response: Array, weight: float, reference: Array
) -> tuple[Array, Array]:
    """A step down λ·ln Σ exp(a·P / λ) − Σ c ln a, and how far from settled it began."""
    log_p = _log_distribution(ratios, response, weight, reference)
    p = _exp(log_p)
    expected = (response @ p[..., None])[..., 0]
    centred = response - expected[..., None]
    # In relative changes of a, scaled to a unit diagonal: classes differ by many decades.
    excess = ratios * expected - fractions
    spread = centred * ratios[..., None] * np.sqrt(p / weight)[:, None]
    curvature = spread @ spread.mT
    diagonal = np.arange(ratios.shape[1])
    curvature[:, diagonal, diagonal] += np.maximum(ratios * expected, fractions) + 1e-100
    scale = curvature[:, diagonal, diagonal] ** -0.5
    curvature *= scale[:, None] * scale[..., None]
    relative = -scale * np.linalg.solve(curvature, (scale * excess)[..., None])[..., 0]
    tilt = ((ratios * relative)[:, None] @ centred)[:, 0] / weight

    slope = (excess * relative).sum(axis=-1)
    length = 0.9 / np.maximum(-relative.min(axis=-1), 0.9)
    for _ in range(_MOST_HALVINGS):
        # The rise above the tangent, in a form that does not cancel.
        tilted, moved = length[:, None] * tilt, length[:, None] * relative
        small = p * (np.expm1(np.minimum(tilted, 1)) - tilted)
        bend = np.where(tilted < 1, small, _exp(log_p + tilted) - p * (1 + tilted)).sum(axis=-1)
        rise = weight * np.maximum(np.log1p(bend), (log_p + tilted).max(axis=-1))
        rise += (fractions * (moved - np.log1p(moved))).sum(axis=-1)
        if not (far := rise > -0.9 * length * slope + 1e-30).any():
            break
        length[far] /= 2
    change = np.maximum(np.abs(relative * (fractions > 0)).max(axis=-1), np.abs(p * tilt).max(-1))
    return ratios * (1 + length[:, None] * relative), change
