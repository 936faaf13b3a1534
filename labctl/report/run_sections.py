"""The sections that only a run has: its readout, a lab's own steps, instruments and history."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.report.readout_plots import histogram_plots, staircase_plots
from labctl.report.section import Plot, Section
from labctl.results import Table
from labctl.runs.point import Point
from labctl.runs.record import Record
from labctl.runs.run import Run, label_of
from labctl.runs.summary import STEP_ANALYSES

_SHOWN_ROWS = 40
_SHOWN_NUMBERS, _SHOWN_CHARACTERS = 8, 200
_OWN_FOLDERS = ("campaign", "sittings", "log", "thresholds", "sweep")
_POINT_VALUES = {"histograms", "levels", "window_starts", "window_bins", "bin_ps"}
# What labctl adds to any record, and what would hide the step's own values.
_BOOKKEEPING = re.compile(
    r"budget|states|calibration|dials_db|losses_db|full_power_w|detector_ratio|laser_level"
    r"|meter_(readings_w|dials_db|dark_w|range_w)|answer\d+"
)


def readout_section(run: Run) -> Section:
    items: list[Table | Plot | str] = []
    scans = [r for r in run.spoilt if r.key == "thresholds/scan" and "counts" in r.data]
    if scan := run.records.get("thresholds/scan") or (scans[-1] if scans else None):
        items += staircase_plots(scan)
    if shown := _brightest(run.below("sweep")) or _brightest(list(run.records.values())):
        items += [_window_table(run, shown), *histogram_plots(shown, _names(shown))]
    unmended = [r for r in run.spoilt if r.key not in run.records and _is_point(r)]
    for record in unmended[-1:]:
        items.append(f"The last attempt at {label_of(record.key)} is spoilt. {record.spoilt}")
        items += histogram_plots([record], f"the spoilt attempt at {_names([record])}", "spoilt_")
    return Section("Thresholds and windows", items)


def own_step_sections(run: Run) -> list[Section]:
    """The records of each step for which labctl has no analysis."""
    steps = defaultdict(list)
    for key, record in run.records.items():
        if (name := key.partition("/")[0]) not in (*_OWN_FOLDERS, *STEP_ANALYSES):
            steps[name].append((key, _values(record)))
    whole = "Long values are abridged; the run file has them in full."
    return [
        Section(f"Step: {name}", [_capped("Records", ("record", "values"), rows, whole)])
        for name, rows in steps.items()
    ]


def provenance_section(run: Run, facts: Table) -> Section:
    tables = [facts, _conditions(run), _instruments(run), _sittings(run), _spoilt(run)]
    return Section("Run and instruments", [table for table in tables if table.rows])


def _is_point(record: Record) -> bool:
    return record.data.keys() >= _POINT_VALUES


def _brightest(records: Sequence[Record]) -> list[Record]:
    """For each pass, the acquisition with the most light, which shows the rarest peak best."""
    ordered = sorted(filter(_is_point, records), key=lambda record: record.data.get("mu", 0))
    by_pass = {tuple(record["levels"].tolist()): record for record in ordered}
    return [by_pass[levels] for levels in sorted(by_pass)]


def _names(records: Sequence[Record]) -> str:
    record = records[0]
    name = label_of(record.key) if len(records) == 1 else f"{len(records)} passes"
    return name + (f", at μ = {record['mu']:.3g}" if "mu" in record.data else "")


def _window_table(run: Run, records: Sequence[Record]) -> Table:
    rows = []
    for record in records:
        point, bin_ns = Point(record.key, record.data), record["bin_ps"] / 1e3
        bins, thresholds_v = point.histograms.shape[1], record.data.get("thresholds_v")
        for row, (level, count) in enumerate(zip(point.levels[1:], point.at_least, strict=True)):
            start = int(record["window_starts"][row])
            end = (start + record["window_bins"] - 1) % bins + 1
            threshold = "-" if thresholds_v is None else f"{1e3 * thresholds_v[row]:.1f}"
            window = f"{start * bin_ns:.2f} to {end * bin_ns:.2f}"
            rows.append((f"≥{level}", str(row + 1), threshold, window, f"{count:,}"))
    note = f"Counts are those of {_names(records)}."
    if dark := run.records.get("thresholds/dark"):
        note += (
            f" Dark counts: {dark['dark_cps']:.4g} per second ({dark['dark_counts']:,} in "
            f"{dark['duration_s']:g}\N{NO-BREAK SPACE}s)."
        )
    columns = ("clicks", "input", "threshold (mV)", "window (ns)", "counts")
    return _capped("Readout", columns, rows, note)


def _values(record: Record) -> str:
    own = {name: v for name, v in record.data.items() if not _BOOKKEEPING.fullmatch(name)}
    return "; ".join(f"{name} = {_abridged(value)}" for name, value in own.items())


def _abridged(value: Any) -> str:
    if isinstance(value, np.ndarray):
        if value.ndim > 1 or value.size > _SHOWN_NUMBERS:
            return " × ".join(map(str, value.shape)) + " numbers"
        return f"[{', '.join(map(_abridged, value.tolist()))}]"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text[:_SHOWN_CHARACTERS] + "…" * (len(text) > _SHOWN_CHARACTERS)


def _conditions(run: Run) -> Table:
    rows = []
    # An import's settings are labctl's defaults, and say nothing of how it was measured.
    if run.origin != "import":
        optics = run.settings["optics"]
        rows += [
            ("Bench", run.settings["bench"]["name"]),
            ("Wavelength", f"{optics['wavelength_nm']:g} nm"),
            ("Repetition rate", f"{optics['rate_hz'] / 1e6:g} MHz"),
            ("Optical layout", optics["layout"]),
            ("Steps", ", ".join(run.settings["campaign"]["steps"])),
        ]
    if run.points and (bias_ua := run.points[0].data.get("bias_ua")) is not None:
        rows.append(("Bias in the sweep", f"{bias_ua:g} µA"))
    rows.append(("Stored by", f"labctl {run.records['campaign']['labctl_version']}"))
    return Table("Conditions", ("", ""), [row for row in rows if row[1]])


def _instruments(run: Run) -> Table:
    fields = ("maker", "model", "serial", "firmware")
    rows = [
        (role, *(str(entry["identity"][field] or "-") for field in fields))
        for role, entry in run.instruments.items()
    ]
    return Table("Instruments", ("role", *fields), rows)


def _sittings(run: Run) -> Table:
    """Empty for a run that was measured in one go."""
    times, rows = defaultdict(list), []
    for record in (*run.records.values(), *run.spoilt):
        times[record.sitting].append(record.time_utc)
    for number in sorted(times.keys() - {0}):
        end = run.records.get(f"sittings/{number}/end")
        unended = run.status if number == run.sittings else "died"
        outcome = f"{end['status']}: {end['message']}".rstrip(": ") if end else unended
        rows.append((str(number), _time(min(times[number])), _time(max(times[number])), outcome))
    unbroken = run.sittings == 1 and run.status in ("complete", "running")
    columns = ("sitting", "from (UTC)", "to (UTC)", "outcome")
    return _capped("Breaks", columns, [] if unbroken else rows, "Each resume begins a sitting.")


def _spoilt(run: Run) -> Table:
    rows = [
        (label_of(r.key), _time(r.time_utc), "yes" if r.key in run.records else "no", r.spoilt)
        for r in run.spoilt
    ]
    note = "They are kept in the run file and left out of every result."
    return _capped("Spoilt attempts", ("record", "time (UTC)", "retaken", "reason"), rows, note)


def _time(time_utc: str) -> str:
    return time_utc[:19].replace("T", " ")


def _capped(title: str, columns: Sequence[str], rows: Sequence[Sequence[str]], note: str) -> Table:
    if len(rows) > _SHOWN_ROWS:
        note = f"The first {_SHOWN_ROWS} of {len(rows):,}. {note}"
    return Table(title, columns, rows[:_SHOWN_ROWS], note)
