"""One writer for each run. The lock is the operating system's, so it dies with its holder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from labctl.errors import InputError


def _lock_path(run: Path) -> Path:
    run = run.resolve()
    return run.with_name(run.name + ".lock")


@contextmanager
def writing(run: Path) -> Iterator[None]:
    try:
        # The wait outlasts a reader's glance in `being_written`.
        held = FileLock(_lock_path(run)).acquire(timeout=0.5)
    except Timeout:
        raise InputError(
            f"Another labctl is writing {run}. Wait for it to end, or stop it with Ctrl-C."
        ) from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):
                _lock_path(run).unlink()


def being_written(run: Path) -> bool:
    if not _lock_path(run).exists():
        return False
    try:
        with FileLock(_lock_path(run), timeout=0.06):
            return False
    except Timeout:
        return True
    except OSError:  # a read-only folder: nobody is writing there
        return False
