"""Thresholds and windows in the report."""

from collections.abc import Sequence

from labctl.figures.section import Plot, Section, capped
from labctl.readouts.thresholds.plots import histogram_plots, staircase_plots
from labctl.results import Table
from labctl.runs.point import Point
from labctl.runs.record import Record
from labctl.runs.run import Run, label_of

_POINT_VALUES = {"histograms", "levels", "window_starts", "window_bins", "bin_ps"}


def sections(run: Run) -> list[Section]:
    items: list[Table | Plot | str] = []
    scans = [r for r in run.spoilt if r.key == "thresholds/scan" and "counts" in r.data]
    if scan := run.records.get("thresholds/scan") or (scans[-1] if scans else None):
        items += staircase_plots(scan)
    if shown := _brightest(run.below("sweep")) or _brightest(list(run.records.values())):
        items += [*histogram_plots(shown, _names(shown)), _window_table(run, shown)]
    unmended = [r for r in run.spoilt if r.key not in run.records and _is_point(r)]
    for record in unmended[-1:]:
        items.append(f"The last attempt at {label_of(record.key)} is spoilt. {record.spoilt}")
        items += histogram_plots([record], f"the spoilt attempt at {_names([record])}", "spoilt_")
    return [Section("Thresholds and windows", items)]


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
        for row, (level, count) in enumerate(zip(point.input_levels, point.at_least, strict=True)):
            start = int(record["window_starts"][row])
            end = (start + record["window_bins"] - 1) % bins + 1
            threshold = "-" if thresholds_v is None else f"{1e3 * thresholds_v[row]:.1f}"
            window = f"{start * bin_ns:.2f} to {end * bin_ns:.2f}"
            rows.append((f"≥{level}", str(row + 1), threshold, window, f"{count:,}"))
    note = f"Counts are those of {_names(records)}."
    if dark := run.records.get("thresholds/dark"):
        note += (
            f" Dark counts: {dark['dark_cps']:.4g} per second ({dark['dark_counts']:,} in "
            f"{dark['duration_s']:.3g}\N{NO-BREAK SPACE}s)."
        )
        if "leak_cps" not in dark.data:
            note += " They include any laser light that leaks round the shutters."
        elif dark["leak_cps"]:
            note += f" Laser light that leaks adds {dark['leak_cps']:.4g} per second more."
    columns = ("clicks", "input", "threshold (mV)", "window (ns)", "counts")
    return capped("Readout", columns, rows, note)
