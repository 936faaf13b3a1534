"""Attenuators that lose more together than one at a time."""

from labctl.analysis.budget import UNCHECKED_INTERACTION
from labctl.analysis.calibration.attenuation import RELATIVE_PER_DB
from labctl.effects import stored_correction
from labctl.effects.effect import Allowance, Effect, not_measured
from labctl.effects.sweep_data import SweepData
from labctl.inference.evidence import Constraint

_UNCHECKED = Allowance(
    UNCHECKED_INTERACTION.relative,
    "of μ, without the check",
    "a judgement: half of 0.03 dB between each two neighbours of three",
)


def estimate(sweep: SweepData) -> Constraint | None:
    point = stored_correction.typical_point(sweep)
    if term := stored_correction.stored_terms(point).get(UNCHECKED_INTERACTION.name):
        log_mu = -point.stored["interaction_db"] * RELATIVE_PER_DB
        return stored_correction.stored_constraint(term, UNCHECKED_INTERACTION, log_mu)
    if stored_correction.predates_the_checks(point):
        return not_measured("this run predates the check", common=_UNCHECKED.value)
    return None  # the bench has one attenuator


EFFECT = Effect(
    id="attenuator_interaction",
    title=UNCHECKED_INTERACTION.name,
    stage="light",
    cause="Reflections between two attenuators add light while both are at zero, and fade as "
    "either moves in. So their losses do not add.",
    estimator="At each start or resume, each pair is read at 13 to 18 dB each, together and alone "
    "(`checks.attenuators`). Every μ is corrected as it is measured. The error is the readings' "
    "noise, that of the meter's range steps, and the 6 to 13 % of the correction that may not "
    "have faded at that loss.",
    value="What was added to ln μ.",
    allowances=(_UNCHECKED,),
    estimate=estimate,
)
