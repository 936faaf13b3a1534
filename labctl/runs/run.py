"""Reading a run: finished, still being measured, cut short, or partly damaged."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from labctl.analysis.budget import Budget
from labctl.disk import StrPath
from labctl.errors import InputError, MeasurementError
from labctl.results import SIMULATED, Notice
from labctl.runs import journal, layout
from labctl.runs.lock import being_written
from labctl.runs.point import Point
from labctl.runs.record import Record
from labctl.version import __version__

SUFFIXES = (".h5", ".hdf5")
_PARTIAL = {
    "running": "is still being measured",
    "died": "was killed or lost power, so the bench may need `labctl safe --bench FILE`",
    "interrupted": "was interrupted",
    "failed": "failed",
}


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The content of a run file, in memory."""

    path: Path
    id: str
    records: Mapping[str, Record]
    """The good records by key, in the order in which they were taken."""
    spoilt: tuple[Record, ...]
    """Attempts that failed, each with its reason."""
    damaged: tuple[str, ...]
    """What fails its checksum or cannot be read."""
    next_sequence: int
    being_written: bool
    in_journal: int | None
    """How many records are still in the journal beside the file; None if there is none."""
    journal_missing: bool
    """Whether a sitting has no end, and yet no journal lies beside the file."""

    def __repr__(self) -> str:
        return f"<Run {self.path}: {self.status}, {len(self.points)} points>"

    @property
    def report_path(self) -> Path:
        """Beside the run. In `det_9.5uA`, what looks like a suffix is part of the name."""
        stem = self.path.stem if self.path.suffix.lower() in SUFFIXES else self.path.name
        return self.path.with_name(f"{stem}.html")

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Every bench and campaign setting, by section."""
        return dict(json.loads(self.records["campaign"]["settings"]))

    @property
    def name(self) -> str:
        return str(self.settings["detector"]["name"])

    @property
    def simulated(self) -> bool:
        return bool(self.records["campaign"]["simulated"])

    @property
    def origin(self) -> str:
        """campaign, replay, resimulation or import."""
        return str(self.records["campaign"]["origin"])

    @property
    def older(self) -> bool:
        """Whether an earlier release stored it, whose procedures may have asked otherwise."""
        versions = self.records["campaign"]["labctl_version"], __version__
        then, now = ([int(part) for part in re.findall(r"\d+", text)[:3]] for text in versions)
        return then < now

    @cached_property
    def sittings(self) -> int:
        """One more than the number of times that it was resumed."""
        return max(record.sitting for record in (*self.records.values(), *self.spoilt))

    @property
    def _end(self) -> Record | None:
        return self.records.get(f"sittings/{self.sittings}/end")

    @property
    def status(self) -> str:
        """complete, running, interrupted, failed or died."""
        if self._end:
            return str(self._end["status"])
        return "running" if self.being_written else "died"

    @property
    def instruments(self) -> dict[str, Any]:
        """For each instrument, its `identity` and `spec` when the run began."""
        opened = [r for r in self.below("sittings") if r.key.endswith("/instruments")]
        return dict(json.loads(opened[0]["instruments"])) if opened else {}

    def below(self, folder: str) -> list[Record]:
        """The good records whose keys begin with `folder/`."""
        return [record for key, record in self.records.items() if key.startswith(f"{folder}/")]

    def needed(self, key: str) -> Record:
        if key not in self.records:
            raise MeasurementError("It has not been measured to its end.")
        return self.records[key]

    @cached_property
    def points(self) -> tuple[Point, ...]:
        """The points of the sweep."""
        records = sorted(self.below("sweep"), key=lambda record: _number(record.key))
        return tuple(Point(label_of(record.key), record.data) for record in records)

    @property
    def budget(self) -> Budget | None:
        """The error budget of the point whose μ is least certain."""
        budgets = [budget for point in self.points if (budget := point.budget)]
        return max(budgets, key=lambda budget: budget.total, default=None)

    @cached_property
    def warnings(self) -> tuple[Notice, ...]:
        notices = [SIMULATED] if self.simulated else []
        if self.origin == "replay":
            notices.append(Notice("replay", "This run is a replay of a stored one."))
        if self.status != "complete":
            text = f"This run is partial: it {_PARTIAL[self.status]}."
            if self._end:
                text = f"{text} {self._end['message']}".strip()
            notices.append(Notice("partial", text))
        for key in self.damaged:
            text = (
                f"{label_of(key).capitalize()} is damaged: it fails its checksum and is left out."
            )
            notices.append(Notice("damaged", text))
        if self.in_journal and not self.being_written:
            text = (
                f"Part of this run is still in {journal.journal_path(self.path).name}. Keep the "
                "two files together until `labctl resume` has joined them."
            )
            notices.append(Notice("journal", text))
        if self.journal_missing:
            text = (
                f"{journal.journal_path(self.path).name} is not beside this run. If the run was "
                "moved or renamed, bring its journal under that name: it may hold the last points."
            )
            notices.append(Notice("journal_missing", text))
        notes = [note for note in self.below("log") if note["kind"] == "warning"]
        notices += [Notice(note["code"], note["text"]) for note in notes]
        return tuple(dict.fromkeys(notices))


def load_run(path: StrPath) -> Run:
    """Read a run file. It is never changed, and may be in the middle of its campaign."""
    return read_run(Path(path), alive=being_written(Path(path)))


def read_run(path: Path, *, alive: bool) -> Run:
    # The journal first: a record that moves from there to the file meanwhile is then not missed.
    has_journal = path.is_file() and journal.journal_path(path).exists()
    lines = list(journal.whole_lines(path)) if has_journal else []
    with layout.reading(path) as file:
        run_id, folded = layout.plain_value(file.attrs.get("id")), int(file.attrs.get("records", 0))
        found = list(layout.read_records(file))
    journalled = [journal.decode(line, run_id) for line in lines]
    # A live journal is emptied under its readers, which can garble a line that is folded already.
    found += [item for item in journalled if isinstance(item, Record) or not alive]

    by_sequence = {item.sequence: item for item in found if isinstance(item, Record)}
    records = [by_sequence[sequence] for sequence in sorted(by_sequence)]
    good = {record.key: record for record in records if not record.spoilt}
    if "campaign" not in good:
        raise InputError(
            f"The settings in {path} are damaged, so labctl cannot interpret it. Restore it from "
            "a backup; the raw histograms may still open in h5py or HDFView."
        )
    broken = list(dict.fromkeys(item for item in found if isinstance(item, str)))
    damaged = [key for key in broken if key not in good]
    if (missing := len(set(range(folded)) - set(by_sequence)) - len(broken)) > 0:
        damaged.append(f"the list of records ({missing} missing)")
    last_sitting = max(record.sitting for record in records)
    cut_off = last_sitting > 0 and f"sittings/{last_sitting}/end" not in good
    return Run(
        path,
        run_id,
        good,
        spoilt=tuple(record for record in records if record.spoilt),
        damaged=tuple(damaged),
        next_sequence=max(folded, records[-1].sequence + 1),
        being_written=alive,
        in_journal=sum(r.sequence >= folded for r in records) if has_journal else None,
        journal_missing=cut_off and not has_journal,
    )


def _number(key: str) -> int:
    return int(key.rpartition("/")[2])


def label_of(key: str) -> str:
    folder, _, name = key.partition("/")
    return f"point {int(name)}" if folder == "sweep" and name.isdigit() else key
