"""The data sheet, and the sections of the steps behind it."""

from labctl.report.section import Section
from labctl.runs.summary import RunResult


def sections(result: RunResult) -> list[Section]:
    return []
