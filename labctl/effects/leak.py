"""Light that reaches the detector without passing the attenuators."""

import math
from statistics import fmean

from labctl.effects.effect import NOTABLE, Allowance, Effect, known, not_measured
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Finding
from labctl.inference.nuisance import Nuisance

_UNCHECKED = Allowance(
    3e-10,
    "of the full light (−95 dB), if it is not measured",
    "a judgement: data sheets promise 100 dB of isolation at best",
)
_MOST_UNCHECKED = Allowance(
    0.05,
    "of the least μ, as the most for that",
    "a judgement: a larger leak would set the faintest point apart",
)
_CHANGES = Allowance(
    0.1,
    "of the leak",
    "a judgement: it is counted once, and may depend on where the filters stand",
)
_DARKEST_DIALS = Allowance(
    0.5,
    "of the light that the darkest setting itself passes",
    "a judgement: the dials are not calibrated there",
)
# A convention, above the usual 4 σ since the count may be small and far from normal.
_LEAK_SIGMAS = 5.0


def leaked(sweep: SweepData) -> tuple[Estimate, str]:
    """The detected photons that it adds to a pulse, and the reason if that is only an allowance.

    They are counted directly, so they do not hang on the efficiency, which a leak would bias.
    """
    least_mu = min(point.mu for point in sweep.points)
    allowed_mu = min(_UNCHECKED.value * _full_mu(sweep), _MOST_UNCHECKED.value * least_mu)
    allowed = Estimate(0.0, allowed_mu * sweep.efficiency)
    if (check := sweep.checks.get("leak")) is None:
        return allowed, "its check was not made"
    if check.delays is None:
        return allowed, "this readout does not time its clicks"
    if check.mu >= allowed_mu:
        return allowed, "the darkest setting passes too much light"
    width = check.tags.window_bins
    inside = check.tags.aligned(0)[:width].sum()
    empty = max(1 - inside / check.pulses, 1 / check.pulses)
    passed = check.mu * sweep.efficiency
    exposure = -math.log(empty) - check.background[0] * width - passed
    noise = math.hypot(math.sqrt(inside + 1) / check.pulses, check.background_sigma[0] * width)
    sigma = math.hypot(noise, _DARKEST_DIALS.value * passed, _CHANGES.value * exposure)
    return Estimate(exposure, sigma), ""


def estimate(sweep: SweepData) -> Constraint:
    exposure, why_not = leaked(sweep)
    nuisance = Nuisance(*exposure, leaked=1.0)
    if why_not:
        return not_measured(why_not, nuisance)
    # A leak that outshines the sweep is in the first figure for the efficiency too.
    mean_mu = fmean(each.mu for each in sweep.fitted)
    efficiency = max(sweep.efficiency - exposure.value / mean_mu, exposure.sigma / mean_mu)
    mu, mu_sigma = (figure / min(efficiency, 1) for figure in exposure)
    least_mu = min(point.mu for point in sweep.points)
    present = mu > max(_LEAK_SIGMAS * mu_sigma, NOTABLE * least_mu)
    if present:
        text = f"{10 * math.log10(mu / _full_mu(sweep)):.0f} dB"
    else:
        text = f"under {10 * math.log10((max(mu, 0) + 2 * mu_sigma) / _full_mu(sweep)):.0f} dB"
    return Constraint(known(Finding(text, present, mu, mu_sigma)), (nuisance,))


def _full_mu(sweep: SweepData) -> float:
    """With every attenuator at zero."""
    point = sweep.points[0]
    return float(point.mu * 10 ** (point.stored["losses_db"].sum() / 10))


EFFECT = Effect(
    id="leak",
    title="light round the attenuators",
    stage="light",
    cause="Some light goes round the attenuators, as through the cladding, and adds to every μ.",
    estimator="The clicks in the window are counted with every attenuator at its darkest, less "
    "the background. They are added to the detected photons of every pulse.",
    value="The photons that it adds to each pulse.",
    allowances=(_CHANGES, _DARKEST_DIALS, _UNCHECKED, _MOST_UNCHECKED),
    estimate=estimate,
)
