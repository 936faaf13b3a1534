"""The journal beside a run file: a line for each record that is not yet in the HDF5 file.

A kill can tear only the last line, which was then never announced. Each line stands alone, so
damage to one costs no other.
"""

import base64
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from labctl.disk import behind_link, copy_access, patiently, sync_name
from labctl.runs.record import META, Record


def journal_path(run: Path) -> Path:
    run = behind_link(run)
    return run.with_name(run.name + ".journal")


class Journal:
    def __init__(self, run: Path, run_id: str) -> None:
        self.path, self._run_id = journal_path(run), run_id
        self._file = patiently(lambda: self.path.open("a+b", buffering=0))
        if os.access(run, os.W_OK):  # after a kill, a read-only journal could not be opened again
            copy_access(run, self.path)
        self._file.seek(0)
        self.size = self._file.read().rfind(b"\n") + 1
        patiently(lambda: self._file.truncate(self.size))
        with suppress(OSError):
            sync_name(self.path, 0)

    def append(self, record: Record, *, sync: bool) -> None:
        line = memoryview(f"{self._run_id} {record.key} {_encode(record)}\n".encode("ascii"))
        try:
            written = 0
            while written < len(line):
                written += self._file.write(line[written:])
            if sync:
                os.fsync(self._file.fileno())
        except BaseException:
            with suppress(OSError):
                self._file.truncate(self.size)  # or the next line would join the torn one
            raise
        self.size += len(line)

    def lines(self) -> Iterator[bytes]:
        """Through the open file, since its name may have been moved or deleted."""
        with os.fdopen(os.dup(self._file.fileno()), "rb") as file:
            file.seek(0)
            yield from (line for line in file if line.endswith(b"\n"))

    def clear(self) -> None:
        self._file.truncate(0)
        self.size = 0

    def close(self) -> None:
        self._file.close()
        if not self.size:
            with suppress(OSError):  # empty, it is harmless
                patiently(self.path.unlink)


def whole_lines(run: Path) -> Iterator[bytes]:
    with suppress(FileNotFoundError), patiently(lambda: journal_path(run).open("rb")) as file:
        yield from (line for line in file if line.endswith(b"\n"))


def decode(line: bytes, run_id: str) -> Record | str:
    """The record, or its key if the line is damaged or belongs to another run."""
    owner, key, text = [*line.decode("ascii", "replace").split(" ", 2), "", ""][:3]
    with suppress(ValueError, KeyError, TypeError):
        fields = json.loads(text)
        data = fields["values"] | {
            name: np.frombuffer(base64.b64decode(content), dtype).reshape(shape)
            for name, (dtype, shape, content) in fields["arrays"].items()
        }
        axes = {name: tuple(names) for name, names in fields["axes"].items()}
        record = Record(data=data, axes=axes, tape=fields["tape"], **fields["meta"])
        if owner == run_id and record.checksum() == fields["checksum"]:
            return record
    return key[:60] or "a line of the journal"


def _encode(record: Record) -> str:
    arrays = {name: v for name, v in record.data.items() if isinstance(v, np.ndarray)}
    return json.dumps(
        {
            "meta": {name: getattr(record, name) for name in META},
            "checksum": record.checksum(),
            "values": {name: v for name, v in record.data.items() if name not in arrays},
            "arrays": {
                name: [v.dtype.str, v.shape, base64.b64encode(v.tobytes()).decode()]
                for name, v in arrays.items()
            },
            "axes": dict(record.axes),
            "tape": record.tape,
        }
    )
