"""Tables that a script saved as arrays: MATLAB's .mat, NumPy's .npz and .npy, and HDF5.

Nothing is unpickled.
"""

import io
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.cells import Line, Pack
from labctl.limits import check_limit

Arrays = dict[str, NDArray[Any]]
_UNNAMED = re.compile(r"arr_\d+|")


def holds_arrays(data: bytes, name: str) -> bool:
    if data.startswith(b"PK\x03\x04"):
        first = data[30 : 30 + int.from_bytes(data[26:28], "little")]
        return first.endswith(b".npy")
    # MATLAB's oldest format has no mark.
    old = name.lower().endswith(".mat") and b"\0\0" in data[:4]
    return old or bool(re.match(rb"\x93NUMPY|\x89HDF|MATLAB \d\.\d MAT-file", data))


def array_lines(data: bytes, name: str, sheet: str | None) -> list[Line]:
    """A column for each vector of the greatest length, and for each row of a matrix that fits."""
    arrays = {key: np.squeeze(array) for key, array in _load(data, name).items()}
    check_limit("cells in a table", sum(array.size for array in arrays.values()))
    single = {key: array.item() for key, array in arrays.items() if array.ndim == 0}
    tables = {key: array for key, array in arrays.items() if array.ndim in (1, 2) and array.size}
    if sheet is not None:
        if sheet not in tables:
            raise InputError(f"--sheet: {name} has no array {sheet!r}, only {', '.join(tables)}.")
        tables = {sheet: tables[sheet]}
    if not tables:
        lacks = "is not a run, and has no" if data.startswith(b"\x89HDF") else "has no"
        raise InputError(f"{name} {lacks} vector or matrix of numbers. Check what was saved.")
    columns = _columns(tables, name)
    length = max(map(len, columns.values()))
    check_limit("rows", length)
    named = not all(map(_UNNAMED.fullmatch, tables)) and not all(map(str.isdigit, columns))
    for key, value in single.items():
        if named and headings.role(key) in headings.ONE_FOR_ALL:
            columns[key] = np.full(length, value)
    pieces = [_piece(column, length) for column in columns.values()]
    notes = (f"{key}: {value}" for key, value in single.items())
    return [
        *(Line(0, [text], text) for text in notes),
        *[Line(0, list(columns))] * named,
        Line(
            1,
            [piece[0] for piece in pieces],
            pack=Pack(np.arange(1, length + 1, dtype=np.int32), pieces),
        ),
    ]


def _columns(tables: Arrays, name: str) -> Arrays:
    lengths = {len(array) for array in tables.values() if array.ndim == 1}
    matrices = {key: array for key, array in tables.items() if array.ndim == 2}
    # The edges of bins are one more than their counts.
    fitting = [n for n in lengths for a in matrices.values() if {n, n - 1} & set(a.shape)]
    length = max(fitting or lengths, default=0)
    if not fitting and (large := [k for k, a in matrices.items() if len(a.flat) > length]):
        if len(large) > 1:
            raise InputError(
                f"{name} has several matrices ({', '.join(large)}). Choose one with --sheet."
            )
        check_limit("cells in a row", matrices[large[0]].shape[1])
        return {str(i): column for i, column in enumerate(matrices[large[0]].T)}
    columns: Arrays = {}
    for key, array in tables.items():
        if array.ndim == 1 and length < 2 * len(array) < 4 * length:
            columns[key] = array
        elif array.ndim == 2 and (sides := [n for n in (length, length - 1) if n in array.shape]):
            each = array.T if len(array) == sides[0] else array
            check_limit("cells in a row", len(each))
            # Click numbers start at 0, and repeated readings at 1.
            first = 0 if headings.holds_exact_clicks(key, tables) else 1
            columns |= {f"{key}_{first + i}": column for i, column in enumerate(each)}
    return columns


def _piece(column: NDArray[Any], length: int) -> Any:
    if column.dtype.kind == "f" and column.itemsize < 8:  # 0.1 stays 0.1
        column = column.astype(float) if len(column) > 1e5 else column.astype(str).astype(float)
    cells = column.astype(str) if column.dtype.kind in "US" else column.astype(float, copy=False)
    if cells.dtype.kind == "U" or len(column) < length:
        return [*cells.tolist(), *[""] * (length - len(column))]
    return cells


def _load(data: bytes, name: str) -> Arrays:
    try:
        with warnings.catch_warnings(action="ignore"):
            if data.startswith((b"PK", b"\x93NUMPY")):
                found = _numpy(data, name)
            elif data.startswith((b"MATLAB 7.3", b"\x89HDF")):
                found = _hdf5(data)
            else:
                found = _matlab(data)
            return dict(_flat(found))
    except InputError:
        raise
    except Exception as error:  # each library lets through whatever its parser raises
        raise InputError(f"{name} is cut off or damaged. Copy it or save it again.") from error


def _numpy(data: bytes, name: str) -> Mapping[str, Any]:
    members = {"": data}
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_limit("bytes in a table", sum(item.file_size for item in archive.infolist()))
            names = [each for each in archive.namelist() if each.endswith(".npy")]
            members = {each.removesuffix(".npy"): archive.read(each) for each in names}
    plain = {key: raw for key, raw in members.items() if b"'|O'" not in raw[: raw.find(b"\n", 10)]}
    found = {key: np.load(io.BytesIO(raw), allow_pickle=False) for key, raw in plain.items()}
    if len(plain) < len(members) and not any(array.size > 1 for array in found.values()):
        raise InputError(
            f"{name} holds pickled Python objects, which could run code. Save plain arrays: "
            "numpy.savez(file, **dictionary)."
        )
    return found


def _matlab(data: bytes) -> Mapping[str, Any]:
    from scipy.io import loadmat

    # Each variable states its size in its first bytes, also when it is compressed.
    order, at, size = "<" if data[126:128] == b"IM" else ">", 128, 0
    while data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, stored = struct.unpack_from(f"{order}II", data, at)
        head = zlib.decompressobj().decompress(data[at + 8 : at + 1000], 8) if kind == 15 else b""
        size += struct.unpack(f"{order}II", head)[1] if head else stored
        at += 8 + stored
    check_limit("bytes in a table", size)
    return dict(loadmat(io.BytesIO(data), simplify_cells=True))


def _hdf5(data: bytes) -> Mapping[str, Any]:
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        sets = hdf5_datasets(file)
        check_limit("bytes in a table", sum(item.nbytes for item in sets.values()))
        arrays = {key.replace("/", "."): np.asarray(item[()]) for key, item in sets.items()}
    if data.startswith(b"MATLAB"):  # which stores every array transposed
        return {key: array.T for key, array in arrays.items()}
    return arrays


def hdf5_datasets(file: Any) -> dict[str, Any]:
    """Those that are stored in the file itself, without MATLAB's texts and bookkeeping."""
    import h5py

    items: dict[str, Any] = {}
    file.visititems(lambda key, item: items.update({key: item}))
    return {
        key: item
        for key, item in items.items()
        if isinstance(item, h5py.Dataset)
        and not (key.startswith("#") or item.external or item.is_virtual)
        and item.attrs.get("MATLAB_class") != b"char"
        and not item.attrs.get("MATLAB_empty")
    }


def _flat(found: Mapping[str, Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Numbers and text. A structure's fields go by their own names, where those are distinct."""

    def walk(path: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
        if isinstance(value, Mapping):
            for key, item in value.items():
                yield from walk(f"{path}.{key}", item) if not key.startswith("__") else ()
        elif not isinstance(value, list) and (array := np.asarray(value)).dtype.names:
            yield from walk(path, {key: array[key] for key in array.dtype.names})
        elif not isinstance(value, list) and array.dtype.kind in "iufbUS":
            yield path[1:], array

    each = list(walk("", found))
    distinct = len({path.rpartition(".")[2] for path, _ in each}) == len(each)
    return ((path.rpartition(".")[2] if distinct else path, array) for path, array in each)
