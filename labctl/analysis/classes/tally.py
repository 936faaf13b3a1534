"""Pulses counted between cuts and corrected for the overlaps, with the errors of both."""

from dataclasses import dataclass

import numpy as np

from labctl.analysis.classes.cuts import confidence, pooling, weigh
from labctl.analysis.classes.histograms import Histograms
from labctl.analysis.classes.ladder import Ladder, counting_sigma
from labctl.detector import Array
from labctl.inference.goodness import Goodness, residuals

_NUDGE = 0.01


@dataclass(frozen=True, eq=False)
class Tally:
    """Classes are in order of photon number, and cells in order of value."""

    cuts: Array
    """As used: each at an edge of the histograms."""
    assigned: Array
    """[light, class]: the pulses between the cuts."""
    pulses: Array
    """[light, class]: corrected for the confusion, and without the floor."""
    pulses_root: Array
    """[light, class, cause]: what independent causes of 1 σ add to `pulses`, counting aside."""
    centres: Array
    centres_sigma: Array
    confidence: Array
    confidence_sigma: Array
    confusion: Array
    """[assigned, true]. The last class is a mixture, here as in all the lights together."""
    confusion_sigma: Array
    goodness: Goodness
    edges: Array
    observed: Array
    """[cell], of all lights together."""
    residuals: Array
    """[light, cell], in standard deviations."""
    fitted: Array
    """[cell, class]"""
    floor: Array
    """[cell]"""
    top_is_one_peak: bool
    cropped: Array
    """[class]: the part of its peak that lies outside the histograms."""


def tally(histograms: Histograms, ladder: Ladder, cuts: Array) -> Tally:
    at = histograms.nearest(cuts)
    kept = np.unique([0, *histograms.nearest(ladder.edges), *at, len(histograms.edges) - 1])
    edges, counts, size = histograms.edges[kept], histograms.merged(kept), len(cuts) + 1
    shapes, peaks = ladder.shapes(edges), ladder.parameters.shape[1]
    weights, goodness = weigh(shapes, counts, ladder.spent)
    passed = (kept[:-1, None] >= at) == (ladder.step > 0)
    between = np.eye(size)[passed.sum(axis=1)]
    pool, inside = pooling(shapes.shape[1], size), shapes.sum(axis=0)

    assigned = counts @ between
    if histograms.outside is not None:
        assigned[:, [0, -1]] += histograms.outside[:, :: 1 if ladder.step > 0 else -1]
    # The fit gives only the net flow over each cut, so a misfit within a class does no harm.
    pulses = np.maximum(assigned + (weights * inside) @ pool - weights @ shapes.T @ between, 0)

    root, slopes = ladder.root, ladder.slopes(edges, ladder.parameters)
    by_shape = np.zeros((*pulses.shape, root.shape[1]))
    by_overlap = np.zeros((*pulses.shape, *pulses.shape))
    total_moves = np.zeros((len(pool), root.shape[1]))
    for light, row in enumerate(weights):
        used, sigma = row > 0, counting_sigma(shapes @ row)[:, None]
        solve = np.linalg.pinv(shapes[:, used] / sigma, 1e-8)
        moved = (slopes * row[:peaks]).reshape(len(shapes), -1) @ root
        moves = -solve @ (moved / sigma)
        total_moves[used] += moves
        to_class = (pool * inside[:, None])[used].T
        by_shape[light] = to_class @ moves
        spread = to_class @ solve * np.sqrt(shapes @ row) / sigma.T
        excess, axes = np.linalg.eigh(spread @ spread.T - np.diag(to_class @ row[used]))
        by_overlap[light, :, light] = axes * np.sqrt(np.maximum(excess, 0)) * goodness.inflation

    # A class that this light leaves empty still has its shape.
    total = weights.sum(axis=0) + 1e-6 * (np.arange(len(pool)) < size)

    def figures(change: Array, total_change: Array) -> list[Array]:
        change = change.reshape(ladder.parameters.shape)
        parts = shapes.copy()
        parts[:, :peaks] += (slopes * change).sum(axis=1)
        classes = np.maximum(parts * (total + total_change) @ pool, 0)
        confusion = between.T @ classes / np.maximum(classes.sum(axis=0), 1e-300)
        tops = ladder.tops(ladder.parameters + change)[:size]
        return [tops, confidence(classes), confusion, classes]

    best = figures(0 * root[:, 0], 0 * total)
    nudged = [figures(*pair) for pair in zip(_NUDGE * root.T, _NUDGE * total_moves.T, strict=True)]
    sigmas = [np.linalg.norm([n[i] - best[i] for n in nudged], axis=0) / _NUDGE for i in range(3)]
    return Tally(
        cuts=histograms.edges[at],
        assigned=assigned,
        pulses=pulses,
        pulses_root=np.concatenate([by_shape, by_overlap.reshape(*pulses.shape, -1)], axis=-1),
        centres=best[0],
        centres_sigma=sigmas[0],
        confidence=best[1],
        confidence_sigma=sigmas[1],
        confusion=best[2],
        confusion_sigma=sigmas[2],
        goodness=goodness,
        edges=edges,
        observed=counts.sum(axis=0),
        residuals=residuals(counts, np.maximum(weights @ shapes.T, 1e-2)),
        fitted=best[3],
        floor=shapes[:, -1] * total[-1],
        top_is_one_peak=bool(total[size - 1] * inside[size - 1] > 0.9 * best[3][:, -1].sum()),
        cropped=(1 - inside[:size]) * (histograms.outside is None),
    )
