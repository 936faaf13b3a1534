"""What an open bench needs of its computer. docs/unattended.md has the reasons."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from labctl.bench import open_notes, shared_folder
from labctl.bench.bench import Bench
from labctl.bench.output import unblocked
from labctl.bench.signals import Signals


@contextmanager
def unattended(bench: Bench, signals: Signals, *, cautions: bool = True) -> Iterator[list[str]]:
    """Yield a list, for what the clean-up could not do. Twins and replays need none of this.

    With `cautions`, also pass on what the drivers have to warn of.
    """
    left_undone: list[str] = []
    with ExitStack() as stack:
        if bench.real:
            with signals.held():
                stack.enter_context(unblocked())
                lacks = list(_arrange(bench, signals, left_undone, stack))
                if cautions:
                    lacks += _cautions(bench)
            # Only warnings, since the caller may have come to make the bench safe.
            for text in lacks:
                if bench.relay.listener:
                    bench.relay.listener("warning", text)
                else:
                    print(f"Warning: {text}", file=sys.stderr)
        yield left_undone


def _arrange(
    bench: Bench, signals: Signals, left_undone: list[str], stack: ExitStack
) -> Iterator[str]:
    """Yields what could not be arranged."""
    if not (stack.enter_context(_awake()) or bench.settings.simulated):
        yield "labctl cannot keep this computer awake. If it ever sleeps, switch that off."
    if not shared_folder.usable(shared_folder.LOCKS):
        yield (
            f"labctl cannot write in {shared_folder.shared_folder()}, so a labctl of another user, "
            "or with another LABCTL_HOME, could drive this bench at the same time. Let all users "
            "write there."
        )
    if sys.platform == "win32":
        from labctl.bench import windows

        if signals.finished and not stack.enter_context(windows.delaying(signals.finished)):
            yield "labctl cannot watch for a logoff or a restart, which would leave the bias on."
    try:
        note = stack.enter_context(open_notes.noted(bench, left_undone))
        if sys.platform == "win32":
            stack.enter_context(windows.outliving_the_console(note))
    except OSError as error:
        yield (
            "labctl cannot note that the bench is open. After a kill or a closed console the bias "
            f"may stay on, with no reminder: run `labctl safe --bench FILE` then. {error}"
        )


def _cautions(bench: Bench) -> list[str]:
    found: list[str] = []
    for name in bench.settings.instruments:
        with suppress(Exception):  # making safe comes next, and nothing may prevent it
            found += bench.optional(name, "cautions") or ()
    return found


@contextmanager
def _awake() -> Iterator[bool]:
    from wakepy import keep

    mode = ExitStack()
    try:
        yield bool(mode.enter_context(keep.running(on_fail="pass")).active)
    finally:
        with suppress(Exception):  # the desktop may have gone, which is no failure of the run
            mode.close()
