"""`labctl.Run`: a stored run, and the one method of it that needs the sweep's analysis.

`labctl.runs` only stores and lies below the measurements, so its own `Run` cannot offer that.
Every run that reaches a user's code is of the class here.
"""

from dataclasses import fields

from labctl.disk import StrPath
from labctl.inference.counts import Counts
from labctl.runs import run as stored


class Run(stored.Run):
    """The content of a run file, in memory."""

    def counts(self) -> Counts:
        """The sweep's clicks, counted afresh from the raw histograms."""
        from labctl.measurements.sweep.analysis import counts_of  # slow to load

        return counts_of(self)


def load_run(path: StrPath) -> Run:
    """Read a run file. It is never changed, and may be in the middle of its campaign."""
    return public(stored.load_run(path))


def public(run: stored.Run) -> Run:
    if isinstance(run, Run):
        return run
    return Run(**{field.name: getattr(run, field.name) for field in fields(run)})
