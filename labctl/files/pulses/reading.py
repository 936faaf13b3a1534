"""From files of pulses to what they hold, screened and in one unit."""

import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.files import screen
from labctl.files.pulses.arrays import read_arrays
from labctl.files.pulses.contents import Binned, Choice, Content, Series, Traces, Values
from labctl.files.pulses.scopes import read_scope, scope_reader
from labctl.files.pulses.series import as_kind, kind_of
from labctl.files.pulses.stored import Listing, hdf5_arrays, npy_arrays, npz_arrays
from labctl.files.pulses.tables import read_table
from labctl.files.pulses.units import in_unit
from labctl.results import Notice

Named = list[tuple[str, Content]]
"""Each with the name of its file."""


def read_pulses(paths: Sequence[Path], choice: Choice) -> tuple[Named, list[Notice]]:
    read: list[tuple[str, Content | Series]] = []
    notices: list[Notice] = []
    for path in paths:
        found, warnings = _read_file(path, choice)
        read += [(path.name, content) for content in found]
        notices += warnings
    undecided = [(name, content) for name, content in read if isinstance(content, Series)]
    kind = kind_of(undecided, choice) if undecided else ""
    contents: Named = []
    for name, content in read:
        settled = as_kind(content, kind, name) if isinstance(content, Series) else content
        screened, doubts = _screened(settled, name)
        contents.append((name, screened))
        notices += doubts
    contents, doubts = _in_one_unit(contents, choice.unit)
    return contents, notices + doubts


def _read_file(path: Path, choice: Choice) -> tuple[Sequence[Content | Series], Sequence[Notice]]:
    start = b""
    with suppress(OSError), path.open("rb") as file:  # the table's reader says what is wrong
        start = file.read(520)
    if reader := scope_reader(start):
        if choice.value or choice.counts or choice.mu_column or choice.table.where:
            raise InputError(f"{path.name} holds traces alone, and has no columns to name.")
        if choice.holds not in (None, "traces"):
            raise InputError(f"{path.name} is an oscilloscope's waveform. Leave out --holds.")
        return [read_scope(path, reader)], ()
    if not (listed := _listing(path, start)):
        return read_table(path, choice)
    if choice.table.rows or choice.table.columns or choice.table.sheet:
        raise InputError(f"--rows, --columns and --sheet are for tables, and {path.name} is none.")
    return [read_arrays(path, listed, choice)], ()


def _listing(path: Path, start: bytes) -> Listing | None:
    if start.startswith(b"\x93NUMPY"):
        return npy_arrays
    if b"\x89HDF\r\n\x1a\n" in (start[:8], start[512:]):  # MATLAB puts a text in front
        return hdf5_arrays
    if start.startswith(b"PK") and (path.suffix.lower() == ".npz" or _holds_npy(path)):
        return npz_arrays
    return None


def _holds_npy(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())
    return False


def _screened(content: Content, name: str) -> tuple[Content, list[Notice]]:
    """Traces are screened later, as their pieces are read."""
    if isinstance(content, Binned):
        if not np.all(np.abs(content.centres) < screen.OVERLOAD):
            raise InputError(f"The bins of {name} are not all numbers. Correct them.")
        counts, notices = screen.unwrapped(content.counts, name)
        return replace(content, counts=counts), notices
    if not isinstance(content, Values):
        return content, []
    kept, notices = screen.screened_values(content.values, name, one_light=content.mu is None)
    if notices:
        mu = None if content.mu is None else content.mu[kept]
        content = replace(content, values=content.values[kept], mu=mu)
    if content.mu is None:
        screen.refuse_change_of_unit(content.values[:, 0], name)
    return content, notices


def _in_one_unit(contents: Named, wanted: str) -> tuple[Named, list[Notice]]:
    units = [getattr(content, "unit", "") for _, content in contents]
    unit, notices = wanted or next(filter(None, units), ""), []
    if others := [other for other in units if other not in ("", unit)]:
        contents = [(name, in_unit(content, unit, name)) for name, content in contents]
        message = (
            f"{len(others):,} of the files were converted from {' and '.join(sorted(set(others)))} "
            f"to {unit}."
        )
        notices.append(Notice("converted_units", message))
    if len(contents) > 1 and not all(units):
        traces = {name: content for name, content in contents if isinstance(content, Traces)}
        screen.refuse_mixed_units({name: _noise(content) for name, content in traces.items()})
    return contents, notices


def _noise(traces: Traces) -> float:
    """The usual step from one sample to the next, which a pulse hardly changes."""
    samples = next(traces.chunks())[:10].astype(float)
    steps = np.abs(np.diff(samples[np.abs(samples) < screen.OVERLOAD]))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0
