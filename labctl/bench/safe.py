"""Leaving the bench safe, whatever happens."""

from collections.abc import Iterator
from contextlib import contextmanager

from labctl.bench import left_on, open_notes
from labctl.bench.bench import Bench
from labctl.bench.signals import Signals
from labctl.bench.unattended import unattended
from labctl.bench.undone import Undone
from labctl.errors import SafetyError

__all__ = ["Undone", "left_safe", "left_undone", "unsafe_text"]

_UNDONE = "labctl_left_undone"  # an attribute, since the error may be of any class


def left_undone(error: BaseException) -> tuple[Undone, ...]:
    """What the clean-up after `error`, or after an error that led to it, could not do."""
    own: tuple[Undone, ...] = getattr(error, _UNDONE, ())
    earlier = left_undone(error.__context__) if error.__context__ else ()
    return (*earlier, *own)


def unsafe_text(failures: list[str]) -> str:
    lines = "".join(f"\n  - {failure}" for failure in failures)
    return f"THE BENCH MAY NOT BE SAFE. labctl could not:{lines}\nSee to it now."


@contextmanager
def left_safe(bench: Bench, signals: Signals, *, records_checked: bool = False) -> Iterator[None]:
    """Make the bench safe and ready; make it safe again however the block ends.

    A trip of the interlock that nobody has heard of is raised at the end. That is not needed with
    `records_checked`: each record has then ended with a cold reading, and a later trip spoils none.
    """

    def make_safe() -> None:
        if failures := bench.guard.make_safe():
            text = f"The bench did not obey: labctl could not {failures[0]}."
            trip = bench.guard.interlock.trip
            raise SafetyError(f"{trip} {text}" if trip else text)

    with unattended(bench, signals) as for_the_note:
        try:
            try:
                make_safe()
                open_notes.forget(bench)
                left_on.refuse_noted_channels(bench)
                bench.prepare()
                yield
                if not records_checked:
                    bench.guard.interlock.clear_if_raised()
                    bench.guard.interlock.check()
                make_safe()
            except BaseException:
                signals.hold = True  # a signal that comes just before this is caught below
                raise
        except BaseException as error:
            signals.hold = True
            if undone := bench.guard.secure(emergency=True):
                failures = [each.text for each in undone]
                for_the_note += failures
                setattr(error, _UNDONE, tuple(undone))
                error.add_note(unsafe_text(failures))
            raise
