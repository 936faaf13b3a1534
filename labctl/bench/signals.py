"""Signals become one exception, which comes again until it is obeyed, and spares the clean-up."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from types import FrameType
from typing import Any, ClassVar

from labctl.errors import LabctlError

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
CONSOLE_CLOSED, _WINDOWS_PATIENCE_S = 2, 4.8
_HANDLERS: list[object] = []  # never freed: Windows may be inside one when its block ends
_QUIET_S = 1.0  # after one signal, time for the clean-up to take hold before another raises


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or another request to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}.")
        self.exit_status = 128 + number


class Signals:
    """A signal raises Interrupted, at once or when `hold` ends.

    The exception can get lost: Python drops one that comes out of `__del__` or a weak reference's
    callback. So the request stands until the outermost block ends, and `obey` raises it again.
    """

    current: ClassVar["Signals | None"] = None
    """That of the main thread's outermost block."""

    def __init__(self) -> None:
        self.hold = False
        self.finished: threading.Event | None = None
        """Set when the outermost block has ended. None in a thread, which gets no signals."""
        self._asked: int | None = None
        self._raised: Interrupted | None = None
        self._quiet_until_s = 0.0

    def receive(self, number: int, frame: FrameType | None = None) -> None:
        self._asked = self._asked or number
        if time.monotonic() >= self._quiet_until_s and not (self.hold or _at_a_blocks_edge(frame)):
            self._raise(self._asked)

    def obey(self) -> None:
        """Raise the request to stop, unless there is none or this is the clean-up after it."""
        if self._asked and not self._being_obeyed():
            self._raise(self._asked)

    @contextmanager
    def held(self) -> Iterator[None]:
        before, self.hold = self.hold, True
        try:
            yield
        finally:
            self.hold = before
        if not self.hold:
            self.obey()

    def unmask(self, error: Exception) -> None:
        """Raise the stop in place of an error that a library, such as h5py, has made of it."""
        if self._asked and self._raised and not isinstance(error, LabctlError):
            self._raised = Interrupted(self._asked)
            for note in getattr(error, "__notes__", ()):
                self._raised.add_note(note)
            raise self._raised from error

    def on_unraisable(self, usual: Callable[[Any], object], dropped: Any) -> None:
        """Python is not to print "Exception ignored" for a stop, since it will not be."""
        if isinstance(dropped.exc_value, Interrupted):
            self._quiet_until_s = 0.0
        else:
            usual(dropped)

    def _raise(self, number: int) -> None:
        self._raised, self._quiet_until_s = Interrupted(number), time.monotonic() + _QUIET_S
        raise self._raised

    def _being_obeyed(self) -> bool:
        """Whether the caller is in an `except`, `finally` or `__exit__` that the stop led to."""
        error = sys.exception()
        while error is not None and error is not self._raised:
            error = error.__context__
        return error is not None


def _at_a_blocks_edge(frame: FrameType | None) -> bool:
    """An exception there would leave a context manager half done, without its clean-up."""
    if frame is None or frame.f_globals.get("__name__") != "contextlib":
        return False
    return frame.f_code.co_name in ("__enter__", "__exit__")


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def obey_signals() -> None:
    """Raise a request to stop that still stands."""
    if Signals.current and _in_main_thread():
        Signals.current.obey()


def signals_held() -> AbstractContextManager[None]:
    """For code that an exception would leave in disorder, such as starting a thread."""
    return Signals.current.held() if Signals.current and _in_main_thread() else nullcontext()


@contextmanager
def catching_signals() -> Iterator[Signals]:
    """Only the main thread gets signals; elsewhere this changes nothing. Blocks may be nested."""
    if not _in_main_thread():
        yield Signals()
        return
    signals = Signals.current or Signals()
    with nullcontext() if Signals.current else _listening(signals):
        try:
            yield signals
        except Exception as error:
            signals.unmask(error)
            raise
    signals.hold = False
    signals.obey()


@contextmanager
def _listening(signals: Signals) -> Iterator[None]:
    with ExitStack() as undo:
        with signals.held():
            undo.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
            sys.unraisablehook = partial(signals.on_unraisable, sys.unraisablehook)
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                previous = signal.getsignal(number)
                # Under nohup, a closed terminal is not meant to stop the run.
                if not (number.name == "SIGHUP" and previous == signal.SIG_IGN):
                    undo.callback(signal.signal, number, previous or signal.SIG_DFL)
                    signal.signal(number, signals.receive)
            signals.finished = threading.Event()
            undo.enter_context(handling_console(console_handler(signals.finished)))
            undo.callback(signals.finished.set)
            undo.callback(setattr, Signals, "current", None)
            Signals.current = signals
        try:
            yield
        finally:
            signals.hold = True  # until the handlers are as they were


def console_handler(finished: threading.Event) -> Callable[[int], bool]:
    """Windows ends the process once this returns, so it waits for the clean-up."""

    def handle(event: int) -> bool:
        if event < CONSOLE_CLOSED:  # Ctrl-C and Ctrl-Break arrive as signals
            return False
        signal.raise_signal(signal.SIGTERM)
        finished.wait(_WINDOWS_PATIENCE_S)
        return True

    return handle


@contextmanager
def handling_console(handle: Callable[[int], bool]) -> Iterator[None]:
    """Windows calls the newest handler first, on a thread of its own, until one returns True."""
    with ExitStack() as undo:
        if sys.platform == "win32":
            import ctypes

            handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
            _HANDLERS.append(handler)
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
            undo.callback(ctypes.windll.kernel32.SetConsoleCtrlHandler, handler, False)
        yield
