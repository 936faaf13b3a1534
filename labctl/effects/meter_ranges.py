"""Steps in the power meter's gain from one range to the next."""

import math

from labctl.analysis.budget import UNCHECKED_RANGES
from labctl.effects import stored_correction
from labctl.effects.effect import Allowance, Effect, not_measured
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint

_UNCHECKED = Allowance(
    UNCHECKED_RANGES.relative,
    "of μ, with neither the check nor `uncertainty.nonlinearity`",
    "a judgement: half of what steps of 0.3 % add up to, over the ranges behind one μ",
)


def estimate(sweep: SweepData) -> Constraint | None:
    point = stored_correction.typical_point(sweep)
    terms = stored_correction.stored_terms(point)
    if term := terms.get("linearity correction") or terms.get(UNCHECKED_RANGES.name):
        log_mu = math.log(point.stored.get("meter_factor", 1.0))
        return stored_correction.stored_constraint(term, UNCHECKED_RANGES, log_mu)
    if "meter's linearity" in terms:  # the bench file states it, among the errors of μ
        return None
    return not_measured("this run predates the check", common=_UNCHECKED.value)


EFFECT = Effect(
    id="meter_ranges",
    title=UNCHECKED_RANGES.name,
    stage="light",
    cause="The meter's gain differs a little from range to range, and one μ rests on readings "
    "over several decades.",
    estimator="At each start or resume, one light is read on both of each pair of neighbouring "
    "ranges (`checks.meter`). Every reading is corrected as it is taken, and so are stored curves "
    "and a stored K, but not a K in the bench file. The readings' noise is the error.",
    value="What was added to ln μ.",
    allowances=(_UNCHECKED,),
    estimate=estimate,
)
