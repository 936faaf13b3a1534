"""From lists of values to the members of a series, each checked against the limits."""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from labctl.bench.connect import check_entries
from labctl.bench.settings import Settings
from labctl.campaign.series_file import Member, Series
from labctl.campaign.series_names import member_file, member_name
from labctl.campaign.settings import Overrides, parse_overrides, read_files, stated_settings
from labctl.campaign.steps import steps_of
from labctl.campaign.wavelengths import WAVELENGTH, Layer
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.limits import check_limit
from labctl.measurements.bias.settings import BiasSweep
from labctl.results import plain
from labctl.version import __version__
from labctl_drivers.errors import OptionError
from labctl_drivers.roles import Request

NAME = "detector.name"
_NAMES = {
    NAME: "detector",
    WAVELENGTH: "wavelength",
    "detector.bias_ua": "bias",
    "optics.rate_hz": "pulse rate",
}
# Where two detectors have one of these in common, a person must move it from one to the other.
_LEADS: dict[str, Callable[[Settings], object]] = {
    "fibre": lambda settings: settings.optics.port,
    "signal cable": lambda settings: repr(settings.tagger),
    "bias cable": lambda settings: repr(settings.bias),
}


@dataclass(frozen=True)
class _List:
    key: str
    """The setting that names each entry."""
    entries: list[Layer]

    @property
    def keys(self) -> set[str]:
        return {key for entry in self.entries for key in entry}


def plan_series(
    campaign: StrPath | None, bench: StrPath | None, overrides: Overrides, vary: Overrides
) -> Series | None:
    """None if nothing is varied. No instrument is opened."""
    sections, stated = read_files(campaign, bench)
    overrides = parse_overrides(overrides)
    given = _dotted(stated) | _dotted(parse_overrides(vary, "--vary", "detector.bias_ua=[9,10]"))
    if not (lists := [_list(name, values) for name, values in given.items()]):
        return None
    check_limit("members of a series", math.prod(len(each.entries) for each in lists))
    taken = set(overrides)
    for each in lists:
        if twice := taken & each.keys:
            raise InputError(f"{min(twice)} is varied, and also set or varied a second time.")
        taken |= each.keys

    def checked(parts: Sequence[Layer]) -> Settings:
        try:
            settings = stated_settings(sections, overrides, parts)
            check_entries(settings)
            steps_of(settings)
            _check_effect(settings, [each.key for each in lists])
        except (InputError, OptionError) as error:
            which = ", ".join(f"{e.key} = {p[e.key]}" for e, p in zip(lists, parts, strict=True))
            raise InputError(f"With {which:.200}: {error}") from None
        return settings

    # What a person must change is changed least often.
    first = checked([each.entries[0] for each in lists])
    manual_laser = first.instruments["laser"].driver == "manual"
    by_hand = {WAVELENGTH, *["optics.rate_hz"] * manual_laser}
    lists.sort(key=lambda each: (not each.keys & by_hand, NAME not in each.keys))
    combinations = list(product(*(each.entries for each in lists)))
    settings = [checked(parts) for parts in combinations]
    requests = _requests(settings, any(WAVELENGTH in each.keys for each in lists))
    varied = tuple(each.key for each in lists)
    members = [
        _member(number, len(settings), varied, *about)
        for number, about in enumerate(zip(combinations, settings, requests, strict=True), 1)
    ]
    return Series(
        id=uuid.uuid4().hex, labctl_version=__version__, varied=varied, members=tuple(members)
    )


def name_of(key: str) -> str:
    return _NAMES.get(key, key)


def _dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads `optics.rate_hz = …` as a table in a table."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        nested = isinstance(value, Mapping) and "." not in name
        flat |= {f"{name}.{key}": v for key, v in value.items()} if nested else {name: value}
    return flat


def _list(name: str, values: Any) -> _List:
    if isinstance(values, range | list | tuple):
        check_limit("members of a series", len(values))
    values = list(values) if isinstance(values, range) else plain(values)
    if not (isinstance(values, list) and values):
        raise InputError(
            f'{name} is varied over a list, such as [0.5, 1] or ["a", "b"], not {values!r:.60}.'
        )
    if "." in name or not all(isinstance(value, Mapping) for value in values):
        return _List(name, [{name: value} for value in values])
    entries = [_dotted(value) for value in values]
    if name == "detectors" or any(NAME in entry for entry in entries):
        names = [str(entry.get(NAME, "")) for entry in entries]
        if not all(names) or len(set(names)) < len(names):
            raise InputError(f"Give each of the series' {name} a {NAME} of its own.")
        return _List(NAME, list(entries))
    if not (shared := [key for key in entries[0] if all(key in entry for entry in entries)]):
        raise InputError(f"The series' {name} need a setting in common, which names each of them.")
    return _List(shared[0], list(entries))


def _check_effect(settings: Settings, varied: Sequence[str]) -> None:
    chosen = "bias" in settings.campaign.steps and settings.of(BiasSweep).choose_working_point
    if chosen and "detector.bias_ua" in varied:
        raise InputError(
            "The bias step would choose a bias of its own. Leave that step out, or set "
            "bias_sweep.choose_working_point = false."
        )


def _requests(members: Sequence[Settings], wavelength_varied: bool) -> list[tuple[Request, ...]]:
    users: dict[object, set[str]] = defaultdict(set)
    lasers: dict[str, set[float]] = defaultdict(set)
    for settings in members:
        lasers[repr(settings.laser)].add(settings.optics.wavelength_nm)
        for lead, place in _LEADS.items():
            users[lead, place(settings)].add(settings.detector.name)

    def of(settings: Settings) -> tuple[Request, ...]:
        requests, name, nm = [], settings.detector.name, settings.optics.wavelength_nm
        # No driver tunes a laser, so only one that has this wavelength to itself needs nobody.
        own = len(lasers) > 1 and lasers[repr(settings.laser)] == {nm}
        if wavelength_varied and not (own and settings.instruments["laser"].driver != "manual"):
            requests.append(Request(f"Feed the bench with light of {nm:g} nm.", "wavelength", nm))
        if leads := [lead for lead, at in _LEADS.items() if len(users[lead, at(settings)]) > 1]:
            listed = " and ".join(filter(None, [", ".join(leads[:-1]), leads[-1]]))
            text = f"Connect the {listed} to the detector {name}."
            requests.append(Request(text, "detector", name))
        return tuple(requests)

    return [of(settings) for settings in members]


def _member(
    number: int,
    count: int,
    varied: Sequence[str],
    parts: Sequence[Layer],
    settings: Settings,
    requests: tuple[Request, ...],
) -> Member:
    sections = settings.model_dump(mode="json")
    keys = [*varied, *(key for part in parts for key in part)]
    values = {key: sections[key.partition(".")[0]][key.partition(".")[2]] for key in keys}
    if settings.simulation and "simulation.seed" not in values:
        sections["simulation"]["seed"] += number - 1  # or all would have the same noise
    return Member(
        file=member_file(str(number).zfill(len(str(count))), varied, values),
        name=member_name(f"{number}/{count}", varied, values),
        values=values,
        requests=requests,
        settings=sections,
    )
