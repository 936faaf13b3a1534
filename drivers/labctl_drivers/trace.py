"""Write down what drivers are asked and what crosses their wires, and play it back to them.

A trace has one JSON object to a line. Each has `t_s`, `section` and one of these keys:

- `bench`: a bench was opened, at this date. `version` is that of the format.
- `call`: the driver was called, with `with`. The first is `open`.
- `wire`: it used its connection or its maker's library, with `with`, for `took_s`.
- `end`: the call is over.

The last two have `gave`, or `raised` and `text`. Bytes are written as Latin-1.
"""

import builtins
import json
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from labctl_drivers.clock import VirtualClock
from labctl_drivers.context import Context
from labctl_drivers.registry import open_instrument
from labctl_drivers.roles import Request

VERSION = 1
START = '{"bench": '
_OBJECT = "<object>"
_DATA = (type(None), bool, int, float, str, bytes, list, tuple, dict)
# Their last argument is the time that is left, which is never the same twice.
_READS = ("read_line", "read_bytes", "request")
_CLOSINGS = ("close", "freeTimeTagger")

Line = dict[str, Any]


class _Proxy:
    """Hands each call of a method to `handle`."""

    def __init__(self, target: Any, handle: Callable[..., Any]) -> None:
        self.target, self._handle = target, handle

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.target, name) if self.target is not None else None
        is_method = self.target is None or callable(found)
        return partial(self._handle, name, found) if is_method else found


def _encode(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode("latin-1")
    return value.tolist() if not isinstance(value, _Proxy) and hasattr(value, "tolist") else _OBJECT


def _said(name: str, arguments: Sequence[Any]) -> Any:
    return json.loads(json.dumps(arguments[:-1] if name in _READS else arguments, default=_encode))


class _Caller(threading.local):
    """Whose messages one thread is sending. The thermometer is read while another driver waits."""

    section = ""
    depth = 0


class Recorder:
    """Appends one bench to a file, a line at a time, so that a kill loses nothing."""

    def __init__(self, path: Path, context: Context) -> None:
        self._path, self._context, self._clock = path, context, context.clock
        self._caller, self._writing, self._failed = _Caller(), threading.RLock(), False
        self._write(bench=datetime.now().astimezone().isoformat(), version=VERSION)
        context.tap = partial(self._wire, "open")

    def open(self, section: str, role: str, driver: str, options: dict[str, Any]) -> Any:
        connect = partial(open_instrument, context=self._context)
        instrument = self._call(section, "open", connect, role, driver, options)
        return _Proxy(instrument, partial(self._call, section))

    def _call(self, section: str, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        caller, outer = self._caller, self._caller.section
        caller.section, caller.depth = section, caller.depth + 1
        try:
            self._write(call=name, **{"with": arguments})
            answer = function(*arguments)
            self._write(end=name, gave=_OBJECT if name == "open" else repr(answer))
        except BaseException as error:
            self._write(end=name, raised=type(error).__name__, text=str(error))
            raise
        finally:
            caller.depth -= 1
            if caller.depth:
                caller.section = outer
        return answer

    def _wire(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start_s = self._clock.now_s()
        line = {"wire": name, "with": _said(name, arguments)}
        try:
            answer = function(*(a.target if isinstance(a, _Proxy) else a for a in arguments))
        except BaseException as error:
            kind = next(k for k in type(error).__mro__ if k.__module__ == "builtins")
            self._write(start_s, **line, raised=kind.__name__, text=str(error))
            raise
        self._write(start_s, **line, gave=answer)
        is_data = isinstance(answer, _DATA) or hasattr(answer, "tolist")
        return answer if is_data else _Proxy(answer, self._wire)

    def _write(self, start_s: float | None = None, /, **line: Any) -> None:
        now_s = self._clock.now_s()
        line["section"] = self._caller.section
        line["t_s"] = round(now_s if start_s is None else start_s, 6)
        if start_s is not None:
            line["took_s"] = round(now_s - start_s, 6)
        if self._failed:
            return
        try:
            with self._writing, self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(line, default=_encode) + "\n")
        except OSError as error:  # a full disk must not keep the bench from being made safe
            self._failed = True
            warnings.warn(f"The trace ends here: {error}", stacklevel=1)


class TraceMismatch(BaseException):
    """The driver does not say what the trace holds. No driver may take this for a fault."""


@dataclass(frozen=True)
class Replayed:
    call: str
    answer: Any
    """What the driver returned or raised now."""
    same: bool
    """Whether it printed the same then, or raised the same kind of error."""


def replay(path: str | PathLike[str], section: str) -> Iterator[Replayed]:
    """Make each recorded call of one section again, with the instrument's recorded replies.

    Modules that share its address are replayed with it. No instrument is touched.
    """
    benches: list[list[Line]] = []
    with Path(path).open(encoding="utf-8-sig") as file:
        for number, text in enumerate(file, 1):
            line = json.loads(text) | {"line": number}
            if line.get("version") == VERSION:
                benches.append([])
            elif not benches or "bench" in line:
                raise ValueError(f"{path} is not a trace of version {VERSION}.")
            else:
                benches[-1].append(line)
    # A driver that goes round `Context.tap` left no wire here, and would reach its instrument.
    if not any(line["section"] == section and "wire" in line for b in benches for line in b):
        raise ValueError(f"{path} holds no messages of [{section}].")
    for lines in benches:
        opens = (line for line in lines if line.get("call") == "open")
        places = {o["section"]: o["with"][2].get("address", o["section"]) for o in opens}
        ours = (line for line in lines if places[line["section"]] == places.get(section))
        yield from _Player(deque(ours)).play(section)


class _Player(VirtualClock):
    """The wire, the operator, and a clock that keeps up with the recorded times."""

    def __init__(self, lines: deque[Line]) -> None:
        super().__init__()
        self._lines = lines

    def sleep(self, duration_s: float) -> None:
        until_s = self._lines[0]["t_s"] if self._lines else 0.0
        super().sleep(max(duration_s, until_s - self.now_s()))

    def ask(self, request: Request) -> None:
        """The operator has done it."""

    def play(self, section: str) -> Iterator[Replayed]:
        with tempfile.TemporaryDirectory() as locks, ExitStack() as cleanup:
            context = Context(self, self, Path(locks), cleanup, tap=partial(self._wire, "open"))
            instruments: dict[str, Any] = {}
            while self._lines:
                self.sleep(0)
                if "call" not in (line := self._lines.popleft()):
                    continue  # the bench was closed
                name, answer = line["call"], None
                arguments = [tuple(a) if isinstance(a, list) else a for a in line["with"]]
                try:
                    if name == "open":
                        role, driver, options = line["with"]
                        opened = open_instrument(role, driver, options, context)
                        instruments[line["section"]] = opened
                    else:
                        answer = getattr(instruments[line["section"]], name)(*arguments)
                except (Exception, KeyboardInterrupt) as error:
                    answer = error
                end = self._next(f"ends {name} with {answer!r}", lambda line: "end" in line)
                if isinstance(answer, BaseException):
                    same = end.get("raised") == type(answer).__name__
                else:
                    same = end.get("gave") == (_OBJECT if name == "open" else repr(answer))
                if line["section"] == section:
                    yield Replayed(name, answer, same)

    def _next(self, deed: str, fits: Callable[[Line], bool]) -> Line:
        if not (self._lines and fits(self._lines[0])):
            held = f"has {self._lines[0]}" if self._lines else "ends"
            raise TraceMismatch(f"The driver {deed}, where the trace {held}.")
        return self._lines.popleft()

    def _wire(self, name: str, _: object, *arguments: Any) -> Any:
        said = _said(name, arguments)
        if name in _CLOSINGS and not (self._lines and self._lines[0].get("wire") == name):
            return None
        line = self._next(
            f"calls {name}{said}", lambda line: (line.get("wire"), line.get("with")) == (name, said)
        )
        super().sleep(line["t_s"] + line["took_s"] - self.now_s())
        if "raised" in line:
            kind = getattr(builtins, line["raised"], None)
            is_error = isinstance(kind, type) and issubclass(kind, BaseException)
            raise (kind if kind and is_error else Exception)(line["text"])
        if line["gave"] == _OBJECT:
            return _Proxy(None, self._wire)
        return line["gave"].encode("latin-1") if name.startswith("read_") else line["gave"]
