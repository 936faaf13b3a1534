"""What a bench's faults leave open, carried to points that are not yet measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.detector import Array, Model
from labctl.inference.counts import Sample
from labctl.inference.evidence import Evidence
from labctl.inference.model import padded_levels, predict
from labctl.inference.nuisance import Nuisance

# A slope in μ is taken only from points whose μ differ by this part of the largest.
_LEAST_RANGE = 0.2


@dataclass(frozen=True, eq=False)
class Faults:
    """The nuisances that change the classes, and not just μ, each as a straight line in μ.

    In place of samples their arrays have two rows: in faint light, and for each unit of μ. Their
    levels are 1, 2, ..., whichever pass counts them.
    """

    titles: tuple[str, ...]
    """Of each one's effect."""
    lines: tuple[Nuisance, ...]
    measured: bool = True

    @classmethod
    def of_run(cls, evidence: Evidence, points: Sequence[Sample], variance: float) -> "Faults":
        """Through the run's points. `variance` is the fitted g² − 1."""
        titles, lines = [], []
        for constraint in evidence.constraints:
            for nuisance in constraint.nuisances:
                if not nuisance.changes_only_mu:
                    titles.append(constraint.title)
                    lines.append(_line(nuisance, points, variance))
        return cls(tuple(titles), tuple(lines))

    def without(self, title: str) -> "Faults":
        lines = (
            replace(line, sigma=0.0) if own == title else line
            for own, line in zip(self.titles, self.lines, strict=True)
        )
        return replace(self, lines=tuple(lines))

    def slopes(
        self, model: Model, parameters: Array, mu: Array, passes: Sequence[Sequence[int]]
    ) -> Array:
        """[batch, sample, nuisance, class], for μ[batch, sample] whose samples take the passes."""
        lights = mu[:, :: len(passes)].ravel()
        top = passes[-1][-1]
        nuisances = [_in_lights(line, lights, top) for line in self.lines]
        values = np.array([line.value for line in self.lines])
        every_level = np.tile(padded_levels([range(1, top + 1)]), (len(lights), 1))
        by_class = predict(model, parameters, lights, every_level, nuisances, values).slopes

        # Each pass has some of these levels, and pools the classes between them.
        slopes = np.zeros((len(lights), len(passes), len(nuisances), 1 + max(map(len, passes))))
        for turn, levels in enumerate(passes):
            slopes[:, turn, :, : len(levels) + 1] = np.add.reduceat(by_class, (0, *levels), axis=-1)
        return slopes.reshape(*mu.shape, *slopes.shape[2:])


def _line(nuisance: Nuisance, points: Sequence[Sample], variance: float) -> Nuisance:
    """Centred on a perfect bench, but for the noise of the laser, on which its skew depends."""
    mu = np.array([point.mu for point in points], float)
    crowding = np.resize(nuisance.crowding, len(mu)).sum() / mu.sum()
    value = variance if nuisance.variance else 0.0
    line = replace(nuisance, value=value, crowding=np.array([0.0, crowding]))
    if nuisance.passing is None:
        return line
    levels = [point.levels[1:] for point in points]
    passing = np.zeros((2, nuisance.passing.shape[1], max(map(max, levels))))
    for level in set().union(*levels):
        rows = [row for row, own in enumerate(levels) if level in own]
        columns = [levels[row].index(level) for row in rows]
        terms = 2 if np.ptp(mu[rows]) > _LEAST_RANGE * mu[rows].max() else 1
        least_squares = np.linalg.pinv(np.vander(mu[rows], terms, increasing=True))
        passing[:terms, :, level - 1] = least_squares @ nuisance.passing[rows, :, columns]
    return replace(line, passing=passing)


def _in_lights(line: Nuisance, mu: Array, top_level: int) -> Nuisance:
    """With a row for each μ."""
    terms = np.vander(mu, 2, increasing=True)
    nuisance = replace(line, crowding=terms @ np.resize(line.crowding, 2))
    if line.passing is None:
        return nuisance
    passing = np.zeros((*line.passing.shape[:2], top_level))
    passing[..., : line.passing.shape[2]] = line.passing[..., :top_level]
    return replace(nuisance, passing=np.tensordot(terms, passing, 1))
