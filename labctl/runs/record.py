"""The unit of storage: everything in a run file is a record, written once and never changed."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labctl.errors import InputError

META = ("key", "sequence", "sitting", "time_utc", "spoilt")
_RESERVED = {*META, "checksum", "tape"}
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+=-]*")
_LONGEST_NAME = 10_000  # an HDF5 attribute has 64 kB for its name and its value together
_MOST_DIMENSIONS = 32  # HDF5's limit

_SHOWN_NUMBERS, _SHOWN_CHARACTERS = 8, 200
Axes = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Record:
    """One measurement or note. `record["mu"]` gives a number, a text or an array."""

    key: str
    """Names the measurement, like a path: `sweep/0003`."""
    data: Mapping[str, Any]
    axes: Axes = field(default_factory=dict)
    """For an array, the name of each dimension. An array of that name gives its scale.
    They are written for other programs, and not read back."""
    tape: str = ""
    """JSON: each instrument call made for it, with the answer."""
    spoilt: str = ""
    """Why this attempt is left out of every analysis; empty for a good one."""
    sequence: int = 0
    sitting: int = 0
    """1 for the first stretch of a run, 2 after the first resume, and so on."""
    time_utc: str = ""

    def __getitem__(self, name: str) -> Any:
        return self.data[name]

    def checksum(self) -> str:
        digest = hashlib.sha256(json.dumps([getattr(self, name) for name in META]).encode())
        digest.update(self.tape.encode())
        for name, value in sorted(self.data.items()):
            if isinstance(value, np.ndarray):
                digest.update(json.dumps([name, value.dtype.str, value.shape]).encode())
                digest.update(value.tobytes())
            else:
                digest.update(json.dumps([name, value]).encode())
        return digest.hexdigest()


def check_key(key: str) -> None:
    if not all(_NAME.fullmatch(part) for part in key.split("/")):
        raise InputError(f"{key!r} cannot name a record. Use letters, digits, _ . + = - and /.")


def storable(data: Mapping[str, Any]) -> dict[str, Any]:
    """Copies of the values, in the few forms that come back from a file bit for bit."""
    result = {}
    for name, value in data.items():
        if not _is_text(name) or name in _RESERVED or not _NAME.fullmatch(name):
            raise InputError(f"{name!r:.60} cannot name a stored value. Choose another plain name.")
        result[name] = clean_text(value) if isinstance(value, str) else _numeric(name, value)
    return result


def check_axes(data: Mapping[str, Any], axes: Axes) -> None:
    """`data` is what `storable` gave."""
    for name, names in axes.items():
        if not (isinstance(names, Sequence) and all(map(_is_text, names))):
            raise InputError(f'The axes of {name} must be a tuple of texts, such as ("time_s",).')
        dimensions = np.ndim(data.get(name, 0))
        if not dimensions or dimensions != len(names):
            raise InputError(
                f"{name} has {dimensions} dimensions, so it cannot have the axes {names!r}. Give "
                'an array, and a tuple with one name for each dimension, such as ("time_s",).'
            )


def misfit_scales(data: Mapping[str, Any], axes: Axes) -> list[tuple[str, str, int]]:
    """Each array, axis and length for which the array of the axis' name cannot be the scale."""
    return [
        (name, axis, length)
        for name, names in axes.items()
        for axis, length in zip(names, np.shape(data[name]), strict=True)
        if axis != name and np.ndim(data.get(axis, 0)) and np.shape(data[axis]) != (length,)
    ]


def _is_text(name: object) -> bool:
    return isinstance(name, str) and len(name) <= _LONGEST_NAME and name == clean_text(name)


def clean_text(text: str) -> str:
    """HDF5 cannot hold a NUL or half a surrogate pair, and a garbled reply may have either."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\x00")


def _numeric(name: str, value: Any) -> Any:
    if np.ma.is_masked(value):
        raise InputError(f"The mask of {name} cannot be stored. Give `{name}.filled(np.nan)`.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(
            f"{name} cannot be stored, since its rows differ in length. Give each its own name."
        ) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} cannot be stored: give a number, a text or an array of numbers.")
    if array.ndim > _MOST_DIMENSIONS:
        raise InputError(f"{name} cannot be stored: give at most {_MOST_DIMENSIONS} dimensions.")
    if not array.ndim:
        return float(array) if array.dtype.kind == "f" else array.item()
    if array.dtype.kind == "u" and int(array.max(initial=0)) > np.iinfo(np.int64).max:
        raise InputError(f"{name} is too large for signed 64-bit integers. Give it as floats.")
    return np.array(array, dtype="<f8" if array.dtype.kind == "f" else "<i8", order="C")


def abridged(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.ndim > 1 or value.size > _SHOWN_NUMBERS:
            return " × ".join(map(str, value.shape)) + " numbers"
        return f"[{', '.join(map(abridged, value.tolist()))}]"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text[:_SHOWN_CHARACTERS] + "…" * (len(text) > _SHOWN_CHARACTERS)
