"""Pulses whose height puts them on the wrong side of a threshold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.heights import Heights
from labctl.detector import Array
from labctl.effects.acquisition import Acquisition
from labctl.effects.effect import FAULT_SIGMAS, NOTABLE, Allowance, Effect, known, not_measured
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Finding
from labctl.inference.nuisance import Nuisance

_SHAPE = Allowance(
    0.1,
    "of the pulses that are read too low, and of those read too high",
    "a judgement: real peaks are not quite Gaussian",
)
_BRIGHT_SHIFT = Allowance(
    0.01,
    "of the baseline's shift and of a tenth of a step, for each bright light",
    "a judgement: there other pixels make up each class, and the baseline bends",
)
_UNSCANNED_DOWN = Allowance(
    1e-3,
    "of each class is read one lower, if there was no scan",
    "a judgement: a threshold set by eye, about 3 σ below a peak",
)
_UNSCANNED_UP = Allowance(
    2e-4,
    "of each class is read one higher, if there was no scan",
    "a judgement: peaks have their tails downwards",
)
# Of the finite differences: in σ of the spectrum's fit, and in volts.
_NUDGE_SIGMAS, _NUDGE_V = 0.1, 1e-5
# A direction of the spectrum's errors is dropped if it takes 1e11 pulses for a χ² of 1.
_LEAST_STRENGTH = 1e-11
# Light is bright if its mean pulse is this many steps high. The brightest few get a shift each.
_BRIGHT_STEPS, _BRIGHT_LIGHTS = 1.5, 3
# Conventions, for what is worth naming: the baseline's shift in steps, and a part misread.
_NOTABLE_SHIFT, _NOTABLE_MISREAD = 0.05, 4 * NOTABLE


def estimate(sweep: SweepData) -> Constraint:
    if (heights := sweep.heights) is None:
        return _without_a_scan(sweep)
    means_v = _mean_heights_v(sweep.fitted, heights.steps_v)
    thresholds_v = sweep.by_level([each.stored["thresholds_v"] for each in sweep.fitted])
    inputs = sweep.by_level([np.arange(len(each.levels)) for each in sweep.fitted])

    def passing(spectrum: Heights, shift_v: float = 0.0) -> Array:
        """[sample, clicks, level]"""
        at_v = spectrum.height_v(thresholds_v, inputs, means_v[:, None]) + shift_v
        above = _above(spectrum, at_v.ravel(), sweep.most_clicks)
        return above.reshape(-1, *at_v.shape).swapaxes(0, 1)

    centre, ideal = passing(heights), sweep.ideal
    misread = (centre - ideal) * (sweep.levels < np.inf)[:, None]
    nuisances = [
        Nuisance(1.0, _SHAPE.value, passing=misread * ideal),
        Nuisance(1.0, _SHAPE.value, passing=misread * (1 - ideal)),
    ]
    nudged = np.array([passing(heights.moved(_NUDGE_SIGMAS * step)) for step in heights.root.T])
    nuisances += _main_directions(sweep, (nudged - centre) / _NUDGE_SIGMAS)

    per_v = (passing(heights, _NUDGE_V) - centre) / _NUDGE_V
    lights = np.array([each.mu_target for each in sweep.fitted])
    for mu in np.unique(lights[means_v > _BRIGHT_STEPS * heights.steps_v[0]])[-_BRIGHT_LIGHTS:]:
        own = lights == mu
        scale_v = 0.1 * heights.steps_v[0] + abs(heights.sinking_v(means_v[own][0]))
        shift = per_v * own[:, None, None]
        nuisances.append(Nuisance(0.0, _BRIGHT_SHIFT.value * scale_v, passing=shift))
    finding = _finding(heights, sweep.top_level, means_v.max(), np.abs(misread[0]).max())
    return Constraint(known(finding), tuple(nuisances))


def confusion(heights: Heights, thresholds_v: Array, most_clicks: int) -> Array:
    """[class, clicks], in faint light."""
    inputs = np.arange(len(thresholds_v)) % heights.inputs
    low = np.maximum(np.asarray(heights.peaks.low), 0)  # noise may put it below zero
    passing = _above(heights, heights.height_v(thresholds_v, inputs, 0.0), most_clicks, low)
    return np.asarray(-np.diff(passing, prepend=1, append=0).T)


def _without_a_scan(sweep: SweepData) -> Constraint:
    clicks, levels = np.arange(sweep.most_clicks + 1)[:, None], sweep.levels[:, None]
    just_above = 1.0 * (clicks == levels)
    just_below = 1.0 * ((clicks + 1 == levels) & (clicks > 0))
    return not_measured(
        "there is no spectrum of them",
        Nuisance(0.0, _UNSCANNED_DOWN.value, passing=-just_above),
        Nuisance(0.0, _UNSCANNED_UP.value, passing=just_below),
    )


def _main_directions(sweep: SweepData, moves: Array) -> list[Nuisance]:
    """Few of the spectrum's errors matter: those that move a class which the sweep fills.

    `moves[error, sample, clicks, level]` are independent. Each threshold can err in two ways.
    """
    chances = sweep.by_level([each.chances for each in sweep.fitted])
    weighted = (moves * np.sqrt(chances)[:, None]).reshape(len(moves), -1)
    strengths, directions = np.linalg.eigh(weighted @ weighted.T)
    return [
        Nuisance(0.0, 1.0, passing=np.tensordot(directions[:, index], moves, 1))
        for index in np.argsort(-strengths)[: 2 * sweep.top_level + 1]
        if strengths[index] > _LEAST_STRENGTH
    ]


def _finding(heights: Heights, levels: int, most_mean_v: float, most_misread: float) -> Finding:
    low, low_sigma = heights.low_part
    shift = heights.sinking_v(most_mean_v) / heights.steps_v[0]
    faults = []
    if low > max(FAULT_SIGMAS * low_sigma, NOTABLE):
        faults.append(f"{100 * low:.2g} % low")
    if shift > _NOTABLE_SHIFT:
        faults.append(f"baseline sinks {shift:.1g} steps")
    apart = float(heights.sigmas_apart[:levels].min())
    text = ", ".join([f"{apart:.2g} σ apart", *faults])
    present = bool(faults or most_misread > _NOTABLE_MISREAD)
    sizes = {"sigmas_apart": apart, "baseline_shift_steps": shift}
    return Finding(text, present, low, low_sigma, sizes=sizes)


def _mean_heights_v(acquisitions: Sequence[Acquisition], steps_v: Array) -> Array:
    """The mean height for each pulse, from all the passes in each light."""
    lights: dict[float, dict[int, float]] = {}
    for each in acquisitions:
        chances = dict(zip(each.levels, each.chances, strict=True))
        if each.counts_single_clicks and each.delays:  # background clicks shift the baseline too
            chances[1] += each.background[0] * each.tags.histograms.shape[1]
        lights.setdefault(each.mu_target, {}).update(chances)
    means_v = {
        # A pass below the highest is skipped only if every pulse passes its levels.
        mu: sum(steps_v[level] * chances.get(level + 1, 1.0) for level in range(max(chances)))
        for mu, chances in lights.items()
    }
    return np.array([means_v[each.mu_target] for each in acquisitions])


def _above(heights: Heights, at_v: Array, most_clicks: int, low: Array | None = None) -> Array:
    """[clicks, threshold]. Pulses above every peak that was seen pass them all."""
    peaks = heights.peaks if low is None else replace(heights.peaks, low=low)
    above = np.vstack([np.zeros_like(at_v), peaks.above(at_v).T, np.ones_like(at_v)])
    return above[np.minimum(np.arange(most_clicks + 1), len(above) - 1)]


EFFECT = Effect(
    id="pulse_heights",
    title="pulse heights",
    stage="readout",
    cause="The heights of neighbouring numbers of clicks overlap, some pulses come out low, and "
    "an AC-coupled baseline shifts with the rate.",
    estimator="The threshold scan is fitted as a spectrum of peaks, which gives the chance that "
    "each pulse passes each threshold. The main directions of that fit's covariance are nuisances.",
    value="The part of the single clicks that come out low. `sizes` has the closest peaks' "
    "distance and the baseline's shift.",
    allowances=(_SHAPE, _BRIGHT_SHIFT, _UNSCANNED_DOWN, _UNSCANNED_UP),
    estimate=estimate,
)
