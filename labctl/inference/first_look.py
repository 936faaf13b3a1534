"""A rough fit that takes the bench for perfect. The effects' estimators start from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.detector import Array, LossModel
from labctl.inference.best_fit import first_guesses
from labctl.inference.counts import Counts
from labctl.inference.data import fit_data
from labctl.inference.minimise import minimise
from labctl.inference.model import PIXELS, free_parameters

# The counts are weighed as so many pulses at most, and every μ as no better known than this. Faults
# of a tenth of a percent then count for little, and each sample's own counts give its light.
_MOST_PULSES, _LEAST_SCATTER = 1e6, 0.1


class FirstLook(NamedTuple):
    """Each array has an entry for each sample."""

    exposure: Array
    """The detected photons in a pulse."""
    mean_clicks: Array
    idle_share: Array
    """The share of the efficiency that lies with pixels which a pulse leaves idle."""


def first_look(counts: Counts) -> FirstLook:
    data = fit_data(counts)
    weight = np.minimum(_MOST_PULSES / data.pulses, 1)
    data = replace(
        data,
        clicks=data.clicks * weight[..., None],
        pulses=data.pulses * weight,
        scatter=np.maximum(data.scatter, _LEAST_SCATTER),
    )
    start = first_guesses(data, counts.dark_probability)[-1:]
    free = free_parameters(data.pixels, crosstalk=False, dark=False)
    found = minimise(data, start, free, steps=40, tolerance=0.1)
    efficiencies = found.parameters[0, PIXELS]
    by_pixel = np.outer(data.mu * np.exp(data.scatter * found.pulls), efficiencies)
    exposure = by_pixel.sum(axis=1)
    if isinstance(data.model, LossModel):
        return FirstLook(exposure, exposure, np.exp(-exposure))
    idle = np.exp(-by_pixel)
    shares = efficiencies / max(efficiencies.sum(), 1e-300)
    return FirstLook(exposure, (1 - idle).sum(axis=1), idle @ shares)
