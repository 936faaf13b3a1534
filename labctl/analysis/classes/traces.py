"""The height, area and first principal component of a trace. Each is a weighted sum of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.detector import Array
from labctl.errors import InputError

FEATURES = ("height", "area", "pc1")

Chunk = NDArray[Any]
"""[trace, sample], in the type of its file."""

_SAMPLE_NUMBERS, _FEWEST_TRACES = 4_000_000, 50
# Noise below this, in steps of the digitiser, leaves nearly every sample on one or two levels.
_QUIET = 0.55
# Noise of half a step evens out a grid to about 1 %.
_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Filters:
    weights: Array
    """[sample, value]. They take off the baseline, and turn negative pulses over."""
    negative: bool
    rail: float | None
    """The level at which the digitiser clips, if it was seen to."""
    grid_step: float = 0.0
    """Between the digitiser's levels, if the noise is too small to hide them."""

    @property
    def takes_baseline(self) -> bool:
        return bool(np.all(np.abs(self.weights.sum(axis=0)) < 1e-9 * len(self.weights)))

    def values(self, chunk: Chunk) -> tuple[Array, NDArray[np.bool_]]:
        """[trace, value], and which traces are clipped."""
        kind = np.result_type(chunk.dtype, np.float32)
        samples = chunk.astype(kind, copy=False)
        values = np.transpose([samples @ column for column in self.weights.T.astype(kind)])
        clipped = np.zeros(len(chunk), bool)
        if self.rail is not None:
            # Against a float, whole numbers would all be converted first.
            rail = self.rail if chunk.dtype.kind == "f" else round(self.rail)
            at_rail = chunk <= rail if self.negative else chunk >= rail
            clipped[np.flatnonzero(at_rail) // chunk.shape[1]] = True
        return values.astype(float), clipped

    def off_grid(self, values: Array, rng: np.random.Generator) -> Array:
        """With the noise that hides the digitiser's levels, which would pass for peaks."""
        if not self.grid_step:
            return values
        sigma = _SPREAD * self.grid_step * np.linalg.norm(self.weights, axis=0)
        # One draw for each trace, so that saved cuts give the same traces the same values.
        return np.asarray(values + sigma * rng.standard_normal((len(values), 1)))


def learn_filters(chunks: Iterable[Chunk], count: int, samples: int) -> Filters:
    """The filters of `FEATURES`, from an even sample of the `count` traces."""
    if count < _FEWEST_TRACES:
        few = "1 trace is" if count == 1 else f"{count} traces are"
        raise InputError(
            f"{few} too few to show peaks. Give hundreds or more, or sort them by "
            "saved cuts with --cuts. If each number is a pulse of its own, give --holds values."
        )
    stride, seen = count // max(_SAMPLE_NUMBERS // samples, 200) + 1, 0
    parts, extremes = [], []
    for chunk in chunks:
        parts.append(chunk[-seen % stride :: stride].astype(float))
        extremes.append([_pile(chunk, chunk.min(), -1), _pile(chunk, chunk.max(), 1)])
        seen += len(chunk)
    if not parts:
        raise InputError("All traces are out of range or exactly 0. Check the digitiser's range.")
    traces = np.concatenate(parts)
    mean = traces.mean(axis=0)
    pulse = mean - np.median(mean[: samples // 20 + 1])
    if _onset(np.abs(pulse)) < 2:
        pulse = mean - np.median(mean[-(samples // 10 + 1) :])
    sign = -1 if -pulse.min() > pulse.max() else 1
    rail = _rail(np.array(extremes)[:, int(sign > 0)], sign)
    if rail is not None:
        traces = traces[(sign * traces).max(axis=1) < sign * rail]
    if len(traces) < _FEWEST_TRACES / 2 or not pulse.any():
        raise InputError("Nearly all traces are clipped or flat. Check the digitiser's range.")

    pulse, baseline = sign * pulse, np.zeros(samples)
    top, onset = int(pulse.argmax()), _onset(pulse)
    if onset >= 2:
        baseline[: onset * 4 // 5] = 1 / (onset * 4 // 5)
    grid_step = _bare_grid(traces, int(np.abs(pulse[: max(onset, 1)]).argmin()))
    traces = sign * (traces - (traces @ baseline)[:, None])
    height, area = (_around(pulse > part * pulse[top], top) for part in (0.97, 0.05))
    component = _first_component(traces - traces.mean(axis=0), pulse)
    # On the scale of the height, so that one cell reads alike in both.
    component *= pulse[top] / (component @ pulse)
    weights = np.column_stack([height / height.sum(), area, component])
    weights = sign * (weights - np.outer(baseline, weights.sum(axis=0)))
    return Filters(weights, sign < 0, rail, grid_step)


def _bare_grid(traces: Array, resting: int) -> float:
    """The digitiser's step if the sample `resting`, before the pulse, hardly varies; else 0."""
    levels = np.unique(traces[:1000])
    if len(levels) < 8:  # the levels may be the photon numbers themselves
        return 0.0
    step = float(np.diff(levels).min())
    return step if traces[:, resting].std() < _QUIET * step else 0.0


def _onset(pulse: Array) -> int:
    """The number of samples before the pulse rises."""
    low = np.flatnonzero(pulse[: pulse.argmax()] < 0.03 * pulse.max())
    return int(low[-1]) + 1 if len(low) else 0


def _around(above: NDArray[np.bool_], top: int) -> Array:
    """1 in the unbroken stretch round `top`: ringing would cancel the pulse."""
    stretch = np.cumsum(~above)
    return np.asarray(above & (stretch == stretch[top]), float)


def _first_component(centred: Array, start: Array) -> Array:
    for _ in range(30):
        start = centred.T @ (centred @ start) + 1e-300 * start
        start /= np.abs(start).max()
    return start


def _pile(chunk: Chunk, extreme: float, sign: int) -> tuple[float, int, float, int]:
    """The extreme level and the one next to it, each with its number of samples."""
    rest = chunk[chunk != extreme]
    near = (rest.max() if sign > 0 else rest.min()) if rest.size else extreme
    return float(extreme), chunk.size - rest.size, float(near), int((rest == near).sum())


def _rail(piles: Array, sign: int) -> float | None:
    """Samples thin out towards their extreme, unless a rail heaps them up."""
    levels, which = np.unique(sign * piles[:, ::2].ravel(), return_inverse=True)
    *_, near, extreme = 0, *np.bincount(which, piles[:, 1::2].ravel())
    return float(sign * levels[-1]) if extreme > 2 * near + 3 else None
