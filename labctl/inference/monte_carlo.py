"""Uncertainty by refitting redrawn data (Appendix B of Stasi et al.)."""

from collections.abc import Iterator

import numpy as np

from labctl.detector import Array
from labctl.inference.best_fit import BestFit
from labctl.inference.data import FitData
from labctl.inference.minimise import minimise
from labctl.inference.model import Mask
from labctl.inference.paper_method import paper_fits
from labctl.waiting import advance, working

# Numbers in the replicas that are drawn at once: some tens of megabytes.
_BATCH = 2_000_000


@working("refits")
def likelihood_replicas(
    data: FitData, best: BestFit, count: int, rng: np.random.Generator
) -> tuple[Array, Mask]:
    """Each replica's parameters, and whether its fit converged."""
    start = best.resolution.off_saddle()
    # A cost within 0.01 of its minimum is within 0.1σ; one within 0.001, 0.03σ.
    tolerance = 1e-2 if best.resolution.blurred else 1e-3
    found = [
        minimise(
            batch,
            np.tile(start, (len(batch.mu), 1)),
            best.free,
            pulls=best.pulls,
            tolerance=tolerance,
            steps=120,
        )
        for batch in _batches(data, count, rng)
    ]
    return (
        np.concatenate([part.parameters for part in found]),
        np.concatenate([part.converged for part in found]),
    )


@working("refits")
def paper_replicas(
    data: FitData, best: BestFit, count: int, max_photons: int, rng: np.random.Generator
) -> Array:
    """Parameters[replica, sample with light, parameter]."""
    start = best.resolution.off_saddle()
    return np.concatenate(
        [paper_fits(batch, start, max_photons) for batch in _batches(data, count, rng)]
    )


def common_factors(mu_uncertainty: float, count: int, rng: np.random.Generator) -> Array:
    """What the error that every μ shares does to each replica's efficiencies.

    It scales them all alike, so it needs no refit. The draws are evenly spaced quantiles in random
    order: this error dominates σ_P, which then has almost no sampling noise.
    """
    from scipy.special import ndtri

    normal = ndtri((rng.permutation(count) + 0.5) / count)
    return np.asarray(np.exp(mu_uncertainty * normal / normal.std(ddof=1)))


def _batches(data: FitData, count: int, rng: np.random.Generator) -> Iterator[FitData]:
    size = max(1, _BATCH // data.size)
    for done in range(0, count, size):
        advance(done, count)
        yield data.redrawn(min(size, count - done), rng)
