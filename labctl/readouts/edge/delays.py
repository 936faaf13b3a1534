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

_ROUNDS, _STEPS = 3, 4
_MOST_PHOTONS, _FEWEST_CLICKS = 6.0, 300
_ANY_STRETCH = 0.05
_LOOK_HOLDS = 0.02  # how well the look's peaks give those of another light


class _Light:
    """One acquisition's delays, in fine bins from the start of its histogram.

    Its `place` is the bin at which the common axis starts, and its stretch against that axis.
    """

    def __init__(self, point: Point) -> None:
        data, self._fine = point.data, point.data["fine_histogram"][0]
        size, start = round(data["bin_ps"] / data["fine_bin_ps"]), int(data["window_starts"][0])
        self._pulses, self._first = point.pulses, int(start * size)
        self._level = quiet_level(point.histograms[0], start, data["window_bins"])[0] / size
        window = self._counts(self._first, size * data["window_bins"])
        self._summed, self.place = np.cumsum(window - self._level), np.zeros(2)
        self.clicked = float(self._summed[-1])

    def _counts(self, first: int, bins: int) -> Array:
        """After a click the wire counts no background. That is put back, so the floor is flat."""
        counts = self._fine[window_bins(len(self._fine), first, bins)]
        return np.asarray(counts + self._level * np.cumsum(counts) / self._pulses)

    def before(self, part: float) -> int:
        """The bin by which this part of the clicks has come."""
        return self._first + int((self._summed >= part * self.clicked).argmax())

    def placed(self, bins: int) -> Array:
        """The pulses that came before the common axis, and then those in each of its bins."""
        first = math.floor(self.place[0]) - bins
        summed = np.cumsum(np.append(0, self._counts(first, 3 * bins)))
        places = self.place[0] - first + np.arange(bins + 1) * (1 + self.place[1])
        summed = np.maximum.accumulate(CubicSpline(np.arange(len(summed)), summed)(places))
        return np.append(max(summed[0] - self._level * places[0], 0), np.diff(summed))


def _axis_ps(look: _Light, bin_ps: int) -> Array:
    """What is earlier has no peaks, and is only counted."""
    early, late = look.before(0.001), look.before(0.95)
    return bin_ps * (early + np.arange(1.4 * max(late - early, 8) + 1))


def _histograms(lights: Sequence[_Light], edges_ps: Array) -> Histograms:
    rows = np.array([light.placed(len(edges_ps) - 1) for light in lights])
    return Histograms(edges_ps, rows[:, 1:], outside=np.outer(rows[:, 0], [1, 0]))


def round_the_peaks(look: Point) -> Histograms:
    edges_ps = _axis_ps(light := _Light(look), look.data["fine_bin_ps"])
    light.place[0] = edges_ps[0] / look.data["fine_bin_ps"]
    return _histograms([light], edges_ps)


def classes_of(look: Point, points: Sequence[Point]) -> Classes:
    """The lights are the look and then the points, each moved and stretched to fit the peaks.

    Delays drift, a baseline that sinks stretches them, and a tagger may start its bins anywhere.
    Points that are too bright or too faint to show the first peaks are left out.
    """
    alone, lights, labels = round_the_peaks(look), [_Light(look)], [look.label]
    edges_ps, ladder = alone.edges, _sorted(alone).rule.ladder
    seen = -math.log1p(-min(lights[0].clicked / look.pulses, 0.999))
    lights[0].place[0] = first = edges_ps[0] / look.data["fine_bin_ps"]
    for point in points:
        light, photons = _Light(point), seen * point.data["mu_target"] / look.data["mu_target"]
        if photons <= _MOST_PHOTONS and light.clicked >= _FEWEST_CLICKS:
            light.place[0] = first + _rough_shift(lights[0], light, seen, photons)
            _settle(light, edges_ps, ladder, _LOOK_HOLDS)
            lights.append(light)
            labels.append(point.label)
    for _ in range(_ROUNDS):
        classes = _sorted(_histograms(lights, edges_ps))
        if max(_settle(light, edges_ps, classes.rule.ladder, 0.0) for light in lights) < 4:
            break
    return replace(classes, value="delay, ps", labels=labels)


def _sorted(histograms: Histograms) -> Classes:
    return find_classes(histograms, first=1, descending=True)


def _rough_shift(look: _Light, light: _Light, *photons: float) -> int:
    """Between the middles of a class that both lights fill, placed by Poisson's law."""
    upto = pdtr(np.arange(8), np.array(photons)[:, None])
    upto = (upto - upto[:, :1]) / (1 - upto[:, :1])
    best = int((np.diff(upto).min(axis=0) * 0.7 ** np.arange(7)).argmax())
    then, now = 1 - upto[:, best : best + 2].mean(axis=1)
    return light.before(now) - look.before(then)


def _settle(light: _Light, edges_ps: Array, ladder: Ladder, slack: float) -> float:
    """Move a light onto the peaks, and say by how many σ. `slack` is the shapes' own error."""
    bins, bin_ps, start = len(edges_ps) - 1, edges_ps[1] - edges_ps[0], light.place.copy()
    shapes, nudge = ladder.shapes(edges_ps), 1e-3
    ways = np.array([np.ones(bins + 1), np.arange(bins + 1)])
    slopes = [(ladder.shapes(edges_ps - nudge * bin_ps * w / w[-1]) - shapes) * w[-1] for w in ways]
    for _ in range(_STEPS):
        counts = light.placed(bins)[1:]
        sigma = np.hypot(counting_sigma(counts + 1), slack * (counts + 0.001 * counts.max()))
        weights = best_weights(shapes, counts, sigma)
        design = np.column_stack([*(slopes @ weights / nudge), shapes[:, weights > 0]])
        design = np.vstack([design / sigma[:, None], np.eye(design.shape[1])[1] / _ANY_STRETCH])
        misses = np.append((counts - shapes @ weights) / sigma, -light.place[1] / _ANY_STRETCH)
        step = np.linalg.pinv(design)[:2] @ misses
        light.place += step / max(abs(step[1]) / _ANY_STRETCH, 1)
    # Each light's own weights could mimic a part of the move, which therefore does not count.
    moved = design[:, :2] @ (light.place - start)
    return float(np.linalg.norm(moved - design[:, 2:] @ np.linalg.lstsq(design[:, 2:], moved)[0]))
