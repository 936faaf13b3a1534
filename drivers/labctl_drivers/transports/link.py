"""A connection that knows whether it is in step with its instrument."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Generic, Protocol, Self, TypeVar

from labctl_drivers.clock import VirtualClock
from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError, OptionError, TransientError
from labctl_drivers.transports.locks import claim, places


class Closable(Protocol):
    def close(self) -> None: ...


W = TypeVar("W", bound=Closable)


class GarbledError(Exception):
    """A reply has not the form that its command calls for. The argument is the reply."""


class RefusedError(InstrumentError):
    """The instrument understood that it could not obey, and said so."""

    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code


class Link(ABC, Generic[W]):
    def __init__(self, model: str, address: str, timeout_s: float) -> None:
        self.model = model
        self.name = f"The {model} at {address}"
        self.address = address
        self.timeout_s = timeout_s
        self.lock = threading.RLock()
        self._wire: W | None = None
        self._in_step = False
        self._busy_until_s = 0.0
        self._virtual = VirtualClock()  # stands still, unless it is the bench's
        self._connect: Callable[[], W] = self._open

    @abstractmethod
    def _open(self) -> W: ...

    @abstractmethod
    def _get_in_step(self, wire: W, timeout_s: float) -> None:
        """Pass over every reply to earlier commands, and make sure who is answering."""

    def shared(self, context: Context, key: str) -> Self:
        """The bench's one link to this port: this one, unless another module came first."""
        key, *aliases = context.tap(partial(places, key))
        if key not in context.links:
            for place in (key, *aliases):
                claim(context, place, self.name, shared=True)
            self._connect = partial(context.tap, self._open)
            context.cleanup.callback(self.close)
            context.links[key] = self
            if isinstance(context.clock, VirtualClock):
                self._virtual = context.clock
        link = context.links[key]
        if not isinstance(link, type(self)) or link.model != self.model:
            raise OptionError(
                f"{self.address} is given to both a {link.model} and a {self.model}. "
                "Give each instrument its own address."
            )
        link.timeout_s = max(link.timeout_s, self.timeout_s)
        return link

    def now_s(self) -> float:
        """The time by which a reply is late."""
        return time.monotonic() + self._virtual.now_s()

    @contextmanager
    def exchange(self, command: str, extra_s: float = 0.0) -> Iterator[W]:
        """Write, read and parse inside this. Any exception leaves the link out of step.

        `extra_s` is how long the instrument may work on the command before it answers.
        """
        with self.lock:
            try:
                wire = self._wire if self._in_step and self._wire else self._recover()
                self._in_step = False
                self._busy_until_s = time.monotonic() + extra_s
                due_s = self._virtual.now_s() + self.timeout_s + extra_s
                yield wire
                if self._virtual.now_s() > due_s:  # a slow emulator must not seem prompt
                    raise TimeoutError
                self._busy_until_s = 0.0
                self._in_step = True
            except GarbledError as error:
                raise TransientError(
                    f"{self.name} answered {command!r} with {str(error)[:120]!r}, which makes no "
                    "sense. If it happens again, check the cable and close other programs that "
                    "use the instrument."
                ) from None
            except TimeoutError:
                raise TransientError(
                    f"{self.name} gave no whole reply to {command!r} within "
                    f"{self.timeout_s + extra_s:g} s. Check its power, cable and address, or "
                    "raise timeout_s."
                ) from None
            except OSError as error:
                raise TransientError(
                    f"{self.name} could not be reached for {command!r} ({error}). Check its "
                    "power, cable and address, and close other programs that use it."
                ) from error

    @property
    def in_step(self) -> bool:
        """If not, the next exchange begins by connecting again."""
        return self._in_step

    def _recover(self) -> W:
        # On a socket, a late reply goes with the old connection.
        self.close()
        self._wire = wire = self._connect()
        self._get_in_step(wire, self.timeout_s + max(0.0, self._busy_until_s - time.monotonic()))
        return wire

    def close(self) -> None:
        self._in_step = False
        if self._wire is not None:
            with suppress(OSError):
                self._wire.close()
            self._wire = None
