"""Setting the readout up, and what it finds out besides the counts."""

from collections.abc import Sequence

from labctl.figures.section import Section, Sheet
from labctl.measurements.findings import Findings
from labctl.measurements.measurement import Measurement
from labctl.readouts.kinds import readout_of
from labctl.readouts.settings import ReadoutSettings
from labctl.readouts.thresholds import procedure
from labctl.readouts.thresholds.settings import Thresholds


def _set_up_sections(found: Findings) -> Sequence[Section]:
    from labctl.readouts.thresholds import figures  # Matplotlib loads slowly

    return figures.sections(found.run) if found.run else ()


def _result_sections(found: Findings) -> Sequence[Section | Sheet]:
    if found.run is None or "readout" not in found.steps:
        return ()
    return readout_of(found.run.settings).sections(found.steps["readout"])


SET_UP = Measurement(
    "thresholds",
    lambda session: readout_of(session.settings).set_up(session),
    {"thresholds": Thresholds},
    figures=_set_up_sections,
    plan_s=procedure.plan_s,
    check=procedure.check_limits,
    needs_thresholds=False,
)

RESULT = Measurement(
    "readout",
    None,
    {"readout": ReadoutSettings},
    lambda run, found: readout_of(run.settings).result(run),
    _result_sections,
)
