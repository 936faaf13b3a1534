"""A loss of the attenuators that the detector sees, and the meter does not."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from labctl.detector import Array
from labctl.effects.acquisition import Acquisition
from labctl.effects.drift import times
from labctl.effects.effect import Allowance, Effect, known, not_measured
from labctl.effects.leak import leaked
from labctl.effects.stored_correction import stored_terms
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Estimate, Finding

_HIDDEN = Allowance(
    5.0,
    "times the spread between settings, after an alarm",
    "derived for a loss that grows with each dial: sharing one loss out otherwise shows about a "
    "fifth of it",
)
_BELOW_ALARM = Allowance(
    0.002,
    "of μ, with no alarm",
    "a judgement: attenuators with about 0.005 dB of such loss, which the check cannot show",
)
_UNCHECKED = Allowance(
    0.005, "of μ, without the check", "a judgement: attenuators with about 0.01 dB of such loss"
)
# Conventions: the chances of a false alarm from the two tests, which are 1.4 % together. The first
# looks for what the usual cause does, and so gets most.
_ALARM_IF_ALIKE, _ALARM_IF_ANY = 0.012, 0.002
# A point is left out if the leak's error is this part of its light: as much as the scatter of μ.
_MOST_LEAK_ERROR = 0.003


def estimate(sweep: SweepData) -> Constraint:
    """The same μ from other permutations of the loss must give the same efficiency, drift aside."""
    leak = leaked(sweep)[0]
    usual = [each for each in (*sweep.points, *sweep.checks_of("again")) if _usable(each, leak)]
    sittings = sorted({each.sitting for each in usual})
    permuted = [e for e in sweep.checks_of("split") if _usable(e, leak) and e.sitting in sittings]
    if not permuted or len(usual) <= len(sittings):
        return not_measured("no other settings were compared", common=_UNCHECKED.value)

    every = usual + permuted
    log_efficiency = np.log([(each.exposure - leak.value) / each.mu for each in every])
    is_permuted = np.eye(len(every))[len(usual) :]
    sigma = _errors(every, is_permuted)
    # A resume may move the efficiency by a step, and it may drift.
    harmless = [np.array([each.sitting == n for each in every], float) for n in sittings]
    harmless.append(times(every))

    def fitted(*columns: Array) -> tuple[Array, Array]:
        """The coefficients, and the residuals in σ."""
        design = np.column_stack([*harmless, *columns]) / sigma[:, None]
        coefficients = np.linalg.lstsq(design, log_efficiency / sigma)[0]
        return coefficients, log_efficiency / sigma - design @ coefficients

    def chance(*columns: Array) -> float:
        """That noise alone lets these columns explain so much."""
        gain = np.sum(fitted()[1] ** 2) - np.sum(fitted(*columns)[1] ** 2)
        return float(chdtrc(len(columns), max(gain, 0)))

    # A loss that all attenuators have alike moves the permutations together, and tilts the sweep.
    alike = [is_permuted.sum(axis=0), np.array([each.stored["dials_db"].sum() for each in every])]
    if fitted(*alike)[0][-1] > 0:  # an efficiency that falls with μ may be the detector's droop
        alike.pop()
        harmless.append(np.array([each.exposure for each in every]))
    alarm = chance(*alike) < _ALARM_IF_ALIKE or chance(*is_permuted) < _ALARM_IF_ANY

    spread = float(np.sqrt(np.mean((fitted()[1] * sigma) ** 2)))
    noise = float(np.median(sigma))
    text = f"{100 * spread:.2g} % rms between settings; {100 * noise:.2g} % is noise"
    if not alarm:
        return Constraint(known(Finding(text, False, spread, noise)), common=_BELOW_ALARM.value)
    common = _HIDDEN.value * spread
    warning = (
        f"The efficiency depends on how the attenuators are set ({text}), and the meter sees none "
        "of it. Their loss depends on polarisation, or they turn it. The total's error allows "
        f"{100 * common:.2g} % for that. Use attenuators with less such loss."
    )
    return Constraint(known(Finding(text, True, spread, noise, warning)), common=common)


def _usable(acquisition: Acquisition, leak: Estimate) -> bool:
    """Whether its empty pulses give the efficiency, as well as its μ is known."""
    budget = acquisition.budget
    if budget is None or not acquisition.exposure > 0:
        return False
    return leak.sigma < _MOST_LEAK_ERROR * (acquisition.exposure - leak.value)


def _errors(every: Sequence[Acquisition], is_permuted: Array) -> Array:
    """Of the logarithm of each one's efficiency."""
    scatter = np.array([each.budget.scatter for each in every if each.budget])
    counting = np.array([max(each.at_least[0], 1) ** -0.5 for each in every])
    # The permutations' faint readings share the error of one more of the meter's ranges.
    terms = [stored_terms(each).get("linearity correction") for each in every]
    ranges = np.array([term.relative if term else 0.0 for term in terms])
    shared = len(is_permuted) * np.abs(ranges**2 - ranges[0] ** 2) * is_permuted.sum(axis=0)
    return np.asarray(np.sqrt(scatter**2 + counting**2 + shared))


EFFECT = Effect(
    id="polarisation_loss",
    title="loss that only the detector sees",
    stage="light",
    cause="An attenuator's loss depends on polarisation, or it turns the polarisation. A nanowire "
    "feels that, and the meter does not.",
    estimator="One μ is made with each attenuator in turn far in. The efficiencies from the empty "
    "pulses of these and of the sweep are tested against a line in time. Nothing is corrected.",
    value="The relative spread of the efficiency between settings; `sigma` is what noise gives.",
    allowances=(_BELOW_ALARM, _HIDDEN, _UNCHECKED),
    estimate=estimate,
)
