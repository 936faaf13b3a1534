"""The classes of an edge run, and its counts by photon number."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from labctl.analysis.classes.result import Classes
from labctl.detector import Array
from labctl.effects.acquisition import Acquisition
from labctl.effects.edge_overlap import POOR_SHAPE, SHAPE
from labctl.effects.sweep_data import Sorting, SweepData
from labctl.errors import InputError
from labctl.inference.counts import Sample
from labctl.readouts.edge.delays import classes_of
from labctl.results import Notice
from labctl.runs.point import Point
from labctl.runs.run import Run

# A convention: a class is kept apart only if its count is so many σ of the overlaps above zero.
_LEAST_SIGMAS = 5.0
# Added to that variance, so that a class needs ten pulses even with no overlap.
_LEAST_VARIANCE = 4.0
# The fit of the peaks takes a second, and the sweep and the report both need it.
_FOUND: WeakKeyDictionary[Run, Classes] = WeakKeyDictionary()


def classes_of_run(run: Run) -> Classes | None:
    if run in _FOUND or not run.points:
        return _FOUND.get(run)
    if not (look := run.records.get("readout/look")):
        raise InputError("The look at the edges is damaged.")
    classes = classes_of(Point("look", look.data), run.points)
    # The others are advice on the flags of `classify`, or on what is allowed for here.
    notices = tuple(notice for notice in classes.warnings if notice.code == "poor_fit")
    _FOUND[run] = replace(classes, warnings=notices)
    return _FOUND[run]


def sorted_by_delay(sweep: SweepData, run: Run) -> SweepData:
    """`sweep` tells a click from none. Part the clicks by their delay."""
    try:
        classes = classes_of_run(run)
    except InputError as error:
        text = f"The delays give no classes, so only the empty pulses are fitted. {error}"
        return replace(sweep, warnings=(*sweep.warnings, Notice("no_classes", text)))
    assert classes
    counted = [_at_least(point, classes) for point in sweep.points]
    sorting = Sorting(
        samples=tuple(_sample(p, *own) for p, own in zip(sweep.points, counted, strict=True)),
        at_least=np.array([at_least for at_least, _ in counted]),
        roots=np.array([root for _, root in counted]),
        confusion=classes.confusion,
        poor_fit=classes.tally.goodness.rejected,
    )
    confusion = _confusion(classes, sweep.confusion)
    warnings = (*sweep.warnings, *classes.warnings)
    return replace(sweep, sorting=sorting, confusion=confusion, warnings=warnings)


def twin_keys(run: Run) -> dict[str, Any]:
    """Peaks as far apart as the first two, and the first as wide."""
    if (classes := classes_of_run(run)) is None:
        return {}
    ladder = classes.rule.ladder
    first_ps, second_ps = abs(ladder.step) * ladder.parameters[0, :2]
    sigma_ps = abs(ladder.step) * np.exp(ladder.parameters[1, 0])
    return {
        "edge_delay_ps": (second_ps - first_ps) / (1 - 0.5**0.5),  # the delay goes as 1/√n
        # 70 % of the variance is taken to be the wire's own.
        "jitter_fwhm_ps": 1.71 * sigma_ps,
        "laser_pulse_fwhm_ps": 1.29 * sigma_ps,
        "tagger_jitter_fwhm_ps": 0.0,
    }


def _at_least(point: Acquisition, classes: Classes) -> tuple[Array, Array]:
    """From 1, 2, ... photons: the pulses, and [level, cause] what causes of 1 σ add to them."""
    tally, poor_fit = classes.tally, classes.tally.goodness.rejected
    if point.label in classes.labels:
        light = classes.labels.index(point.label)
        pulses = tally.pulses[light]
    else:  # too bright or too faint to be sorted
        light, pulses = 0, np.zeros_like(tally.pulses[0])
    above = _summed_from_the_top(pulses)

    # Clicks outside the peaks, such as those that a background click came just before, are shared
    # out. Half of that is taken as its error.
    clicked = point.at_least[0]
    background = point.background[0] * point.tags.window_bins * (point.pulses - clicked)
    scale = max(clicked - background, 0) / max(pulses.sum(), 1)
    by_sharing = 0.5 * (scale - 1) * above

    by_fit = _summed_from_the_top(tally.pulses_root[light])
    by_fit = by_fit - np.outer(above / max(above[0], 1), by_fit[0])  # the clicks are known

    # The flows down and up over each cut. Poor peaks are wrong in another way in each light.
    crossing = tally.confusion * pulses
    flows = np.hstack([np.diag(np.append(0, np.diag(crossing, side))) for side in (-1, 1)])
    own_light = np.zeros(len(tally.pulses))
    own_light[light] = POOR_SHAPE.value if poor_fit else 0.0
    by_shape = np.kron(np.append(SHAPE.value, own_light), flows)

    # A slow tail passes for a floor, which is then taken off the earlier classes too.
    by_floor = np.zeros(len(above))
    if poor_fit:
        earlier = np.interp(tally.cuts, tally.edges[[0, -1]], [0, 1])
        by_floor[1:] = earlier * (tally.assigned[light] - tally.pulses[light]).sum()

    root = np.column_stack([by_fit, by_shape, by_floor, by_sharing])
    root[0] = 0
    return np.append(clicked, np.rint(scale * above[1:])), root


def _summed_from_the_top(by_class: Array) -> Array:
    return np.cumsum(by_class[::-1], axis=0)[::-1]


def _sample(point: Acquisition, at_least: Array, root: Array) -> Sample:
    """Classes that this light fills too little to tell from the overlaps join the one below."""
    sigma = np.sqrt((root**2).sum(axis=1) + _LEAST_VARIANCE)
    clear = (at_least[1:] > _LEAST_SIGMAS * sigma[1:]) & (np.diff(at_least) < 0)
    kept = at_least[: 1 + int(np.cumprod(clear).sum())]
    clicks = -np.diff([point.pulses, *kept, 0]).astype(np.int64)
    return replace(point.sample(), clicks=tuple(clicks.tolist()), levels=tuple(range(len(clicks))))


def _confusion(classes: Classes, of_threshold: Array | None) -> Array:
    """[class, photons]: a pulse must pass the threshold before its delay can sort it."""
    size = len(classes.confusion) + 1
    confusion = np.eye(size)
    confusion[1:, 1:] = classes.confusion
    if of_threshold is not None:
        photons = np.minimum(np.arange(size), of_threshold.shape[1] - 1)
        missed, passed = of_threshold[:, photons]
        confusion *= passed
        confusion[0] = missed
    return confusion
