"""What a background click does to a laser pulse that comes just after it.

It has three effects: the tagger's input is still dead, the pulse rides on its tail and is read one
class too high, and one pixel has not recovered. Each lasts for a time in ns, which is a nuisance.
The bright points fix these times wherever there are enough background clicks for them to matter.

A peak just before the window, such as a laser's pre-pulse, does the same. Its clicks come at a
known time, so the nuisance is the part of them that does each harm.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from labctl.detector import Array
from labctl.effects.acquisition import Acquisition, pooled
from labctl.effects.effect import NOTABLE, Allowance, Effect, not_measured, stands_out
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Finding
from labctl.inference.nuisance import Nuisance
from labctl.results import with_sigma

_USUAL_GAP = Allowance(
    10.0, "ns of gap after a click, if none is seen", "a judgement: taggers are dead for 2 to 20 ns"
)
_USUAL_RISE = Allowance(
    15.0, "ns of rise after that gap", "a judgement: a short nanowire's recovery"
)
_DEAD_PART = Allowance(
    0.75,
    "of the gap is the dead time",
    "derived: the middle of its second half, since the detector's own blindness may lengthen it",
)
_TIRED_PART = Allowance(
    0.6,
    "of the rise is the time for which a pixel is lost",
    "a judgement: the area above a recovery that rises quickly at first",
)
_DOUBT = Allowance(
    0.5,
    "of the gap and the rise, and 1 ns, is the dead time's error; 0.5 of the rise, 0.1 of the gap "
    "and 0.5 ns is that of the other two times",
    "a judgement: the dip after a click only bounds these times",
)
_EARLY_HARM = Allowance(
    0.5,
    "of the clicks of a peak within the gap and rise before the window do each harm, with an "
    "error as large",
    "a judgement: anything from none to all of them",
)

# Of a peak before the window. Many inputs and runs are searched, so it must be this many σ.
_EARLY_SIGMAS = 6.0
# The harms are of first order in such a peak. On the twin that holds at 0.9 % of the pulses, and
# fails at 9 %.
_MOST_EARLY = 0.02
# The dip shows where nearly every pulse clicks, and there is a background to see it in.
_BUSY_CHANCE, _LEAST_BACKGROUND_IN_A_BIN = 0.9, 2.0
# Bins are averaged until the background in them is known to 10 %.
_SMOOTHED_COUNTS = 100
# Conventions: the parts of the background at which the gap ends, and at which the rise does.
_GAP_ENDS, _RISE_ENDS = 0.3, 0.85
# A lost tag looks like an empty pulse, and bright light has few. So a small loss is notable.
_NOTABLE_LOSS = 0.2 * NOTABLE


class _Dip(NamedTuple):
    """For how long after a click input 1 counts next to no background, and then too little."""

    gap_ns: float
    rise_ns: float


def estimate(sweep: SweepData) -> Constraint:
    if not sweep.has_delays:
        return not_measured("this readout does not time its clicks")
    ideal, clicks = sweep.ideal, np.arange(sweep.most_clicks + 1)
    rates_per_ns = [1e-9 * each.background_cps for each in sweep.fitted]
    own_per_ns, any_per_ns = sweep.by_level(rates_per_ns), _of_any_click(sweep, rates_per_ns)

    # Only a pixel that the pulse leaves idle can add its height, and only to a pulse that clicks.
    one_higher = np.diff(ideal, axis=1, append=ideal[:, -1:])
    idle = np.where(clicks > 0, 1 - clicks / clicks[-1], 0)
    raised = one_higher * idle[:, None]

    seen = _dip(sweep.fitted)
    gap_ns, rise_ns = seen or _Dip(_USUAL_GAP.value, _USUAL_RISE.value)
    dead_ns = _DEAD_PART.value * gap_ns
    dead_sigma_ns = 1 + _DOUBT.value * (gap_ns + rise_ns)
    other_sigma_ns = 0.5 + _DOUBT.value * rise_ns + 0.1 * gap_ns
    nuisances = [
        Nuisance(dead_ns, dead_sigma_ns, passing=-ideal * own_per_ns[:, None]),
        Nuisance(0.0, other_sigma_ns, passing=raised * any_per_ns[:, None, None]),
        Nuisance(_TIRED_PART.value * rise_ns, other_sigma_ns, crowding=any_per_ns),
    ]
    by_input, harm = _early_clicks(sweep.fitted, gap_ns + rise_ns), _EARLY_HARM.value
    early, any_early = sweep.by_level(by_input), _of_any_click(sweep, by_input)
    if any_early.any():
        nuisances += [
            Nuisance(harm, harm, passing=-ideal * early[:, None]),
            Nuisance(harm, harm, passing=raised * any_early[:, None, None]),
            Nuisance(harm, harm, crowding=any_early),
        ]
    tags = sweep.points[0].tags
    half_period_ns = 0.5e9 * tags.bin_s * tags.histograms.shape[1]
    most_ns = min(dead_ns + 2 * dead_sigma_ns, half_period_ns)
    matters = bool(dead_ns * any_per_ns.max() > _NOTABLE_LOSS)
    rate = f"{1e9 * any_per_ns.max():,.0f} background clicks a second"

    def describe(fitted: Sequence[Estimate]) -> Finding:
        dead = fitted[0]
        if stands_out(Estimate(max(dead.value - most_ns, 0), dead.sigma)):
            return _imitated(dead, most_ns)
        finding = of_background(dead)
        return _with_early_peak(finding, float(any_early.max())) if any_early.any() else finding

    def of_background(dead: Estimate) -> Finding:
        if not matters and not stands_out(dead):
            return Finding(f"too small to matter, at {rate}")
        if dead.value > 2 * dead.sigma:
            return Finding(f"{with_sigma(*dead, 'ns')} at {rate}", True, *dead)
        if seen is None and dead.sigma > dead_sigma_ns / 2:
            return Finding(f"not measured: {rate} are too few to show it")
        under_ns = math.ceil(max(dead.value, 0) + 2 * dead.sigma)
        return Finding(f"under {under_ns} ns at {rate}", False, *dead)

    return Constraint(describe, tuple(nuisances), measured=seen is not None or not matters)


def _of_any_click(sweep: SweepData, by_input: Sequence[Array]) -> Array:
    """[sample]: the figure of the input for one click, even where the fit leaves that input out."""
    pairs = zip(sweep.fitted, by_input, strict=True)
    firsts = {each.mu_target: own[0] for each, own in pairs if each.counts_single_clicks}
    return np.array([firsts.get(each.mu_target, 0.0) for each in sweep.fitted])


def _imitated(dead: Estimate, most_ns: float) -> Finding:
    text = f"tags are lost as if for {with_sigma(*dead, 'ns')}, not {most_ns:.0f} ns at most"
    warning = (
        f"The dead time is not understood: {text}. A fault that labctl does not know may imitate "
        "it, such as a slow tail of the timing peak. The result may be off beyond its errors."
    )
    return Finding(text, True, *dead, warning)


def _with_early_peak(finding: Finding, chance: float) -> Finding:
    text, warning = (
        f"a peak comes just before the window, in up to {100 * chance:.2g} % of pulses",
        "",
    )
    if chance > _MOST_EARLY:
        warning = (
            f"The inputs are blinded too often to correct for it: {text}. The result may be off "
            "beyond its errors. Look for a pre-pulse of the laser, or for a reflection that "
            "arrives nearly a period late."
        )
    return replace(finding, text=f"{text}; else {finding.text}", present=True, warning=warning)


def _early_clicks(acquisitions: Sequence[Acquisition], reach_ns: float) -> list[Array]:
    """[input] for each: the clicks above the background, for each pulse, just before the window."""
    excesses = []
    total: dict[int, float] = defaultdict(float)
    variance: dict[int, float] = defaultdict(float)
    for each in acquisitions:
        tags = each.tags
        # Further back lie the afterpulses of the period before.
        reach = min(round(1e-9 * reach_ns / tags.bin_s), tags.histograms.shape[1] // 4)
        excesses.append(np.zeros(len(each.levels)))
        for row, (level, (own_tail, _)) in enumerate(zip(each.levels, tags.tails, strict=False)):
            before = tags.aligned(row)[::-1][own_tail:reach]
            background, background_sigma = len(before) * tags.quiet[row]
            excesses[-1][row] = before.sum() - background
            total[level] += excesses[-1][row]
            variance[level] += before.sum() + 1 + background_sigma**2
    peaked = [level for level in total if total[level] > _EARLY_SIGMAS * math.sqrt(variance[level])]
    return [
        np.where(np.isin(each.levels, peaked), excess / each.pulses, 0)
        for each, excess in zip(acquisitions, excesses, strict=True)
    ]


def _dip(acquisitions: Sequence[Acquisition]) -> _Dip | None:
    busy = [e for e in acquisitions if e.counts_single_clicks and e.chances[0] > _BUSY_CHANCE]
    level = sum(each.background[0] * each.pulses for each in busy)
    if level < _LEAST_BACKGROUND_IN_A_BIN:
        return None
    counts, width = pooled(busy, 1)
    smoothed = uniform_filter1d(counts[width:], math.ceil(_SMOOTHED_COUNTS / level))
    relative = smoothed[: len(counts) // 2] / level
    lowest = int(relative[: 3 * width].argmin())  # the peak's own tail comes first

    def reaching_ns(part: float) -> float:
        """From the middle of the window."""
        bins = lowest + int(np.append(relative[lowest:] > part, True).argmax()) + width / 2
        return 1e9 * busy[0].tags.bin_s * bins

    return _Dip(reaching_ns(_GAP_ENDS), reaching_ns(_RISE_ENDS) - reaching_ns(_GAP_ENDS))


EFFECT = Effect(
    id="dead_time",
    title="dead time and pile-up",
    stage="readout",
    cause="After a background click the tagger's input is dead, a pulse rides on its tail, and "
    "one pixel has not recovered.",
    estimator="Each of the three is the background's rate times a time. The dip in the background "
    "after the laser's peak gives first figures for these times, and the counts refine them: "
    "the *gap* lasts from the middle of the window until the background is back at 30 %, and the "
    "*rise* from then to 85 %. The pile-up time is constrained round zero. A peak just before the "
    "window has three more nuisances of the same kinds.",
    value="The dead time in ns.",
    allowances=(_DEAD_PART, _TIRED_PART, _DOUBT, _USUAL_GAP, _USUAL_RISE, _EARLY_HARM),
    estimate=estimate,
)
