"""What a campaign needs to know of a step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from labctl.bench.settings import Settings
from labctl.procedures.session import Session

Procedure = Callable[[Session], None]


@dataclass(frozen=True)
class Step:
    name: str
    run: Procedure
    needs_thresholds: bool = True
    """False for a step that finds the working point, and so comes before the thresholds."""
    plan_s: Callable[[Settings], Sequence[float]] = lambda settings: ()
    """The counting time of each of its records, for the forecast."""
    check: Callable[[Settings], None] = lambda settings: None
    """Refuses settings that are past the bench's limits, before anything is touched."""
    put_back: Procedure = lambda session: None
    """Before a sitting measures anything: has the operator undo what a stop left half done."""
    folder: str = ""
    """Put before each key of a lab's own step, so that it cannot be taken for labctl's."""
