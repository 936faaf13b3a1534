"""Output that cannot hold up a bench: selected text stops a console, and a pipe fills or closes."""

import io
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TextIO

from labctl.bench.signals import signals_held

Job = Callable[[], object]


def write(stream: TextIO, text: str) -> None:
    """Write and flush, unless nobody is there any more."""
    try:
        stream.write(text)
        stream.flush()
    except UnicodeEncodeError:
        write(stream, text.encode("ascii", "backslashreplace").decode())
    except OSError:
        discard(stream)


def discard(stream: TextIO) -> None:
    """Send the rest nowhere. Python would try again as it exits, and change the exit status."""
    with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class _Queued:
    def __init__(self, stream: TextIO, later: Callable[[Job], None]) -> None:
        self._stream, self._later = stream, later

    def write(self, text: str) -> int:
        self._later(partial(write, self._stream, text))
        return len(text)

    def flush(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def unblocked(patience_s: float | None = 1.0) -> Iterator[Callable[[Job], None]]:
    """Have a thread do all printing, and in the same order the jobs given to what is yielded.

    The block's end waits `patience_s` for it. What is left then still comes, before Python exits.
    """
    jobs: SimpleQueue[Job | None] = SimpleQueue()

    def work() -> None:
        while job := jobs.get():
            with suppress(OSError, ValueError):  # the terminal has gone, or the file is closed
                job()

    def later(job: Job) -> None:
        if ended:  # a logging handler, say, has kept the stand-in
            job()
        else:
            jobs.put(job)

    worker, ended = threading.Thread(target=work, name="labctl output"), False
    try:
        with signals_held():  # a thread that is only half started cannot be joined
            worker.start()
        with ExitStack() as undo:
            # Other threads' blocks might end out of turn, and a notebook's streams never block.
            main = threading.current_thread() is threading.main_thread()
            for name in ("stdout", "stderr") if main else ():
                if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
                    undo.callback(setattr, sys, name, stream)
                    setattr(sys, name, _Queued(stream, later))
            yield later
    finally:
        jobs.put(None)
        ended = True
        if worker.is_alive():
            worker.join(patience_s)
