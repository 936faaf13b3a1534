"""A series' folder: `series.json`, written once, and an ordinary run for each member.

How far the series has come is read from the runs alone, so no kill can set the two at odds.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from labctl.campaign.series_names import member_file, member_name
from labctl.campaign.wavelengths import WAVELENGTH
from labctl.disk import patiently, write_text
from labctl.errors import InputError
from labctl.files.text import read_text
from labctl.runs.run import Run, load_run
from labctl_drivers.roles import Request

FORMAT, FORMAT_VERSION, FILE = "labctl series", 1, "series.json"
QUESTION = f"{FILE}.question"
"""Holds what the operator is being asked between two members, and is gone otherwise."""
# The setting whose value a person is asked to bring about, by the action of the request.
_ASKED_FOR = {"wavelength": WAVELENGTH, "detector": "detector.name"}
_RESTORE = "Undo any edit, or restore it from a backup. Each run in the folder opens by itself."


class Member(BaseModel, frozen=True):
    file: str = Field(pattern=r"^\w[\w.-]*\.h5$")
    name: str
    """Its number and what sets it apart, for people."""
    values: dict[str, Any]
    """What the series sets, by SECTION.KEY."""
    requests: tuple[Request, ...]
    """What a person must have done before it is measured."""
    settings: dict[str, dict[str, Any] | None]

    @property
    def wavelength_nm(self) -> float:
        return float(self.by_key[WAVELENGTH])

    @property
    def by_key(self) -> dict[str, Any]:
        """All its settings, by SECTION.KEY."""
        return _by_key(self.settings)


class Series(BaseModel, frozen=True):
    id: str
    labctl_version: str
    varied: tuple[str, ...] = Field(min_length=1)
    """The setting that names each list's values. The last changes fastest."""
    members: tuple[Member, ...] = Field(min_length=1)

    def mark(self, member: Member) -> str:
        """Stored in the member's run, so that no other run can pass for it."""
        return f"{self.id}/{member.file}"

    def run_of(self, member: Member, folder: Path) -> Run | None:
        path = folder / member.file
        if not path.exists():
            return None
        run = load_run(path)
        if run.records["campaign"].data.get("series") != self.mark(member):
            raise InputError(f"{path} is not this member's run. Move it out of the folder.")
        _check_same_settings(member, run)
        return run

    def is_in(self, folder: Path) -> bool:
        """False once its folder has been renamed, even if another series has taken the name."""
        try:
            return self.id.encode() in patiently((folder / FILE).read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError:  # held by another program
            return True


def _by_key(sections: Mapping[str, Any]) -> dict[str, Any]:
    return {
        f"{section}.{key}": value
        for section, keys in sections.items()
        for key, value in (keys or {}).items()
    }


def _check_same_settings(member: Member, run: Run) -> None:
    """A run's figures are shown under its member's values, so it must have been measured so."""
    measured = _by_key(run.settings)
    for key, planned in member.by_key.items():
        section = key.partition(".")[0]
        # `resume --bench` may have changed an instrument's entry, but not what the series sets.
        may_differ = f"{section}.driver" in measured and key not in member.values
        if key in measured and measured[key] != planned and not may_differ:
            raise InputError(
                f"{run.path} was measured with {key} = {measured[key]}, but {FILE} has {planned}. "
                f"Put that value back in {FILE}, or move the run away to have it measured anew."
            )


def is_series(folder: Path) -> bool:
    return (folder / FILE).is_file()


def check_unused(folder: Path) -> None:
    if is_series(folder):
        raise InputError(
            f"{folder} holds a series already, and labctl never overwrites one. Choose another "
            "folder, or finish that series with `labctl resume`."
        )
    if folder.suffix.lower() in (".h5", ".hdf5", ".html") or folder.is_file():
        raise InputError(f"A series is stored in a folder, so {folder} cannot be its name.")
    if folder.is_dir() and any(not path.name.startswith(FILE) for path in folder.iterdir()):
        raise InputError(f"{folder} is not empty. Give the series a folder of its own.")


def save_series(series: Series, folder: Path) -> None:
    content = series.model_dump(mode="json")
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "checksum": _checksum(content)}
    write_text(folder / FILE, json.dumps(head | content, indent=1))


def load_series(folder: Path) -> Series:
    path = folder / FILE
    if not path.is_file():
        raise InputError(f"{folder} is a folder, but has no {FILE}. Name a run, or a series.")
    try:
        document = json.loads(read_text(path, limit="bytes in a table"))
        if document.pop("format") != FORMAT:
            raise ValueError
        if document.pop("format_version") > FORMAT_VERSION:
            raise InputError(f"A newer labctl wrote {path}. Update labctl to open it.")
        checksum = document.pop("checksum", None)  # release 0.2 wrote none
        series = Series.model_validate(document)
        if not all(member.wavelength_nm > 0 for member in series.members):
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError, ValidationError, RecursionError):
        raise InputError(f"{path} is damaged, or is not labctl's. {_RESTORE}") from None
    for member in series.members:
        _check_values(member, series.varied, path)
    _check_own_files(series, path)
    if checksum not in (None, _checksum(document)):
        raise InputError(
            f"{path} has been changed since labctl wrote it. Undo the change, or if it is meant, "
            'delete the line with "checksum". For a new address, use `labctl resume --bench FILE`.'
        )
    return series if checksum else _truly_named(series, path)


def _truly_named(series: Series, path: Path) -> Series:
    """Without a checksum, values may have been edited, and the names must not tell the old ones."""
    members = []
    for position, member in enumerate(series.members, 1):
        name = member_name(member.name.partition(" ")[0], series.varied, member.values)
        digits = re.match(r"\d+", member.file)
        file = member_file(digits[0] if digits else str(position), series.varied, member.values)
        # A run that exists is checked against its settings, and keeps its name.
        if member.file != file and not (path.parent / member.file).exists():
            raise InputError(
                f"In {path}, member {name} has the file {member.file}, which does not tell its "
                f'values. Change that to "file": "{file}", or undo the edit.'
            )
        members.append(member.model_copy(update={"name": name}))
    return series.model_copy(update={"members": tuple(members)})


def _checksum(content: Mapping[str, Any]) -> str:
    """Of what the file says, so that its layout and its line endings may change."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _check_values(member: Member, varied: tuple[str, ...], path: Path) -> None:
    """`values` label a member and `settings` are what is measured, so the two must agree."""
    settings = member.by_key
    for key in (*varied, *member.values):
        if key not in member.values or key not in settings:
            fault = f"lacks {key} in its values or its settings"
        elif member.values[key] != settings[key]:
            fault = f"has {key} = {member.values[key]}, but {settings[key]} in its settings"
        else:
            continue
        raise InputError(f"{path} is damaged or edited: member {member.name} {fault}. {_RESTORE}")
    for request in member.requests:
        key = _ASKED_FOR.get(request.action, "")
        if key and request.value != settings.get(key):
            raise InputError(
                f"{path} is damaged or edited: member {member.name} has {key} = "
                f"{settings.get(key)}, but its requests ask a person for {request.value}. Change "
                "the text and the value of that request too, or undo the edit."
            )


def _check_own_files(series: Series, path: Path) -> None:
    """Otherwise one member's run would pass for another's, which would never be measured."""
    owners: dict[str, Member] = {}
    for member in series.members:
        owner = owners.setdefault(member.file.casefold(), member)  # Windows ignores the case
        if owner is not member:
            raise InputError(
                f"{path} is damaged or edited: members {owner.name} and {member.name} both have "
                f"the file {member.file}, and each needs its own. {_RESTORE}"
            )
