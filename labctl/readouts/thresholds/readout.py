"""Thresholds on a time tagger, as a `Readout`."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from labctl.bench.settings import Settings
from labctl.effects.sweep_data import SweepData
from labctl.figures.section import Section, Sheet
from labctl.readouts.readout import Acquire, Sections
from labctl.readouts.thresholds import analysis, procedure
from labctl.readouts.thresholds.settings import Thresholds
from labctl.results import Result
from labctl.runs.run import Run
from labctl.session.session import Session


class ThresholdReadout:
    def implied(self, sections: Sections) -> Sections:
        """A simulated bench gets the detector that is said to be on it."""
        if "simulation" in sections and sections.get("detector", {}).get("model") == "loss":
            return sections | {"simulation": {"detector": "loss"} | sections["simulation"]}
        return sections

    def check(self, settings: Settings, points: int) -> None:
        """It takes any sweep."""

    def levels(self, settings: Settings) -> int:
        return settings.of(Thresholds).how_many(settings.detector.pixels)

    def set_up(self, session: Session) -> None:
        procedure.run(session)

    def acquiring(self, session: Session) -> AbstractContextManager[Acquire]:
        return nullcontext(partial(procedure.acquire_in_sweep, session))

    def put_back(self, session: Session) -> None:
        """It changes no cable."""

    def classify(self, run: Run) -> SweepData:
        return analysis.classify(run)

    def result(self, run: Run) -> Result | None:
        return None

    def sections(self, result: Any) -> Sequence[Section | Sheet]:
        return ()

    def twin(self, run: Run) -> dict[str, Any]:
        return {}
