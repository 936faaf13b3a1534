"""The sections on photon statistics and tomography."""

from labctl.report.section import Section
from labctl.runs.summary import RunResult


def sections(result: RunResult) -> list[Section]:
    return []
