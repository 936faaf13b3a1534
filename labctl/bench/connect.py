"""Opening the instruments that the settings name."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from labctl.bench import shared_folder
from labctl.bench.bench import Bench
from labctl.bench.bench_settings import InstrumentEntry
from labctl.bench.operator import Relay, TerminalOperator
from labctl.bench.settings import Settings
from labctl.disk import home
from labctl.errors import LabctlError
from labctl_drivers import registry
from labctl_drivers.clock import Clock, RealClock
from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError, OptionError
from labctl_drivers.roles import AttenuatorSpec, Identity, Operator
from labctl_drivers.trace import Recorder
from labctl_drivers.twins.instruments import open_twin
from labctl_drivers.twins.simulation import Simulation
from labctl_drivers.twins.world import World

VIRTUAL_BENCHES: list[tuple[Mapping[str, Mapping[str, Any]], Clock]] = []
"""The entries and the clock of each bench that this process emulates at speed 0."""

TRACES: list[Path] = []
"""While this holds a file, every bench that is opened is traced to the last one."""


class Tolerated:
    """An instrument that cannot keep the others from being made safe.

    It is opened when first used, so making safe does not wait for a meter or a tagger. Whatever
    it raises, then or later, comes out as an InstrumentError.
    """

    def __init__(self, name: str, open_: Callable[[], Any]) -> None:
        self._name, self._open = name, open_

    @cached_property
    def _opened(self) -> Any:
        try:
            return _explained(self._open)
        except InstrumentError as error:
            return error

    def identity(self) -> Any:
        try:
            return self.__getattr__("identity")()
        except InstrumentError:
            return Identity("", "", "")

    def spec(self) -> Any:
        try:
            return self.__getattr__("spec")()
        except InstrumentError:
            if role_of(self._name) != "attenuator":
                raise
            return AttenuatorSpec(0.0, 0.0, 0.0, has_shutter=True)  # so that shutting is tried

    def __getattr__(self, method: str) -> Any:
        def fail(*arguments: object) -> None:
            raise self._opened

        if isinstance(self._opened, InstrumentError):
            return fail
        return partial(_explained, getattr(self._opened, method))


def _explained(function: Callable[..., Any], *arguments: object) -> Any:
    try:
        return function(*arguments)
    except (InstrumentError, LabctlError):
        raise
    except (Exception, SystemExit) as error:
        raise InstrumentError(
            f"Its driver failed with {error!r}. Check the instrument, its link and "
            "its maker's software. If that does not help, run again with --trace FILE."
        ) from error


def role_of(section: str) -> str:
    return "meter" if section == "monitor" else section.rstrip("0123456789")


def check_entries(settings: Settings) -> None:
    """Refuse a wrong driver or option before any instrument is touched."""
    for name, entry in settings.instruments.items():
        if entry.driver != "twin":
            try:
                registry.check_options(role_of(name), entry.driver, entry.model_extra or {})
            except OptionError as error:
                raise OptionError(f"[{name}]: {error}") from None
        elif entry.model_extra:
            raise OptionError(f"[{name}]: a twin takes no options; [simulation] describes it.")


def build_world(settings: Settings, sitting: int = 0) -> World:
    optics = settings.optics
    world = World(
        settings.simulation or Simulation(),
        optics.layout,
        optics.wavelength_nm,
        sitting,
        len(settings.attenuators),
    )
    world.meter_port, world.fixed_transmission = optics.meter_port, optics.fixed_transmission
    return world


def _clock(settings: Settings) -> Clock:
    """Real, unless every instrument is an emulator's: a real bias must never ramp in no time."""
    for served, clock in VIRTUAL_BENCHES:
        if all(
            entry.driver == "manual" or _place(entry.model_dump()) in map(_place, served.values())
            for entry in settings.instruments.values()
        ):
            return clock
    return RealClock()


def _place(entry: Mapping[str, Any]) -> object:
    return entry["driver"], entry.get("address"), entry.get("serial")


@contextmanager
def connect(
    settings: Settings,
    operator: Operator | None = None,
    *,
    sitting: int = 0,
    tolerant: bool = False,
) -> Iterator[Bench]:
    """Open the bench and change nothing. If `tolerant`, each instrument is `Tolerated`."""
    if settings.simulation or not tolerant:
        check_entries(settings)
    if settings.simulation:
        world = build_world(settings, sitting)
        twins = {name: open_twin(name, world) for name in settings.instruments}
        yield Bench(settings, twins, world.clock, Relay(world))
        return
    relay = Relay(operator or TerminalOperator())
    context = Context(
        _clock(settings),
        relay,
        home() / shared_folder.LOCKS,
        ExitStack(),
        shared_lock_folder=shared_folder.usable(shared_folder.LOCKS),
        emulated=settings.simulated,
    )
    recorder = Recorder(TRACES[-1], context) if TRACES else None

    def open_(name: str, entry: InstrumentEntry) -> Any:
        what = (role_of(name), entry.driver, entry.model_extra or {})
        return recorder.open(name, *what) if recorder else registry.open_instrument(*what, context)

    try:
        instruments: dict[str, Any] = {}
        for name, entry in settings.instruments.items():
            opener = partial(open_, name, entry)
            try:
                instruments[name] = Tolerated(name, opener) if tolerant else _explained(opener)
            except InstrumentError as error:
                raise type(error)(f"[{name}]: {error}") from error
        yield Bench(settings, instruments, context.clock, relay)
    finally:
        with suppress(Exception):  # every step is tried, and none may hide how the bench was left
            context.cleanup.close()
