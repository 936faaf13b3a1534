"""Writing a run so that no kill, full disk or open viewer can cost a stored record.

A record is stored once it is synced to the journal. The HDF5 file is never changed in place:
records are folded into a copy, which then takes its name.
"""

import glob
import io
import json
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py

from labctl.disk import (
    HELD_ADVICE,
    MovedError,
    behind_link,
    patiently,
    replacing,
    using_folder,
    write_bytes,
)
from labctl.errors import InputError, MeasurementError
from labctl.results import Notice
from labctl.runs import journal, layout
from labctl.runs.advice import resume_command
from labctl.runs.lock import writing
from labctl.runs.record import Record, check_axes, check_key, clean_text, storable
from labctl.runs.run import Run, read_run
from labctl.version import __version__

# A fold copies the file. So that a point costs the same in a large run as in a small one, it
# waits until it would take at most this share of the time, and add at least this share of data.
_FOLDING_SHARE = 0.05
_MID_RUN_PATIENCE_S = 0.5  # light and bias may be on, and the journal loses nothing by waiting


class RunWriter:
    def __init__(self, run: Run) -> None:
        self.earlier = run
        """The run as it was when this sitting began."""
        self.path, self.sitting = run.path, run.sittings + 1
        self.undisturbed: Callable[[], AbstractContextManager[None]] = nullcontext
        """Keeps signals out of a store, where h5py can swallow them."""
        self.warnings: tuple[Notice, ...] = ()
        """After `close`: why records had to stay in the journal for now."""
        self._sequence = run.next_sequence
        self._journal = journal.Journal(run.path, run.id)
        self._status = "complete" if run.status == "complete" else "running"
        self._fold_after_s, self._folded_size = 0.0, 0

    def store(self, record: Record, *, sync: bool = True) -> Record:
        """Add a record. With `sync`, it is on disk when this returns."""
        with self.undisturbed():
            return self._store(_stamped(record, self._sequence, self.sitting), sync)

    def _store(self, record: Record, sync: bool) -> Record:
        try:
            self._journal.append(record, sync=sync)
        except OSError as error:
            raise MeasurementError(
                f"{record.key} could not be stored in {self.path}: {error.strerror}. Everything "
                "stored before it is safe. Free some space, or mend the drive."
            ) from error
        self._sequence += 1
        worthwhile = self._journal.size >= _FOLDING_SHARE * self._folded_size
        if sync and worthwhile and time.perf_counter() >= self._fold_after_s:
            started_s = time.perf_counter()
            # The journal has the record. `close` tries again, and tells of what still fails.
            with suppress(MovedError, *layout.DAMAGE):
                self._fold(_MID_RUN_PATIENCE_S)
            self._fold_after_s = started_s + (time.perf_counter() - started_s) / _FOLDING_SHARE
        return record

    def note(self, kind: str, text: str, **values: Any) -> None:
        """Add a line to the log, which the live page follows."""
        data = {"kind": kind, "text": text, **values}
        self.store(Record(f"log/{self._sequence:06d}", data), sync=False)

    def end(self, status: str, message: str = "") -> None:
        self._status = status
        self.store(Record(f"sittings/{self.sitting}/end", {"status": status, "message": message}))

    def next_sitting(self, message: str) -> None:
        """End this sitting and begin another. The run never looks stopped meanwhile."""
        with self.undisturbed():
            run = self.read(alive=False)
            outcome = {"status": "interrupted", "message": message}
            end = self.store(Record(f"sittings/{self.sitting}/end", outcome), sync=False)
            self.earlier = replace(run, records={**run.records, end.key: end})
            self.sitting += 1

    def read(self, *, alive: bool) -> Run:
        """The run as it is now. With `alive`, as its readers see it: still being written."""
        run = read_run(self.path, alive=alive) if self.path.exists() else None
        if not run or run.id != self.earlier.id:
            raise MovedError(self.path)
        return run

    def close(self) -> None:
        """Join the journal to the file. A failure raises, unless it is of a kind that passes."""
        try:
            if self._journal.size:
                self._fold()
        except layout.DAMAGE as error:
            remedy = _remedy(error)
            if not remedy:
                raise MeasurementError(
                    f"{self.path} cannot take the records in {self._journal.path.name}, and may be "
                    f"damaged ({error!r}). Keep the two files together: labctl reads them as one "
                    "run, but other programs see only a part of it."
                ) from error
            text = f"The journal could not be joined. {remedy} Then: {resume_command(self.path)}"
            self.warnings = (Notice("not_joined", text),)
        finally:
            self._journal.close()

    def _fold(self, patience_s: float | None = None) -> None:
        """Move the journal's records into the HDF5 file. If that fails they stay where they are."""
        if not self.path.exists():
            raise MovedError(self.path)
        intact = True
        with replacing(self.path, patience_s=patience_s, surely=True) as scratch:
            patiently(lambda: shutil.copyfile(self.path, scratch), patience_s)
            patiently(lambda: _reserve(scratch, 4 * self._journal.size + 200_000), patience_s)
            with patiently(lambda: h5py.File(scratch, "r+", locking=False), patience_s) as file:
                if layout.plain_value(file.attrs.get("id")) != self.earlier.id:
                    raise MovedError(self.path)  # and another run has taken its name
                for line in self._journal.lines():
                    record = journal.decode(line, self.earlier.id)
                    if isinstance(record, str):
                        intact = False  # a damaged line is kept for whoever can mend it
                    else:
                        _add(file, record)
                file.attrs["status"] = self._status
        self._folded_size = self.path.stat().st_size
        if intact:
            patiently(self._journal.clear, patience_s)


def _remedy(error: Exception) -> str:
    """What cures a failed fold. Only the system's errors pass; HDF5's own have no errno."""
    if isinstance(error, PermissionError):
        return f"The run file or its journal cannot be written. {HELD_ADVICE}"
    if isinstance(error, OSError) and error.errno:
        return f"The system says: {error.strerror}. Free some space, or mend the drive."
    return ""


def check_unused(path: Path) -> None:
    if path.is_dir() or path.suffix.lower() == ".html":
        raise InputError(f"{path} cannot be the run file. Name a new file, such as run.h5.")
    for taken in (path, journal.journal_path(path)):
        if taken.exists():
            raise InputError(
                f"{taken} exists already, and labctl never overwrites a run. Choose another name, "
                "or finish that run with `labctl resume`."
            )


@contextmanager
def create_run(
    path: Path, settings: Mapping[str, Any], *, simulated: bool, origin: str, **header: Any
) -> Iterator[RunWriter]:
    """Start a run file. `origin` is campaign, replay, resimulation or import."""
    run_id = uuid.uuid4().hex
    facts = {"simulated": simulated, "origin": origin, "labctl_version": __version__}
    data = {"settings": json.dumps(settings, indent=1), **facts, **header}
    with using_folder(path.parent), writing(path):
        check_unused(path)
        record = _stamped(Record("campaign", data), sequence=0, sitting=0)
        with h5py.File(image := io.BytesIO(), "w") as file:
            file.attrs.update(format=layout.fixed_text(layout.FORMAT), id=layout.fixed_text(run_id))
            file.attrs.update(
                format_version=layout.FORMAT_VERSION, status="running", records=0, **facts
            )
            _add(file, record)
        write_bytes(path, image.getvalue())
        with _sitting(path) as writer:
            yield writer


@contextmanager
def reopen_run(path: Path) -> Iterator[RunWriter]:
    """Add a sitting to a run."""
    with layout.reading(path):
        pass  # what is not a run gets its own error, and no lock file beside it
    real = behind_link(path)
    with using_folder(real.parent), writing(path), _sitting(path) as writer:
        for leftover in real.parent.glob(f"{glob.escape(real.name)}.*.part"):
            with suppress(OSError):
                leftover.unlink()
        yield writer


@contextmanager
def _sitting(path: Path) -> Iterator[RunWriter]:
    writer = RunWriter(read_run(path, alive=False))  # the lock is our own
    try:
        yield writer
    except BaseException as error:
        try:
            writer.close()
        except MovedError:
            pass  # the journal has moved with the run, and `resume` joins them
        except MeasurementError as unjoined:  # the first error may tell of an unsafe bench
            error.add_note(str(unjoined))
        raise
    writer.close()


def _stamped(record: Record, sequence: int, sitting: int) -> Record:
    check_key(record.key)
    data = storable(record.data)
    check_axes(data, record.axes)
    return replace(
        record,
        data=data,
        spoilt=clean_text(record.spoilt),
        sequence=sequence,
        sitting=sitting,
        time_utc=datetime.now(UTC).isoformat(timespec="milliseconds"),
    )


def _add(file: h5py.File, record: Record) -> None:
    # After a kill the journal may still hold records that were folded already.
    if record.sequence >= file.attrs["records"]:
        layout.write_record(file, record)
        file.attrs.modify("records", record.sequence + 1)


def _reserve(path: Path, size: int) -> None:
    """Meet a full disk here, with a plain error: HDF5 can crash when one of its writes fails."""
    with path.open("ab") as file:
        for start in range(0, size, 1 << 20):
            file.write(bytes(min(1 << 20, size - start)))
