"""The arrays in .npy, .npz and HDF5 files, read a piece at a time. Nothing is unpickled."""

import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import h5py
import numpy as np
from numpy.lib import format as npy

from labctl.analysis.classes.sorting import MOST_LIGHTS
from labctl.analysis.classes.traces import Chunk
from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.screen import Mask
from labctl.files.tables.array_tables import hdf5_datasets

MOST_IN_MEMORY = 100_000_000
_DAMAGE = (ValueError, EOFError, OSError, KeyError, RuntimeError, SyntaxError, TokenError)

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class Stored:
    """An array that is still in its file."""

    shape: tuple[int, ...]
    pieces: Callable[[int], Iterator[Chunk]]
    """So many rows at a time."""

    @classmethod
    def of(cls, array: Chunk) -> "Stored":
        return cls(array.shape, lambda _: iter([array]))

    def whole(self) -> Array:
        _check_size(self.shape)
        first, *rest = self.pieces(self.shape[0])
        return np.asarray(np.concatenate([first, *rest]) if rest else first, float)

    def only(self, kept: Mask) -> "Stored":
        def pieces(rows: int) -> Iterator[Chunk]:
            start = 0
            for piece in self.pieces(rows):
                if (own := kept[start : start + len(piece)]).any():
                    yield piece[own]
                start += len(piece)

        return Stored((int(kept.sum()), *self.shape[1:]), pieces)


Listing = Callable[[Path], dict[str, Stored]]


def stored_arrays(path: Path, listed: Listing) -> dict[str, Stored]:
    """Those that hold numbers. One row or one column is a vector."""

    def pieces(array: Stored, rows: int) -> Iterator[Chunk]:
        with _readable(path):
            yield from array.pieces(rows)

    def vector(array: Stored, _: int) -> Iterator[Chunk]:
        yield array.whole().ravel()

    with _readable(path):
        found = listed(path)
    arrays = {}
    for name, array in found.items():
        checked, size = Stored(array.shape, partial(pieces, array)), math.prod(array.shape)
        if len(array.shape) == 2 and size and size in array.shape:
            arrays[name] = Stored((size,), partial(vector, checked))
        elif size:
            arrays[name] = checked
    return arrays


def stacked(arrays: dict[str, Stored]) -> dict[str, Stored]:
    """Vectors of one length whose names differ only in their last number, as a block's rows.

    A few such vectors may be the values of different lights, and stay as they are.
    """

    def pieces(members: list[str], rows: int) -> Iterator[Chunk]:
        for start in range(0, len(members), rows):
            yield np.array([arrays[name].whole() for name in members[start : start + rows]])

    groups: dict[tuple[str, tuple[int, ...]], dict[int, str]] = {}
    for name, array in arrays.items():
        if len(array.shape) == 1 and (parts := re.fullmatch(r"(.*?)(\d+)(\D*)", name)):
            groups.setdefault((parts[1] + parts[3], array.shape), {})[int(parts[2])] = name
    found = dict(arrays)
    for (stem, shape), numbered in groups.items():
        if len(numbered) > MOST_LIGHTS and stem not in found:
            members = [numbered[number] for number in sorted(numbered)]
            for name in members:
                del found[name]
            found[stem] = Stored((len(members), *shape), partial(pieces, members))
    return found


def npy_arrays(path: Path) -> dict[str, Stored]:
    return _npy("value", lambda: path.open("rb"))


def npz_arrays(path: Path) -> dict[str, Stored]:
    @contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {k: v for n in names for k, v in _npy(n[:-4], partial(member, n)).items()}


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    def pieces(name: str, field: str | None, rows: int) -> Iterator[Chunk]:
        with h5py.File(path, "r") as file:
            data, group = file[name], file[name].parent.attrs
            axis = int(is_turned(data))
            # Whole chunks of the file, or each would be unpacked many times.
            step = -(-rows // data.chunks[axis]) * data.chunks[axis] if data.chunks else rows
            step = min(step, max(rows, MOST_IN_MEMORY // 4 // (data.size // data.shape[axis])))
            for start in range(0, data.shape[axis], step):
                if axis:
                    piece = data[:, start : start + step].T
                else:
                    piece = (data.fields(field) if field else data)[start : start + step]
                # Keysight's oscilloscopes store their converter's levels, and the scale beside.
                if piece.dtype.kind == "i" and "YInc" in group:
                    piece = piece * float(group["YInc"]) + float(group.get("YOrg", 0))
                yield piece

    def is_turned(data: Any) -> bool:
        return from_matlab and data.ndim == 2 and not data.dtype.names

    with path.open("rb") as start:
        from_matlab = start.read(6) == b"MATLAB"  # which stores every array transposed
    found: dict[str, Stored] = {}
    with h5py.File(path, "r") as file:
        for name, data in hdf5_datasets(file).items():
            for field, shape in _fields(data.dtype, data.shape):
                size = shape[::-1] if is_turned(data) else shape
                found[field or name] = Stored(size, partial(pieces, name, field))
    return found


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_IN_MEMORY:
        raise InputError(
            f"An array of shape {shape} is past the limit of {MOST_IN_MEMORY:,} numbers. Only "
            "traces, stored row by row, may be more. Split the file."
        )


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path.name} is damaged or cut off ({str(error)[:100]}). Copy or save it again."
        ) from None


def _fields(dtype: np.dtype[Any], shape: tuple[int, ...]) -> list[tuple[Any, tuple[int, ...]]]:
    """The parts that are real numbers: the whole, as None, or fields of a record."""
    if dtype.hasobject or not shape:
        return []
    parts = [(name, dtype[name]) for name in dtype.names] if dtype.names else [(None, dtype)]
    return [(name, shape + part.shape) for name, part in parts if part.base.kind in "iuf"]


def _npy(name: str, opened: Opener) -> dict[str, Stored]:
    with opened() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
        offset = file.tell()

    def pieces(field: str | None, rows: int) -> Iterator[Chunk]:
        if fortran:
            _check_size(shape)
            rows = shape[0]
        with opened() as file:
            file.read(offset)
            for start in range(0, shape[0], rows):
                size = (min(rows, shape[0] - start), *shape[1:])
                data = np.frombuffer(file.read(math.prod(size) * dtype.itemsize), dtype)
                chunk = data.reshape(size, order="F" if fortran else "C")
                yield chunk[field] if field else chunk

    return {
        field or name: Stored(size, partial(pieces, field)) for field, size in _fields(dtype, shape)
    }
