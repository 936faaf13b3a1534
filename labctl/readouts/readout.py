"""What a campaign may ask of a readout, whichever it is."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from labctl.bench.settings import Settings
from labctl.effects.sweep_data import SweepData
from labctl.figures.section import Section, Sheet
from labctl.results import Result
from labctl.runs.point import Point
from labctl.runs.run import Run
from labctl.session.readout import Pass
from labctl.session.session import Session

Sections = dict[str, dict[str, Any]]

Acquire = Callable[[Pass, float, str, bool], Point]
"""Counts for so many seconds in the light that is set, and keeps that in the current record.

It takes the pass, the seconds, a label for messages, and whether to refuse impossible counts.
"""


class Readout(Protocol):
    def implied(self, sections: Sections) -> Sections:
        """The settings files' sections, with what this readout fixes in them."""

    def check(self, settings: Settings, points: int) -> None:
        """Refuse a sweep of so many points now, if it cannot be read out."""

    def levels(self, settings: Settings) -> int:
        """How many numbers of clicks it is set to tell apart."""

    def set_up(self, session: Session) -> None:
        """Find its thresholds and the dark counts, and leave them in `session.readout`."""

    def acquiring(self, session: Session) -> AbstractContextManager[Acquire]:
        """Round a sweep's acquisitions. It may have the operator change cables, and back."""

    def put_back(self, session: Session) -> None:
        """Have the operator undo what a stop within `acquiring` left half done."""

    def classify(self, run: Run) -> SweepData:
        """The sweep's counts, with all the evidence that this readout has of the bench."""

    def result(self, run: Run) -> Result | None:
        """What it finds out besides the counts, from its records under `readout/`."""

    def sections(self, result: Any) -> Sequence[Section | Sheet]:
        """That result in the report."""

    def twin(self, run: Run) -> dict[str, Any]:
        """The keys of `[simulation]` that give a twin this readout's signals."""
