"""Laser pulses that differ in energy, so that the light is not quite Poissonian."""

from collections.abc import Sequence

from labctl.effects.effect import Allowance, Effect, stands_out
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Finding
from labctl.inference.nuisance import Nuisance
from labctl.results import with_sigma

_ANY_VARIANCE = Allowance(
    0.01,
    "in g² − 1, which is 10 % rms, round zero",
    "a judgement: a gain-switched diode near its threshold",
)
_ANY_SKEW = Allowance(
    1.2,
    "round 2, in the third moment over the variance squared",
    "derived: it is 0 for a normal law, 2 for a gamma and 3 for a log-normal one",
)
VARIANCE = Nuisance(0.0, _ANY_VARIANCE.value, variance=1.0)
SKEW = Nuisance(2.0, _ANY_SKEW.value, skew=1.0)

# The empty pulses grow by exp(variance × exposure² / 2). From here on that tells it from a scale.
_BRIGHT_EXPOSURE = 4.0
# A convention: from so many σ on, the text gives a size and not an upper limit.
_SHOWN_SIGMAS = 3.0
# The model has the fourth moment of a normal law. On the twin that holds at 20 % rms, and at 30 %
# it puts g² and the shares 4 to 8 σ off.
_MOST_VARIANCE = 0.05


def estimate(sweep: SweepData) -> Constraint:
    brightest = max(map(sweep.exposure, sweep.points))
    measured = bool(sweep.checks_of("bright")) or brightest > _BRIGHT_EXPOSURE
    return Constraint(_describe, (VARIANCE, SKEW), measured)


def _describe(fitted: Sequence[Estimate]) -> Finding:
    variance, warning = fitted[0], ""
    g2 = with_sigma(1 + variance.value, variance.sigma)
    if stands_out(variance) and variance.value < 0:
        warning = (
            f"The counts give g² = {g2}, and no laser is below 1. Some other fault imitates that, "
            "so the result may be off beyond its errors."
        )
        return Finding(f"g² = {g2}, which no laser gives", True, *variance, warning)
    if stands_out(variance) and variance.value > _MOST_VARIANCE:
        warning = (
            f"The laser's pulses differ in energy by {100 * variance.value**0.5:.0f} % rms or "
            "more. That is too much to correct, so g² and the shares may be off beyond their "
            "errors. Drive the laser further above its threshold."
        )
    if variance.value > _SHOWN_SIGMAS * variance.sigma:
        text = f"{100 * variance.value**0.5:.2g} % rms: g² = {g2}"
    else:
        most = max(variance.value, 0) + 2 * variance.sigma
        text = f"under {100 * most**0.5:.2g} % rms"
    return Finding(text, stands_out(variance), *variance, warning)


EFFECT = Effect(
    id="pulse_energy",
    title="noise in the pulse energy",
    stage="light",
    cause="The laser's pulses differ in energy. That bunches the photons, and looks like pixels "
    "that are more alike than they are.",
    estimator="Its variance and skew are fitted with the counts. Two bright acquisitions, of 3.6 "
    "and 9 detected photons, fix the variance by how many of their pulses are empty. A detector "
    "of many pixels gets a third, of 2.5 photons for each threshold. Past a "
    "variance of 0.05, which is 22 % rms, it warns.",
    value="g² − 1.",
    allowances=(_ANY_VARIANCE, _ANY_SKEW),
    estimate=estimate,
)
