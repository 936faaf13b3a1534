"""What is live on a bench, and what an earlier labctl left on beside it.

A bench file names one bias channel, but a killed series may have been on another. Its note says
which. So `safe` also sees to every note that shares a source of light or bias with the bench.
"""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from labctl.bench import open_notes
from labctl.bench.bench import Bench
from labctl.bench.connect import connect
from labctl.bench.operator import TerminalOperator
from labctl.bench.settings import Settings
from labctl.bench.signals import Signals
from labctl.bench.unattended import unattended
from labctl.errors import SafetyError
from labctl_drivers.errors import InstrumentError
from labctl_drivers.roles import Identity, Operator, Request
from labctl_drivers.transports.wires import canonical


@dataclass
class Findings:
    present: list[str] = field(default_factory=list)
    """Hazards that are there, or on which an instrument does not answer."""
    unknown: list[str] = field(default_factory=list)
    """Hazards of which only a person can tell."""
    failures: list[str] = field(default_factory=list)
    """What making safe could not do."""
    channels: list[Identity] = field(default_factory=list)
    """The bias channels that were looked at."""

    @property
    def safe(self) -> bool | None:
        if self.present or self.failures:
            return False
        return None if self.unknown else True

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            self.present + other.present,
            self.unknown + other.unknown,
            self.failures + other.failures,
            self.channels + other.channels,
        )


class AskingOnce:
    """An operator who is not asked again when the bench is opened again."""

    def __init__(self, operator: Operator | None) -> None:
        self._operator = operator or TerminalOperator()
        self._done: set[Request] = set()

    def ask(self, request: Request) -> None:
        if request not in self._done:
            self._operator.ask(request)
            self._done.add(request)


def look(bench: Bench) -> Findings:
    """Changes no instrument. If the bench is safe, its notes go."""
    found = _hazards(bench)
    if found.safe:
        open_notes.forget(bench)
    return found


def secure(bench: Bench) -> Findings:
    """Make the bench safe, and look. Ctrl-C does not stop that."""
    try:
        failures = bench.guard.make_safe()
    except BaseException:
        bench.guard.make_safe(emergency=True)
        raise
    found = _hazards(bench) + Findings(failures=failures)
    if found.safe is not False:  # the operator has answered for the rest
        open_notes.forget(bench)
    return found


def look_at_notes(settings: Settings) -> Findings:
    """What `secure_notes` would have to switch off. The bench must not be open."""
    return _see_to_notes(settings, None, None)


def secure_notes(settings: Settings, operator: Operator, signals: Signals) -> Findings:
    """Make safe what notes name beyond this bench, which must not be open."""
    return _see_to_notes(settings, operator, signals)


def other_channels(bench: Bench, besides: list[Identity]) -> list[str]:
    """The live channels of the bias source that are neither the bench's nor a note's."""
    try:
        live_ua = bench.optional("bias", "other_channels_ua") or {}
    except InstrumentError:  # the hazards tell of that
        return []
    return [f"{who.model} ({ua:g} µA)" for who, ua in live_ua.items() if who not in besides]


def refuse_noted_channels(bench: Bench) -> None:
    """Before any light: this bench's would reach a detector that a killed labctl left biased."""
    notes = list(open_notes.abandoned()) if bench.real else []
    live_ua = bench.optional("bias", "other_channels_ua") if notes else None
    for channel, level_ua in (live_ua or {}).items():
        for note in notes:
            if open_notes.is_of(note, bench, channel):
                raise SafetyError(
                    f"An earlier labctl left {channel.model} at {level_ua:g} µA, and this bench's "
                    f'light could reach that detector. First run: labctl safe --bench "{note}"'
                )


def _hazards(bench: Bench) -> Findings:
    hazards = bench.guard.hazards()
    present = [hazard for hazard, there in hazards.items() if there]
    try:
        present += [text.rstrip(".") for text in bench.optional("bias", "hazards") or ()]
    except InstrumentError:
        present = present or ["there is no answer on whether the bias source runs by itself"]
    unknown = [hazard for hazard, there in hazards.items() if there is None]
    return Findings(present, unknown, channels=[_channel(bench)])


def _channel(bench: Bench) -> Identity:
    """Not from `identities`, which would open the meter and the tagger too."""
    channel: Identity = bench.optional("bias", "identity")
    return channel


def _see_to_notes(
    settings: Settings, operator: Operator | None, signals: Signals | None
) -> Findings:
    """With `signals`, to make them safe."""

    def see_to(bench: Bench) -> Findings:
        if signals is None:
            return look(bench)
        with unattended(bench, signals, cautions=False):
            return secure(bench)

    notes, found = _related_notes(settings), Findings()
    if not notes:
        return found
    # The bench comes first, since a note's old addresses may take long to fail.
    with connect(settings, operator, tolerant=True) as bench:
        own = see_to(bench)
        notes = {note: noted for note, noted in notes.items() if not open_notes.is_of(note, bench)}
    for note, noted in notes.items():
        with _opened(note, noted, settings, operator) as bench:
            found += _told_of(note, see_to(bench), own)
    return found


@contextmanager
def _opened(
    note: Path, noted: Settings, settings: Settings, operator: Operator | None
) -> Iterator[Bench]:
    """A note's bench. If only its bias differs, the light is reached at today's addresses."""
    with_its_bias = settings.model_copy(update={"bias": noted.bias, "limits": noted.limits})
    with connect(with_its_bias, operator, tolerant=True) as bench:
        if open_notes.is_of(note, bench):
            yield bench
            return
    with connect(noted, operator, tolerant=True) as bench:
        yield bench


def _told_of(note: Path, found: Findings, own: Findings) -> Findings:
    """Say whose each finding is, so that it is not taken for one of the bench file's."""
    where = f"in what an earlier labctl left on (bias: {found.channels[0].model or 'no answer'})"
    failures = [f"{text} {where}" for text in found.failures]
    if failures:
        failures[-1] += f'. If you have seen to that by hand, delete "{note}"'
    return Findings(
        [f"{text} {where}" for text in found.present],
        [f"{text} {where}" for text in found.unknown if text not in own.unknown],
        failures,
        found.channels,
    )


def _related_notes(settings: Settings) -> dict[Path, Settings]:
    """Those that share an instrument with the bench, and name one that the bench file does not."""
    related, ours = {}, _sources(settings)
    for note in () if settings.simulation else open_notes.abandoned():
        # A note that cannot be read keeps its reminder.
        with suppress(OSError, ValueError):
            sections = tomllib.loads(note.read_text(encoding="utf-8"))
            sections.pop("format_version", None)
            noted = Settings.model_validate(sections)
            whole = all(name in noted.instruments for name in noted.required)
            if whole and _places(noted) & _places(settings) and _sources(noted) != ours:
                related[note] = noted
    return related


def _sources(settings: Settings) -> list[dict[str, object]]:
    names = ("laser", *settings.attenuators, "bias")
    return [settings.instruments[name].model_dump() for name in names]


def _places(settings: Settings) -> set[tuple[object, str]]:
    """The boxes that give light and bias. All channels and slots of one box are one place."""
    places = set()
    for entry in _sources(settings):
        if isinstance(address := entry.get("address"), str):
            with suppress(ValueError):  # opening it will say so
                places.add((entry["driver"], canonical(address)))
        elif entry["driver"] != "manual":
            places.add((entry["driver"], repr(entry)))
    return places
