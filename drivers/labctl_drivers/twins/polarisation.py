"""Fibre paddles as rotations of the Poincaré sphere."""

import math
from functools import lru_cache

import numpy as np

# Loops of fibre are never exactly quarter or half waves.
_RETARDANCES_WAVES = {3: (0.26, 0.48, 0.24), 4: (0.26, 0.24, 0.25, 0.27)}
_LAUNCHED = np.array([0.48, -0.6, 0.64])
_BEST = np.array([-0.36, 0.8, 0.48])


@lru_cache(maxsize=8)
def overlap(angles_deg: tuple[float, ...]) -> float:
    """The fraction of the light that reaches the detector in its best polarisation."""
    state = _LAUNCHED
    for angle_deg, waves in zip(angles_deg, _RETARDANCES_WAVES[len(angles_deg)], strict=True):
        azimuth, turn = 2 * math.radians(angle_deg), 2 * math.pi * waves
        axis = np.array([math.cos(azimuth), math.sin(azimuth), 0.0])
        along = axis * (axis @ state)
        state = along + (state - along) * math.cos(turn) + np.cross(axis, state) * math.sin(turn)
    return float(1 + state @ _BEST) / 2
