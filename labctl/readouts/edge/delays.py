"""The fine histograms of a run on one time axis, and the classes that they show."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import pdtr

from labctl.analysis.classes.histograms import Histograms
from labctl.analysis.classes.ladder import Ladder, counting_sigma
from labctl.analysis.classes.result import Classes
from labctl.analysis.classes.sorting import find_classes
from labctl.analysis.spectrum import best_weights
from labctl.analysis.windows import quiet_level, window_bins
from labctl.detector import Array
from labctl.runs.point import Point

# Conventions: the peaks and the lights' places are fitted in turn, at most so often, until no
# light moves by so many σ. Each placing takes so many Gauss-Newton steps.
_ROUNDS, _SETTLED_SIGMAS, _STEPS = 3, 4, 4
# Judgements: brighter light has too few pulses in the first peaks, and fewer clicks show none.
_MOST_PHOTONS, _FEWEST_CLICKS = 6.0, 300
# A convention: if every pulse clicks, this part is taken to.
_MOST_CLICKED = 0.999
# A judgement, as one σ: how far a sunken baseline stretches a light's delays.
_ANY_STRETCH = 0.05
# Judgements: how well the look's peaks give those of another light, in each bin. A bin in the
# tails counts as having this part of the fullest.
_LOOK_HOLDS, _TAIL_FLOOR = 0.02, 0.001
# Conventions: the common axis starts when this part of the look's clicks has come. It is so many
# times as long as it takes for that part, and so many bins at least.
_EARLY, _LATE, _AXIS_MARGIN, _FEWEST_BINS = 0.001, 0.95, 1.4, 8
# Judgements: lights are first lined up by one of so many classes, each of which is this much less
# sharp than the one before.
_CLASSES_TRIED, _LESS_SHARP = 7, 0.7
# Of the finite differences, in bins.
_NUDGE = 1e-3


class _Light:
    """One acquisition's delays, in fine bins from the start of its histogram."""

    def __init__(self, point: Point) -> None:
        data = point.data
        self._fine, self._pulses = data["fine_histogram"][0], point.pulses
        fine_in_a_bin = round(data["bin_ps"] / data["fine_bin_ps"])
        start, width = int(data["window_starts"][0]), data["window_bins"]
        self._background = quiet_level(point.histograms[0], start, width)[0] / fine_in_a_bin
        self._window_start = int(start * fine_in_a_bin)
        in_window = self._counts(self._window_start, fine_in_a_bin * width)
        self._clicks_by = np.cumsum(in_window - self._background)

        self.clicks = float(self._clicks_by[-1])
        self.shift = 0.0
        """The bin at which the common axis starts."""
        self.stretch = 0.0
        """By this part its delays are longer than those of the common axis."""

    def _counts(self, first: int, bins: int) -> Array:
        """After a click the wire counts no background. That is put back, so the floor is flat."""
        counts = self._fine[window_bins(len(self._fine), first, bins)]
        return np.asarray(counts + self._background * np.cumsum(counts) / self._pulses)

    def bin_by(self, part: float) -> int:
        """The bin by which this part of the clicks has come."""
        return self._window_start + int((self._clicks_by >= part * self.clicks).argmax())

    def on_axis(self, bins: int) -> Array:
        """The pulses that came before the common axis, and then those in each of its bins."""
        first = math.floor(self.shift) - bins  # with the axis's length to spare on either side
        summed = np.cumsum(np.append(0, self._counts(first, 3 * bins)))
        edges = self.shift - first + np.arange(bins + 1) * (1 + self.stretch)
        by_edge = CubicSpline(np.arange(len(summed)), summed)(edges)
        by_edge = np.maximum.accumulate(by_edge)  # a spline may overshoot
        earlier = max(by_edge[0] - self._background * edges[0], 0)
        return np.append(earlier, np.diff(by_edge))


def round_the_peaks(look: Point) -> Histograms:
    """The look on the common axis. What is earlier has no peaks, and is only counted."""
    light, bin_ps = _Light(look), look.data["fine_bin_ps"]
    early, late = light.bin_by(_EARLY), light.bin_by(_LATE)
    bins = _AXIS_MARGIN * max(late - early, _FEWEST_BINS)
    edges_ps = bin_ps * (early + np.arange(bins + 1))
    light.shift = edges_ps[0] / bin_ps
    return _histograms([light], edges_ps)


def classes_of(look: Point, points: Sequence[Point]) -> Classes:
    """The lights are the look and then the points, each moved and stretched to fit the peaks.

    Delays drift, a baseline that sinks stretches them, and a tagger may start its bins anywhere.
    Points that are too bright or too faint to show the first peaks are left out.
    """
    alone = round_the_peaks(look)
    edges_ps, ladder = alone.edges, _sorted(alone).rule.ladder
    first = _Light(look)
    first.shift = edges_ps[0] / look.data["fine_bin_ps"]
    first_photons = -math.log1p(-min(first.clicks / look.pulses, _MOST_CLICKED))

    lights, labels = [first], [look.label]
    for point in points:
        light = _Light(point)
        photons = first_photons * point.data["mu_target"] / look.data["mu_target"]
        if photons <= _MOST_PHOTONS and light.clicks >= _FEWEST_CLICKS:
            light.shift = first.shift + _rough_shift(first, first_photons, light, photons)
            _settle(light, edges_ps, ladder, _LOOK_HOLDS)
            lights.append(light)
            labels.append(point.label)

    for _ in range(_ROUNDS):
        classes = _sorted(_histograms(lights, edges_ps))
        moves = [_settle(light, edges_ps, classes.rule.ladder, 0.0) for light in lights]
        if max(moves) < _SETTLED_SIGMAS:
            break
    return replace(classes, value="delay, ps", labels=labels)


def _histograms(lights: Sequence[_Light], edges_ps: Array) -> Histograms:
    rows = np.array([light.on_axis(len(edges_ps) - 1) for light in lights])
    return Histograms(edges_ps, rows[:, 1:], outside=np.outer(rows[:, 0], [1, 0]))


def _sorted(histograms: Histograms) -> Classes:
    """More photons come earlier."""
    return find_classes(histograms, first=1, descending=True)


def _rough_shift(look: _Light, look_photons: float, light: _Light, photons: float) -> int:
    """Between the middles of a class that both lights fill, placed by Poisson's law."""
    # [light, n]: the part of the clicks that have at most n photons.
    at_most = pdtr(np.arange(_CLASSES_TRIED + 1), np.array([[look_photons], [photons]]))
    at_most = (at_most - at_most[:, :1]) / (1 - at_most[:, :1])
    in_both = np.diff(at_most).min(axis=0)
    best = int((in_both * _LESS_SHARP ** np.arange(_CLASSES_TRIED)).argmax())
    earlier_in_look, earlier = 1 - at_most[:, best : best + 2].mean(axis=1)
    return light.bin_by(earlier) - look.bin_by(earlier_in_look)


def _settle(light: _Light, edges_ps: Array, ladder: Ladder, slack: float) -> float:
    """Move a light onto the peaks, and say by how many σ. `slack` is the shapes' own error."""
    bins, bin_ps = len(edges_ps) - 1, edges_ps[1] - edges_ps[0]
    shapes = ladder.shapes(edges_ps)
    shifted = ladder.shapes(edges_ps - _NUDGE * bin_ps)
    stretched = ladder.shapes(edges_ps - _NUDGE * bin_ps * np.arange(bins + 1) / bins)
    changes = np.array([shifted - shapes, (stretched - shapes) * bins])
    before = np.array([light.shift, light.stretch])

    for _ in range(_STEPS):
        counts = light.on_axis(bins)[1:]
        shape_sigma = slack * (counts + _TAIL_FLOOR * counts.max())
        sigma = np.hypot(counting_sigma(counts + 1), shape_sigma)
        weights = best_weights(shapes, counts, sigma)
        # The columns are the shift, the stretch and each peak. A last row holds the stretch.
        design = np.column_stack([*(changes @ weights / _NUDGE), shapes[:, weights > 0]])
        design = np.vstack([design / sigma[:, None], np.eye(design.shape[1])[1] / _ANY_STRETCH])
        misses = np.append((counts - shapes @ weights) / sigma, -light.stretch / _ANY_STRETCH)
        shift, stretch = np.linalg.pinv(design)[:2] @ misses
        damping = max(abs(stretch) / _ANY_STRETCH, 1)
        light.shift += shift / damping
        light.stretch += stretch / damping

    # Each light's own weights could mimic a part of the move, which therefore does not count.
    moved = design[:, :2] @ (np.array([light.shift, light.stretch]) - before)
    mimicked = design[:, 2:] @ np.linalg.lstsq(design[:, 2:], moved)[0]
    return float(np.linalg.norm(moved - mimicked))
