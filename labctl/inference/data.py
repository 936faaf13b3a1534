"""Checked counts as arrays, for many fits at once."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from labctl.detector import Array, LossModel, Model, PixelModel, pooling_matrix
from labctl.errors import InputError
from labctl.inference.counts import Counts, Sample, check_fraction, check_model
from labctl.limits import check_limit

# Stasi et al.: the meter and the coupler, and then three attenuators' repeatability.
PAPER_MU_UNCERTAINTY = math.hypot(0.0252, 0.0019)
PAPER_MU_SCATTER = math.sqrt(3) * 0.0012

# Limits on input: samples × pixels² that fit in memory, an error of μ beyond which μ says
# nothing, and counts that a float still holds exactly.
_MOST_SIZE = 20_000_000
_MOST_MU_ERROR = 0.5
_MOST_PULSES = 10**15
_MU_RANGE = 1e-12, 1e9
# The nuisances' work is all matrix products, which run about so many times as fast as the rest.
_MATRIX_SPEED_UP = 8

Rows = NDArray[np.intp] | slice


@dataclass(frozen=True, eq=False)
class FitData:
    """A batch of data sets. Samples with fewer classes are padded with empty ones."""

    model: Model
    mu: Array
    """[batch, sample]"""
    scatter: Array
    """[batch, sample]"""
    clicks: Array
    """[batch, sample, class]"""
    pulses: Array
    """[batch, sample]"""
    pooling: Array | None
    """[batch, sample, N + 1, class], or 1 where all are alike; None if nothing is pooled."""
    nuisances: Array | None = None
    """[sample, nuisance, class]: what one σ of each adds to the chances."""
    offsets: Array | None = None
    """[batch, nuisance]: added to their pulls, which follow those of the samples."""
    leaked: float = 0.0
    """Detected photons in every pulse, besides those of μ."""
    energies: tuple[Array, Array] | None = None
    """The pulse energies to average over, and their weights. None if all pulses are alike."""
    unfolded: bool = False
    """Whether the clicks were corrected for overlaps, and so are only roughly multinomial."""

    @property
    def no_pulls(self) -> Array:
        shared = 0 if self.nuisances is None else self.nuisances.shape[1]
        return np.zeros((len(self.mu), self.mu.shape[1] + shared))

    @property
    def pixels(self) -> int:
        """The number of efficiencies."""
        return self.model.pixels

    @property
    def size(self) -> int:
        """The numbers in one data set's Jacobian: the measure of time and memory."""
        per_sample = self.pixels * (self.model.most_clicks + 1)
        if self.energies is not None:
            per_sample *= len(self.energies[0])
        if self.nuisances is not None:
            per_sample += self.nuisances.shape[1] * self.nuisances[0].size // _MATRIX_SPEED_UP
        return int(self.mu.shape[1]) * per_sample

    def take(self, rows: Rows) -> "FitData":
        pooling = self.pooling
        if pooling is not None and len(pooling) > 1:
            pooling = pooling[rows]
        return replace(
            self,
            mu=self.mu[rows],
            scatter=self.scatter[rows],
            clicks=self.clicks[rows],
            pulses=self.pulses[rows],
            pooling=pooling,
            offsets=None if self.offsets is None else self.offsets[rows],
        )

    def repeated(self, count: int) -> "FitData":
        return self.take(np.zeros(count, np.intp))

    def redrawn(self, count: int, rng: np.random.Generator) -> "FitData":
        """Replicas: each sample's counts as one multinomial, and all else within its error."""
        pulses = self.pulses[0]
        frequencies = self.clicks[0] / pulses[:, None]
        clicks = rng.multinomial(pulses.astype(np.int64), frequencies, (count, len(pulses)))
        mu = self.mu * np.exp(self.scatter * rng.standard_normal((count, len(pulses))))
        offsets = self.offsets
        if offsets is not None:
            offsets = offsets + rng.standard_normal((count, offsets.shape[1]))
        return replace(self.repeated(count), mu=mu, clicks=clicks.astype(float), offsets=offsets)

    def separately(self, samples: NDArray[np.intp]) -> "FitData":
        """Each of these samples of each data set as a data set of its own, its nuisances fixed."""
        pooling = self.pooling
        if pooling is not None and pooling.shape[1] > 1:
            pooling = np.tile(pooling[0, samples], (len(self.mu), 1, 1))[:, None]
        mu, scatter, pulses = (
            array[:, samples].reshape(-1, 1) for array in (self.mu, self.scatter, self.pulses)
        )
        clicks = self.clicks[:, samples].reshape(len(mu), 1, -1)
        return FitData(
            self.model,
            mu,
            scatter,
            clicks,
            pulses,
            pooling,
            leaked=self.leaked,
            energies=self.energies,
        )

    def pooled(self, rows: Array) -> Array:
        """[batch, sample, any, N + 1] by click number to the same by class."""
        return rows if self.pooling is None else rows @ self.pooling


def label(sample: Sample, index: int) -> str:
    return sample.label or f"sample {index + 1}"


def fit_data(counts: Counts) -> FitData:
    """Check `counts`, and make a batch of one."""
    samples = counts.samples
    if not samples:
        raise InputError("There are no counts to fit. Measure at least one value of μ.")
    check_limit("points", len(samples))
    for index, sample in enumerate(samples):
        _check_sample(sample, label(sample, index))
    check_fraction("The dark probability", counts.dark_probability, 0.99)
    if counts.mu_uncertainty is not None:
        check_fraction("The common uncertainty of μ", counts.mu_uncertainty, _MOST_MU_ERROR)
    model = _model(counts)
    pixels, top = model.pixels, model.most_clicks
    if len(samples) * pixels * top > _MOST_SIZE:
        raise InputError(
            f"{len(samples):,} samples of {pixels:,} pixels are past the fit's limit of "
            f"{_MOST_SIZE:,} for samples × pixels². Add up the rows that share a μ, or fit fewer."
        )

    levels = [tuple(level for level in s.levels if level <= top) for s in samples]
    classes = max(map(len, levels))
    clicks = np.zeros((1, len(samples), classes))
    for row, sample, kept in zip(clicks[0], samples, levels, strict=True):
        row[: len(kept)] = sample.clicks[: len(kept)]
    pooling = None
    if any(len(kept) <= top for kept in levels):
        distinct = levels if len(set(levels)) > 1 else levels[:1]
        pooling = np.zeros((1, len(distinct), top + 1, classes))
        for matrix, kept in zip(pooling[0], distinct, strict=True):
            matrix[:, : len(kept)] = pooling_matrix(kept, top)
    mu = np.array([[sample.mu for sample in samples]], float)
    scatter = np.array(
        [[PAPER_MU_SCATTER if s.mu_scatter is None else s.mu_scatter for s in samples]], float
    )
    _check_signal(mu[0], clicks[0], [len(kept) for kept in levels])
    return FitData(model, mu, scatter, clicks, clicks.sum(axis=-1), pooling)


def _check_sample(sample: Sample, name: str) -> None:
    if sample.mu is None:
        raise InputError(
            f"A fit needs the mean photon number of every sample, and {name} has none. For unknown "
            "light, use `labctl reconstruct`."
        )
    if not (sample.mu == 0 or _MU_RANGE[0] <= sample.mu <= _MU_RANGE[1]):
        raise InputError(
            f"μ of {name} is {sample.mu:g}. It is a mean number of photons in a pulse: 0, or "
            f"from {_MU_RANGE[0]:g} to {_MU_RANGE[1]:g}."
        )
    levels = sample.levels
    rising = all(low < high for low, high in pairwise(levels))
    if len(levels) < 2 or levels[0] != 0 or not rising or len(levels) != len(sample.clicks):
        raise InputError(
            f"The click levels of {name} must rise from 0. Give at least two, and one for each "
            "count."
        )
    if min(sample.clicks) < 0 or not 0 < sample.pulses <= _MOST_PULSES:
        raise InputError(
            f"The counts of {name} must not be negative, and must sum to between 1 and "
            f"{_MOST_PULSES:.0e} pulses. Correct it or leave it out."
        )
    if sample.mu_scatter is not None:
        check_fraction("The scatter of μ", sample.mu_scatter, _MOST_MU_ERROR)


def _model(counts: Counts) -> Model:
    highest = max(sample.levels[-1] for sample in counts.samples)
    if check_model(counts.model) == LossModel.name:
        check_limit("pixels", highest)
        return LossModel(highest)
    pixels = highest if counts.pixels is None else counts.pixels
    if pixels < 1:
        raise InputError(f"A detector has at least 1 pixel, not {pixels}.")
    check_limit("pixels", pixels)
    for index, sample in enumerate(counts.samples):
        for level, count in zip(sample.levels, sample.clicks, strict=True):
            if count and level > pixels:
                raise InputError(
                    f"{pixels} pixels cannot give {level} clicks, as {count:,} pulses of "
                    f"{label(sample, index)} did. Check the number of pixels."
                )
    return PixelModel(pixels)


def _check_signal(mu: Array, clicks: Array, classes: list[int]) -> None:
    lit = mu > 0
    if not clicks[lit, 1:].any():
        raise InputError(
            "No sample with μ above 0 has a click, so there is nothing to fit. Check the light, "
            "the bias and the thresholds."
        )
    top = clicks[np.arange(len(mu)), np.array(classes) - 1]
    if (top == clicks.sum(axis=-1))[lit].all():
        raise InputError(
            "Every pulse passed the highest threshold, so the counts set no upper limit on the "
            "efficiency. Measure with less light."
        )
