"""Records as HDF5 groups. docs/run-file.md describes the result.

Whatever labctl reads back is of fixed length. Texts of variable length share a heap, so one bad
sector would cost many records, and the HDF5 library can loop for ever on a damaged heap.
"""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from labctl.disk import patiently
from labctl.errors import InputError
from labctl.runs.record import META, Axes, Record, clean_text

FORMAT = "labctl-run"
FORMAT_VERSION = 1
MARK = b"\x89HDF"

_LONGEST_ATTRIBUTE = 10_000  # characters; HDF5 allows 64 kB
_UNITS = {"w": "W", "v": "V", "ua": "uA", "db": "dB", "hz": "Hz", "cps": "1/s", "deg": "degree"}
_UNITS |= {unit: unit for unit in ("s", "ns", "ps", "nm")}
# What h5py raises on damaged bytes depends on which bytes they are.
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, MemoryError)


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open a copy in memory: no lock stops that, and on Windows it soon frees the writer."""
    if not path.is_file():
        raise InputError(f"There is no run file at {path}. Check the name and the folder.")
    with patiently(lambda: path.open("rb")) as source:
        head = source.read(len(MARK))  # what is not HDF5 may be huge, and is not read through
        stream = io.BytesIO(head + source.read() if head == MARK else b"")
    with stream:
        try:
            file = h5py.File(stream, "r")
            marks = plain_value(file.attrs.get("format")), int(file.attrs.get("format_version", 0))
        except DAMAGE as error:
            raise InputError(
                f"{path} is not a run file, or has been cut off or damaged: it does not open as "
                "HDF5. Give the .h5 file that `labctl run` or `labctl import` wrote."
            ) from error
        with file:
            if marks[0] != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not a run that labctl wrote.")
            if marks[1] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has run format {marks[1]}, and this labctl reads up to "
                    f"{FORMAT_VERSION}. Install a newer labctl."
                )
            yield file


def write_record(file: h5py.File, record: Record) -> None:
    path = f"spoilt/{record.sequence:06d}" if record.spoilt else record.key
    if not _is_free(file, path):  # a damaged predecessor stays as evidence
        path = f"retaken/{record.sequence:06d}"
    group = file.create_group(path)
    values = {name: getattr(record, name) for name in META} | {"checksum": record.checksum()}
    values |= {"tape": record.tape} if record.tape else {}
    arrays = {}
    for name, value in (values | dict(record.data)).items():
        if isinstance(value, np.ndarray):
            packing = {"compression": "gzip", "shuffle": True} if value.size > 500 else {}
            arrays[name] = group.create_dataset(name, data=value, **packing)
            arrays[name].attrs["units"] = _UNITS.get(name.rpartition("_")[2], "1")
        elif name == "tape" or (isinstance(value, str) and len(value) > _LONGEST_ATTRIBUTE):
            group[name] = fixed_text(value)
        else:
            group.attrs[name] = fixed_text(value) if isinstance(value, str) else value
    _label_axes(arrays, record.axes)


def _is_free(file: h5py.File, path: str) -> bool:
    """Whether a group can be made there: nothing has its name, and no array is in the way."""
    for folder in reversed(PurePosixPath(path).parents[:-1]):
        if file.get(str(folder), getclass=True) is h5py.Dataset:
            return False
    return path not in file


def _label_axes(arrays: Mapping[str, h5py.Dataset], axes: Axes) -> None:
    """Label each dimension, and attach the array of that name as its scale, if it fits."""
    # Release 0.2 let anything into a journal as a label.
    labels = {name: [clean_text(str(axis)) for axis in names] for name, names in axes.items()}
    scales = arrays.keys() & {label for names in labels.values() for label in names}
    for name in sorted(scales):
        arrays[name].make_scale(name)
    for name, names in labels.items():
        array = arrays[name]
        for dimension, length, label in zip(array.dims, array.shape, names, strict=True):
            dimension.label = label
            fits = label in scales and arrays[label].shape == (length,)
            if fits and name not in scales:  # HDF5 gives no scale to a scale
                dimension.attach_scale(arrays[label])


def fixed_text(text: str) -> Any:
    content = text.encode()
    return np.array(content, h5py.string_dtype("utf-8", max(len(content), 1)))


def plain_value(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def read_records(group: h5py.Group, path: str = "") -> Iterator[Record | str]:
    """Every record below a group, or the path of each that is damaged."""
    try:
        if "checksum" in group.attrs:
            yield _read_record(group)
    except DAMAGE:
        yield path
    try:
        names = list(group)
    except DAMAGE:
        yield path
        return
    for name in names:
        try:
            if group.get(name, getclass=True) is h5py.Group:
                yield from read_records(group[name], f"{path}/{name}".lstrip("/"))
        except DAMAGE:
            yield path if "/" in path else f"{path}/{name!s}".lstrip("/")


def _read_record(group: h5py.Group) -> Record:
    stored = dict(group.attrs)
    stored |= {name: item[()] for name, item in group.items() if isinstance(item, h5py.Dataset)}
    data = {name: plain_value(value) for name, value in stored.items()}
    checksum, meta = data.pop("checksum"), {name: data.pop(name) for name in META}
    record = Record(tape=data.pop("tape", ""), data=data, **meta)
    if record.checksum() != checksum:
        raise ValueError("wrong checksum")
    return record
