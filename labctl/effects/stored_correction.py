"""A correction that was made when μ was measured, and whose error is in the stored budget."""

from dataclasses import replace

from labctl.analysis.budget import Term
from labctl.effects.acquisition import Acquisition
from labctl.effects.effect import FAULT_SIGMAS, known, not_measured
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint, Finding
from labctl.results import with_sigma

# A convention: a smaller correction to μ is below a tenth of any meter's calibration error.
_NOTABLE_OF_MU = 2e-3


def typical_point(sweep: SweepData) -> Acquisition:
    return sweep.points[len(sweep.points) // 2]


def stored_terms(point: Acquisition) -> dict[str, Term]:
    return {term.name: term for term in point.budget.terms} if point.budget else {}


def predates_the_checks(point: Acquisition) -> bool:
    """Release 0.1 made neither correction, and its budget has no allowance for them."""
    return "meter_factor" not in point.stored


def stored_constraint(term: Term, allowance: Term, log_mu: float) -> Constraint:
    """`term` is the stored one, which is the `allowance` if the check was not made."""
    if term == allowance:
        unchecked = not_measured("its check was not made", common=term.relative)
        return replace(unchecked, in_stored_mu=True)
    text = f"{with_sigma(100 * log_mu, 100 * term.relative, '%')} of μ"
    present = abs(log_mu) > max(FAULT_SIGMAS * term.relative, _NOTABLE_OF_MU)
    finding = Finding(text, present, log_mu, term.relative)
    return Constraint(known(finding), log_mu=log_mu, in_stored_mu=True, common=term.relative)
