"""Light that the laser gives between its pulses."""

import math

import numpy as np

from labctl.effects import stray_clicks
from labctl.effects.effect import FAULT_SIGMAS, NOTABLE, Allowance, Effect, known, not_measured
from labctl.effects.stray_clicks import GROWTH_HOLDS, Strays
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Finding
from labctl.results import with_sigma

_OTHER_EFFICIENCY = Allowance(
    0.12,
    "of the correction",
    "a judgement: such light is often unpolarised or of another colour, and so is detected "
    "with another efficiency",
)
_UNSEEN = Allowance(
    0.01,
    "of μ, if the readout has no delays",
    "a judgement: a gain-switched diode whose extinction is 20 dB in mean power",
)
# As χ², 3 σ: afterpulses have died away late in the period, so what is there is mostly light.
_FAVOUR_LIGHT = 9.0
# Clicks that do not saturate never tell the two apart. A judgement: it is then light, 99 to 1.
_FAVOUR_WITHOUT_PIXELS = 18.0
# Detected photons. It takes in the fainter of the bright checks, which is lever enough.
_MOST_EXPOSURE = 5.0


def steady_light(sweep: SweepData) -> Strays:
    """From the background late in the period."""
    points = stray_clicks.single_click_points(sweep, _MOST_EXPOSURE)
    exposure = np.array([sweep.exposure(each) for each in points])
    dark_cps = sweep.dark_cps or Estimate(0.0, 0.0)
    period_s = points[0].stored["duration_s"] / points[0].pulses
    bins = period_s / points[0].tags.bin_s
    clicks = np.array([each.background[0] for each in points]) * bins - dark_cps.value * period_s
    sigma = np.array([each.background_sigma[0] for each in points]) * bins
    if np.ptp(exposure) > exposure.min():
        # Light that leaks in the dark passes for dark counts, and room light changes. So with a
        # range of μ, the sweep's own intercept is the better figure for them.
        one_click = 1 / np.array([each.pulses for each in points])
        weights = 1 / (np.hypot(sigma, GROWTH_HOLDS.value * clicks) + one_click)
        clicks -= np.polyfit(exposure, clicks, 1, w=weights)[1]
    sigma = np.hypot(sigma, dark_cps.sigma * period_s)
    favour = _FAVOUR_LIGHT if sweep.pixels else _FAVOUR_WITHOUT_PIXELS
    found = stray_clicks.explain(sweep, points, clicks, sigma, favour)
    if found.cause != "ringing":
        return found
    # Nothing rings so late. Whatever grows faster than the light may hide light, and all of the
    # faintest point's background may be that.
    faintest = exposure.argmin()
    size, noise = (
        max(clicks[faintest], 0) / exposure[faintest],
        sigma[faintest] / exposure[faintest],
    )
    return Strays("either", size, size / 2, math.hypot(size / 2, noise), noise)


def estimate(sweep: SweepData) -> Constraint:
    if not sweep.has_delays:
        return not_measured("this readout does not time its clicks", common=_UNSEEN.value)
    between, first = steady_light(sweep), sweep.points[0]
    # The part of it that falls in the window counts as the pulse's.
    window_s = first.tags.window_bins * first.tags.bin_s
    in_window = between.light * window_s * first.pulses / first.stored["duration_s"]
    lost = math.log1p(between.light) - math.log1p(in_window)

    part = between.light / (1 + between.light)
    sigma = math.hypot(between.light_sigma, _OTHER_EFFICIENCY.value * between.light)
    sigma /= 1 + between.light
    present = between.light > NOTABLE and between.size > FAULT_SIGMAS * between.noise
    text = with_sigma(100 * part, 100 * sigma, "% of the power")
    if not present and sigma < NOTABLE:
        text = f"under {100 * NOTABLE:g} %"
    return Constraint(known(Finding(text, present, lost, sigma)), log_mu=-lost, common=sigma)


EFFECT = Effect(
    id="light_between_pulses",
    title="light between pulses",
    stage="light",
    cause="The laser is not dark between its pulses. The meter counts that light, and the "
    "windows do not.",
    estimator="The background late in the period is fitted against the detected photons. The "
    "part that grows as light does is taken out of every μ.",
    value="What is taken off ln μ.",
    allowances=(_OTHER_EFFICIENCY, GROWTH_HOLDS, _UNSEEN),
    estimate=estimate,
)
