"""Faults that wait for their command."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

REPLY_FAULTS = ("late", "split", "missing", "garbled")
BENCH_FAULTS = ("stuck_shutter", "lost_sync")
FAULTS = (*REPLY_FAULTS, "dropped", "ignored", *BENCH_FAULTS)


@dataclass
class Fault:
    section: str
    kind: str
    pattern: re.Pattern[str]
    times: int
    skip: int
    delay_s: float
    start: Callable[[], None] | None = None
    """For a fault of the bench, as opposed to one of the link."""
    fired: int = 0


def take(faults: list[Fault], kinds: Collection[str], command: str) -> Fault | None:
    """Use up one turn of the oldest fault of these kinds that is due at this command."""
    for fault in faults:
        if fault.kind in kinds and fault.fired < fault.times and fault.pattern.search(command):
            if not fault.skip:
                fault.fired += 1
                return fault
            fault.skip -= 1
    return None
