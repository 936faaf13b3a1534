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


def estimate(sweep: SweepData) -> Constraint:
    brightest = max(map(sweep.exposure, sweep.points))
    measured = bool(sweep.checks_of("bright")) or brightest > _BRIGHT_EXPOSURE
    return Constraint(_describe, (VARIANCE, SKEW), measured)


def _describe(fitted: Sequence[Estimate]) -> Finding:
    variance = fitted[0]
    if variance.value > _SHOWN_SIGMAS * variance.sigma:
        g2 = with_sigma(1 + variance.value, variance.sigma)
        text = f"{100 * variance.value**0.5:.2g} % rms: g² = {g2}"
    else:
        most = max(variance.value, 0) + 2 * variance.sigma
        text = f"under {100 * most**0.5:.2g} % rms"
    return Finding(text, stands_out(variance), *variance)


EFFECT = Effect(
    id="pulse_energy",
    title="noise in the pulse energy",
    stage="light",
    cause="The laser's pulses differ in energy. That bunches the photons, and looks like pixels "
    "that are more alike than they are.",
    estimator="Its variance and skew are fitted with the counts. Two bright acquisitions, of 3.6 "
    "and 9 detected photons, fix the variance by how many of their pulses are empty. A detector "
    "of many pixels gets a third, of 2.5 photons for each threshold.",
    value="g² − 1.",
    allowances=(_ANY_VARIANCE, _ANY_SKEW),
    estimate=estimate,
)
