"""The errors that a sweep will give, from the fit's own Fisher information."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.planning.plan_faults import Faults
from labctl.detector import Array, LossModel, Model, PixelModel, pooling_matrix
from labctl.errors import InputError
from labctl.inference.data import FitData
from labctl.inference.likelihood import quadratic
from labctl.inference.model import CROSSTALK, PIXELS, Mask, free_parameters
from labctl.inference.refit_model import class_slopes

# The fit tells two pixels apart at 6σ, and the measured gap may fall short of the true one.
_GAP_SIGMAS = 8.0
NEAR_FLOOR = 1.25
"""An error within this factor of the floor is not worth more time."""


class Visit(NamedTuple):
    """One value of μ, measured `repeats` times in each pass, and set anew every time."""

    mu: float
    seconds: float
    repeats: int = 1


@dataclass(frozen=True)
class Conditions:
    """What a plan has to work with."""

    max_mu: float
    scatter: float
    rate_hz: float
    setup_s: float
    """What each point costs besides counting: calibration, moves and checks."""
    time_limit_s: float
    passes: tuple[tuple[int, ...], ...]
    """The click numbers that the thresholds of each pass stand for."""
    model: str = PixelModel.name
    closing_part: float = 0.0
    """How long the checks after the sweep count, as a part of its counting time."""
    closing_s: float = 0.0
    """What they cost besides."""

    def checks_s(self, counting_s: float) -> float:
        return self.closing_s + self.closing_part * counting_s

    def for_points(self, spent_s: float = 0.0, counted_s: float = 0.0) -> "Conditions":
        """With the time limit that leaves room for the checks, after what is spent already."""
        left_s = (self.time_limit_s - spent_s - self.checks_s(counted_s)) / (1 + self.closing_part)
        return replace(self, time_limit_s=left_s)

    def duration_s(self, visits: Sequence[Visit]) -> float:
        return len(self.passes) * sum(v.repeats * (v.seconds + self.setup_s) for v in visits)

    def pulses(self, visits: Sequence[Visit]) -> int:
        return len(self.passes) * sum(v.repeats * round(v.seconds * self.rate_hz) for v in visits)

    def data(self, sweeps: ArrayLike, pixels: int) -> FitData:
        """`sweeps[batch, visit, field of Visit]`, with every class taken as seen."""
        each_pass = np.repeat(np.asarray(sweeps, float), len(self.passes), axis=1)
        mu, seconds, repeats = np.moveaxis(each_pass, -1, 0)
        classes = 1 + max(map(len, self.passes))
        model: Model = PixelModel(pixels)
        if self.model == LossModel.name:
            model = LossModel(max(map(max, self.passes)))
        pooling = np.zeros((len(self.passes), model.most_clicks + 1, classes))
        for matrix, levels in zip(pooling, self.passes, strict=True):
            matrix[:, : len(levels) + 1] = pooling_matrix((0, *levels), model.most_clicks)
        # Repeats tell as much as one long point whose scatter is averaged down.
        return FitData(
            model,
            mu,
            self.scatter / np.sqrt(repeats),
            np.ones((*mu.shape, classes)),
            seconds * repeats * self.rate_hz,
            np.tile(pooling, (mu.shape[1] // len(pooling), 1, 1))[None],
        )


@dataclass(frozen=True, eq=False)
class Goal:
    """Quantities of a detector, each with the error that it may have."""

    parameters: Array
    """As in the fit: the efficiencies, the crosstalk and the dark probability."""
    rows: Array
    """[quantity, pixel]: its derivatives by the efficiencies, over its allowed error."""
    earlier: tuple[Visit, ...] = ()
    """What has been measured already."""
    faults: Faults | None = None
    """None leaves the statistical part alone."""

    @property
    def total(self) -> float:
        return float(self.parameters[PIXELS].sum())

    def excess(self, conditions: Conditions, sweeps: ArrayLike) -> Array:
        """[batch, quantity]: the error after each sweep, over the allowed one."""
        sweeps = np.asarray(sweeps, float)
        sweeps = sweeps if sweeps.size else np.zeros((1, 0, 3))
        earlier = np.tile(np.reshape(self.earlier, (1, -1, 3)), (len(sweeps), 1, 1))
        data = conditions.data(np.concatenate([earlier, sweeps], axis=1), self.rows.shape[1])
        parameters = np.tile(self.parameters, (len(sweeps), 1))
        chances, slopes, _ = class_slopes(data, parameters, 0 * data.mu, fitted(self.parameters))
        pulls = np.zeros((len(sweeps), data.mu.shape[1]))
        if self.faults:
            effects = self.faults.slopes(data.model, self.parameters, data.mu, conditions.passes)
            slopes = np.concatenate([slopes[:, :, :-1], effects, slopes[:, :, -1:]], axis=2)
            pulls = np.pad(pulls, ((0, 0), (0, effects.shape[2])))
        pulses = data.pulses[..., None]
        weights = pulses**2 / (pulses * chances + 0.5 / data.mu.shape[1])
        information = quadratic(np.zeros(1), slopes, weights, 0 * weights, pulls, None).information
        # As in the fit, what the counts leave open gets an error as large as its range.
        pixels, ranges = self.rows.shape[1], np.ones((*information.shape[:2], 1))
        ranges[:, :pixels, 0] = np.maximum(self.total, 1 / data.mu.max(axis=1).clip(1))[:, None]
        values, vectors = np.linalg.eigh(information * ranges * ranges.mT)
        values = np.where(values > 1e-15 * values[:, -1:], values, 0)
        root = ranges * vectors / np.sqrt(values + 1)[:, None]
        return np.asarray(np.linalg.norm(self.rows @ root[:, :pixels], axis=-1))

    def worst(self, conditions: Conditions, visits: Sequence[Visit]) -> float:
        return float(self.excess(conditions, [visits]).max())

    def floor(self, conditions: Conditions, visits: Sequence[Visit]) -> str:
        """The check that leaves most error, if that is mostly systematic and time helps little."""

        def worst(faults: Faults | None) -> float:
            return replace(self, faults=faults).worst(conditions, visits)

        if not (faults := self.faults) or worst(faults) < math.sqrt(2) * worst(None):
            return ""
        # Four times the pulses would halve an error that the counts can still bring down.
        longer = replace(conditions, rate_hz=4 * conditions.rate_hz)
        if self.worst(longer, visits) < worst(faults) / math.sqrt(2):
            return ""
        return min(dict.fromkeys(faults.titles), key=lambda name: worst(faults.without(name)))


def floor_text(check: str) -> str:
    return (
        f"The systematic part sets this floor, and its largest term is: {check}. More time gains "
        "little: ask for less, allow a larger μ, or mend that fault if the bench has it."
    )


def check_thresholds(thresholds: int, pixels: int) -> None:
    if thresholds == 1 < pixels:
        raise InputError(
            "One threshold measures the total efficiency and says nothing of the shares, so no "
            "precision can be planned for. Use at least two thresholds, or a list of μ."
        )


def fitted(parameters: Array) -> Mask:
    """The fit's errors allow for crosstalk only where it has found some."""
    pixels = len(parameters[PIXELS])
    return free_parameters(pixels, crosstalk=bool(parameters[CROSSTALK]), dark=False)


def share_rows(efficiencies: Array, groups: Sequence[slice]) -> Array:
    """Derivatives of the logarithm of each group's share."""
    members = _members(efficiencies, groups)
    return np.asarray(members / (members @ efficiencies)[:, None] - 1 / efficiencies.sum())


def gap_rows(efficiencies: Array, groups: Sequence[slice]) -> Array:
    """Rows of a goal that lets the fit tell each group from the next."""
    members = _members(efficiencies, groups)
    gaps = np.diff(members / members.sum(axis=-1, keepdims=True), axis=0)
    return np.asarray(_GAP_SIGMAS * gaps / (gaps @ efficiencies)[:, None])


def rounded(value: float, digits: int, *, down: bool = False) -> float:
    """To significant digits, so that another computer's last digit does not change it."""
    if not value:
        return 0.0
    decimals = digits - 1 - math.floor(math.log10(value) + 1e-9)
    scaled = value * 10.0**decimals
    return round((math.floor(scaled + 1e-4) if down else round(scaled)) / 10.0**decimals, decimals)


def _members(efficiencies: Array, groups: Sequence[slice]) -> Array:
    members = np.zeros((len(groups), len(efficiencies)))
    for row, group in zip(members, groups, strict=True):
        row[group] = 1
    return members
