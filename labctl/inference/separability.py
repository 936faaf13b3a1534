"""Which pixels the counts tell apart, and errors from the Fisher information.

The counts depend on pixels of nearly equal efficiency only through their sum, their spread and
higher moments. Such pixels form a group, whose sum and spread have ordinary errors.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labctl.detector import Array, response_matrix
from labctl.inference.data import FitData
from labctl.inference.likelihood import quadratic
from labctl.inference.model import CROSSTALK, DARK, PIXELS, Mask
from labctl.inference.refit_model import class_slopes

# The counts measure the square of a small gap, so 6σ in the gap is 3σ of evidence for it.
_GAP_SIGMAS = 6.0
# Equal pixels have no slope that tells them apart. So a group's information is taken with its
# pixels spread by this part of their mean, which is enough to lift it clear of rounding.
_FAN = 0.3
# In table entries: about a second.
_MOST_SLOPE_WORK = 50_000_000


@dataclass(frozen=True, eq=False)
class Resolution:
    parameters: Array
    groups: list[slice]
    fanned: Array
    """The parameters with each group spread out, where the information is not singular."""
    root: Array
    """root @ root.T is the covariance at `fanned`."""

    @property
    def blurred(self) -> list[slice]:
        return [group for group in self.groups if group.stop - group.start > 1]

    def sigma(self) -> Array:
        """Each parameter's error. In a group, it is how far a pixel may be from its value."""
        sigma = np.asarray(np.linalg.norm(self.root, axis=-1))
        for group in self.blurred:
            values = self.parameters[group]
            margin = 2 * np.linalg.norm(self._squares_root(group)) / len(values)
            width = np.sqrt(values.var() + margin)
            if len(values) == 2:
                # Sum and spread fix a pair.
                narrowest = np.sqrt(max(values.var() - margin, 0))
                width = max(width - values.std(), values.std() - narrowest)
            else:
                # A larger group may have any pattern, so a pixel that stands out may not be real.
                width = np.maximum(width, np.abs(values - values.mean()))
            mean_error = np.linalg.norm(self.root[group].mean(axis=0))
            sigma[group] = np.hypot(np.minimum(width, values.sum() / 2), mean_error)
        return sigma

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Parameters drawn from the Gaussian approximation, with no refit."""
        normal = rng.standard_normal((count // 2, self.root.shape[1]))
        if len(normal) > 2 * normal.shape[1]:
            # Exactly unit covariance: the errors then carry no sampling noise.
            normal = np.linalg.qr(normal)[0] * np.sqrt(len(normal))
        normal = np.concatenate([normal, -normal])
        draws = self.parameters + normal @ self.root.T
        totals = draws[:, PIXELS].sum(axis=-1, keepdims=True)
        for group in self.blurred:
            values = self.parameters[group]
            shape = values - values.mean() + 1e-9 * np.linspace(-1, 1, len(values))
            squares = len(values) * values.var() + normal @ self._squares_root(group)
            stretch = np.sqrt(np.maximum(squares, 0) / (shape @ shape))
            draws[:, group] = draws[:, group].mean(axis=-1)[:, None] + np.outer(stretch, shape)
        draws = np.maximum(draws, 0)
        draws[:, CROSSTALK:] = np.minimum(draws[:, CROSSTALK:], 0.99)
        pixels = np.sort(draws[:, PIXELS], axis=-1) + 1e-300
        draws[:, PIXELS] = pixels / pixels.sum(axis=-1, keepdims=True) * np.abs(totals)
        return np.asarray(draws)

    def p_matrix_floor(self, max_photons: int) -> Array | float:
        """The Cramér–Rao bound on P if a group has three pixels or more, and otherwise zero.

        Replicas mostly keep such a group's pattern, and so miss what other patterns do to P.
        """
        pixels = len(self.fanned[PIXELS])
        work = pixels**2 * max_photons * max(pixels, max_photons)
        if all(g.stop - g.start < 3 for g in self.groups) or work > _MOST_SLOPE_WORK:
            return 0.0
        step = 1e-6
        centre = self.fanned + 2 * step * np.abs(self.root).max(axis=-1)  # clear of zero
        near = centre + step * np.vstack([0 * centre, self.root.T])
        efficiencies = near[:, PIXELS] / max(near[:, PIXELS].sum(axis=-1).max(), 1)
        matrices = response_matrix(efficiencies, max_photons, near[0, DARK], near[:, CROSSTALK])
        return np.asarray(np.linalg.norm(matrices[1:] - matrices[0], axis=0) / step)

    def off_saddle(self) -> Array:
        """A start for refits. From equal pixels no slope would lead to unequal ones."""
        start, sigma = self.parameters.copy(), self.sigma()
        for group in self.blurred:
            width = min(sigma[group].min(), start[group.start]) / 2
            start[group] += width * np.linspace(-1, 1, group.stop - group.start)
        return start

    def _squares_root(self, group: slice) -> Array:
        """The row of `root` for the group's sum of squared deviations."""
        return np.asarray(2 * (self.fanned[group] - self.fanned[group].mean()) @ self.root[group])


def resolve(
    data: FitData, parameters: Array, pulls: Array, free: Mask, inflation: float = 1.0
) -> Resolution:
    """Merge neighbouring pixels until every gap that remains is significant."""
    efficiencies = parameters[PIXELS]
    apart = np.diff(efficiencies) > 1e-4 * efficiencies[1:]
    while True:
        edges = [0, *(np.flatnonzero(apart) + 1).tolist(), len(efficiencies)]
        groups = [slice(start, stop) for start, stop in pairwise(edges)]
        if inflation > 1 and np.diff(edges).max() > 2:
            # Where large groups part hangs on the finest detail of a model that is rejected.
            groups = [slice(0, len(efficiencies))]
        fanned = _fanned(parameters, groups)
        root = covariance_root(data, fanned[None], pulls[None], free, inflation)[0]
        means = np.array([efficiencies[group].mean() for group in groups])
        roots = np.array([root[group].mean(axis=0) for group in groups])
        gaps = np.diff(means) / np.linalg.norm(np.diff(roots, axis=0), axis=-1)
        if (gaps > _GAP_SIGMAS).all():
            return Resolution(parameters, groups, fanned, root)
        # The worst first: until they merge, their huge errors blur the gaps on either side.
        apart[apart] = gaps > min(3 * gaps.min(), _GAP_SIGMAS)


def covariance_root(
    data: FitData, parameters: Array, pulls: Array, free: Mask, inflation: float = 1.0
) -> Array:
    """R[batch, parameter, any], where R Rᵀ is the inverse of the Fisher information.

    What the counts leave open gets an error as large as its whole range.
    """
    probabilities, slopes, basis = class_slopes(data, parameters, pulls, free)
    pulses = data.pulses[..., None]
    # A class that no sample has seen may still be due about three counts.
    floor = np.where(data.clicks.any(axis=1, keepdims=True), 0.5, 3.0) / data.mu.shape[1]
    weights = pulses**2 / (pulses * probabilities + floor)
    information = quadratic(np.zeros(1), slopes, weights, 0 * weights, pulls, basis).information
    ranges = np.ones(parameters.shape)
    # Not the total alone: light that is lost among dark counts may fit as a total of nearly 0.
    least = 1 / np.maximum(data.mu.max(axis=-1, keepdims=True), 1)
    ranges[:, PIXELS] = np.maximum(parameters[:, PIXELS].sum(axis=-1, keepdims=True), least)
    ranges = ranges[:, free, None]
    values, vectors = np.linalg.eigh(information * ranges * ranges.mT / inflation**2)
    # Eigenvalues within rounding of zero are zero.
    values = np.where(values > 1e-15 * values[:, -1:], values, 0)
    root = np.zeros((*parameters.shape, values.shape[-1]))
    root[:, free] = ranges * vectors / np.sqrt(values + 1)[:, None, :]
    return root


def _fanned(parameters: Array, groups: list[slice]) -> Array:
    fanned = parameters.copy()
    means = np.array([parameters[group].mean() for group in groups])
    for group, mean in zip(groups, means, strict=True):
        if (size := group.stop - group.start) > 1:
            room = np.abs(means[means != mean] - mean).min(initial=np.inf) / 3
            width = min(max(min(_FAN * mean, room), 1.5 * parameters[group].std()), mean)
            fanned[group] = mean + width * np.linspace(-1, 1, size)
    return fanned
