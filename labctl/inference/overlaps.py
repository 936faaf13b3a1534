"""Nuisances for counts that were corrected for the overlap of their classes."""

from collections.abc import Sequence

import numpy as np

from labctl.detector import Array
from labctl.inference.model import ideal_passing, padded_levels
from labctl.inference.nuisance import Nuisance
from labctl.inference.sample import Sample

# A cause that moves the counts by less than so many σ of counting adds under 5 % to any error.
_LEAST_SIGMAS = 0.3


def overlap_nuisances(
    samples: Sequence[Sample], at_least: Array, roots: Array, later_samples: int = 0
) -> list[Nuisance]:
    """The causes of error, joined into the few that counting does not hide.

    `at_least[sample, level]` are the pulses at each level above 0, and `roots[sample, level,
    cause]` is what independent causes of 1 σ add to them. A sample has the first few of the levels
    that the fullest has, or all. `later_samples` are not affected.
    """
    count = at_least.shape[1]
    used = np.arange(count) < np.array([len(sample.levels) - 1 for sample in samples])[:, None]
    roots, at_least = roots * used[..., None], np.maximum(at_least, 1)[..., None]
    pulses = np.array([sample.pulses for sample in samples])[:, None, None]
    counting = np.sqrt(np.maximum(at_least * (1 - at_least / pulses), 1))
    _, sizes, causes = np.linalg.svd((roots / counting).reshape(-1, roots.shape[-1]), False)
    relative = np.moveaxis(roots / at_least @ causes[sizes > _LEAST_SIGMAS].T, -1, 0)
    relative = np.pad(relative, ((0, 0), (0, later_samples), (0, 0)))
    fullest = max(samples, key=lambda sample: len(sample.levels))
    levels = list(fullest.levels[1:])
    levels += range(levels[-1] + 1, levels[-1] + 1 + count - len(levels))
    ideal = ideal_passing(padded_levels([levels]), levels[-1])
    return [
        Nuisance(0.0, 1.0, passing=change[:, None] * ideal, of_unfolding=True)
        for change in relative
    ]
