"""How many of a ladder's peaks are classes, and where to cut between them."""

from dataclasses import dataclass

import numpy as np

from labctl.analysis.classes.histograms import Histograms
from labctl.analysis.classes.ladder import HIDDEN_DOUBT, Ladder, counting_sigma
from labctl.analysis.spectrum import best_weights
from labctl.detector import Array
from labctl.inference.goodness import Goodness, chi_squared_test, pooled_deviance

_FEWEST_PULSES = 10
_LEAST_CONFIDENCE = 0.6


@dataclass(frozen=True, eq=False)
class Cuts:
    """All that it takes to sort other pulses the same way."""

    ladder: Ladder
    values: Array
    """In order of photon number."""
    levels: tuple[int, ...]
    """The least photon number of each class. The last class is open above."""

    @property
    def edges(self) -> Array:
        return np.union1d(self.ladder.edges, self.values)


def weigh(shapes: Array, counts: Array, spent: float) -> tuple[Array, Goodness]:
    """The Poisson likelihood's weights, [light, part], and how well they fit."""
    expected = counts + 1
    for _ in range(4):
        sigma = counting_sigma(np.maximum(expected, counts / 4))
        weights = np.array([best_weights(shapes, *row) for row in zip(counts, sigma, strict=True)])
        expected = weights @ shapes.T
    deviance, cells = pooled_deviance(counts, np.maximum(expected, 1e-2), np.zeros(0))
    # A weight of a pulse or two has no cell of its own to use up.
    dof = cells + len(counts) - round(spent) - int((weights > 5).sum())
    return weights, chi_squared_test(deviance, dof)


def pooling(parts: int, classes: int) -> Array:
    """[part, class]: the last class takes all further peaks and the hump, and none the floor."""
    matrix = np.eye(classes)[np.minimum(np.arange(parts), classes - 1)]
    matrix[-1] = 0
    return np.asarray(matrix)


def confidence(classes: Array) -> Array:
    """From the pulses in [cell, class]: ∫ p(s|n)² p(n) / p(s) ds."""
    share = classes / np.maximum(classes.sum(axis=1, keepdims=True), 1e-300)
    return np.asarray((classes * share).sum(axis=0) / np.maximum(classes.sum(axis=0), 1e-300))


def place_cuts(histograms: Histograms, ladder: Ladder, visible: int) -> Array:
    """Cuts at edges of the histograms, that put the fewest pulses in a wrong class."""
    shapes = ladder.shapes(ladder.edges)
    counts = histograms.merged(histograms.nearest(ladder.edges))
    weights, goodness = weigh(shapes, counts, ladder.spent)
    total = weights.sum(axis=0)
    classes = _class_count(ladder, shapes * total, visible, goodness.inflation)
    pooled = total[:, None] * pooling(len(total), classes)
    tops, cuts = histograms.nearest(ladder.tops(ladder.parameters)), []
    for k in range(classes - 1):
        low, high = sorted(tops[k : k + 2])
        edges = histograms.edges[low : high + 1 : (high - low) // 100 + 1]
        if len(edges) > 2:
            cells = ladder.shapes(edges) @ pooled
            excess = np.sign(ladder.step) * (cells[:, k + 1 :].sum(axis=1) - cells[:, k])
            wrong = np.cumsum(excess)[:-1]
            # Across an empty valley all cuts are as good, and the middle is the safest.
            best = np.flatnonzero(wrong <= wrong.min() + 0.01)
            edges = edges[1 + best[len(best) // 2] :]
        cuts.append(edges[0])
    return np.array(cuts)


def _class_count(ladder: Ladder, parts: Array, visible: int, inflation: float) -> int:
    """A hidden peak is a class if the counts fix its place. So is the rest, if it stands apart."""
    means = ladder.parameters[0]
    sigma = np.linalg.norm(ladder.root[: len(means)], axis=1)

    def stands_apart(k: int, classes: int) -> bool:
        pulses = parts @ pooling(parts.shape[1], classes)
        floor = parts[:, -1] @ pulses[:, k] / max(pulses[:, k].max(), 1e-300)
        enough = pulses[:, k].sum() > max(_FEWEST_PULSES, 4 * inflation * np.sqrt(floor))
        return bool(enough and confidence(pulses)[k] > _LEAST_CONFIDENCE)

    gaps = np.diff(means)
    for k in range(visible, len(means)):
        # One that has crept up to the peak before is only mending that peak's shape.
        if gaps[k - 1] < 0.65 * gaps[k - 2] * (
            min(gaps[k - 2] / gaps[k - 3], 1) if k > 2 else 0.45
        ):
            return k
        fixed = sigma[k] < 0.7 * HIDDEN_DOUBT * gaps[k - 1]
        if not (fixed and stands_apart(k, k + 2)):
            return k + stands_apart(k, k + 1)
    return len(means)
