"""The data sheet's figures, from a run's records."""

from collections.abc import Callable

from labctl.results import Result
from labctl.runs.run import Run

ANALYSES: dict[str, Callable[[Run], Result]] = {}
