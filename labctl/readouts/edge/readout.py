"""The edge's delay, as a `Readout`. It sorts the clicks that one threshold counts."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from labctl.bench.settings import Settings
from labctl.effects.sweep_data import SweepData
from labctl.errors import InputError
from labctl.figures.section import Section, Sheet
from labctl.readouts.edge import analysis, procedure
from labctl.readouts.readout import Acquire, Sections
from labctl.readouts.thresholds import procedure as thresholds
from labctl.readouts.thresholds.readout import ThresholdReadout
from labctl.results import Result
from labctl.runs.run import Run
from labctl.session.session import Session

_IMPLIED = {"detector": ("model", "loss"), "thresholds": ("count", 1)}
# The time to fit the peaks grows with the square of the points, and is about a minute here.
_MOST_POINTS = 40


class EdgeReadout(ThresholdReadout):
    def implied(self, sections: Sections) -> Sections:
        for name, (key, value) in _IMPLIED.items():
            if (given := sections.get(name, {}).get(key)) not in (None, value):
                raise InputError(
                    'readout.kind = "edge" reads a detector with no pixels through one threshold, '
                    f"so {name}.{key} cannot be {given!r}. Leave it out."
                )
            sections = sections | {name: sections.get(name, {}) | {key: value}}
        levels_v = sections["thresholds"].get("levels_v")
        if isinstance(levels_v, list | tuple) and len(levels_v) > 1:
            raise InputError(
                'readout.kind = "edge" has one threshold, so give one in thresholds.levels_v.'
            )
        if "simulation" in sections:
            return sections | {"simulation": {"detector": "edge"} | sections["simulation"]}
        return sections

    def check(self, settings: Settings, points: int) -> None:
        if "source" in settings.campaign.steps:
            raise InputError(
                'The source step cannot sort pulses by their delay. With readout.kind = "edge", '
                "leave it out, and give the unknown light's histogram to `labctl classify`."
            )
        if points > _MOST_POINTS:
            raise InputError(
                f"An edge readout fits the peaks of at most {_MOST_POINTS} points together, not "
                f"{points}. List fewer in sweep.mu, and raise sweep.seconds_per_point."
            )

    def set_up(self, session: Session) -> None:
        thresholds.run(session, procedure.widest_bin_ps(session))

    def acquiring(self, session: Session) -> AbstractContextManager[Acquire]:
        return procedure.listening(session)

    def put_back(self, session: Session) -> None:
        procedure.CHANGE.put_back(session)

    def classify(self, run: Run) -> SweepData:
        return analysis.sorted_by_delay(super().classify(run), run)

    def result(self, run: Run) -> Result | None:
        return analysis.classes_of_run(run)

    def sections(self, result: Any) -> Sequence[Section | Sheet]:
        from labctl.readouts.edge import figures  # Matplotlib loads slowly

        return figures.sections(result)

    def twin(self, run: Run) -> dict[str, Any]:
        return analysis.twin_keys(run)
