"""Reports and figures."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labctl.analysis.fit import Fit, fit_counts
from labctl.api.sources import is_run, load_counts
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.table_options import TableOptions
from labctl.results import Notice, Result, Table, plain
from labctl.runs.run import Run, load_run
from labctl.runs.summary import RunResult, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Matplotlib is slow to load, so `labctl.report` is imported only where something is drawn.

Source = StrPath | Run | RunResult | Fit


@dataclass(frozen=True, eq=False)
class Report(Result):
    """A report that has been written."""

    path: Path
    warnings: tuple[Notice, ...]

    def tables(self) -> list[Table]:
        return [Table("Report", ("", ""), [("File", str(self.path))])]

    def to_json(self) -> dict[str, Any]:
        return {"report": str(self.path), "warnings": plain(self.warnings)}


def write_report(
    *sources: Source, out: StrPath | None = None, table: TableOptions | None = None
) -> Report:
    """Write one HTML file that needs nothing else."""
    from labctl.report.page import check_replaceable, write_page
    from labctl.report.sections import sections_of, title_of

    if len(sources) != 1:
        raise InputError("Give a run or a counts table to report on.")
    path = Path(out) if out is not None else _default_path(sources[0])
    check_replaceable(path)
    result = _analysed(sources[0], table)
    own = write_page(path, title_of(result), sections_of(result), result.warnings)
    return Report(path, (*result.warnings, *own))


def plots(
    source: Source, *, width_in: float = 4.6, table: TableOptions | None = None
) -> "dict[str, Figure]":
    """The figures of a report, by name."""
    from labctl.report.drawing import figure
    from labctl.report.page import is_simulated
    from labctl.report.sections import plots_in, sections_of

    result = _analysed(source, table)
    return {
        name: figure(plot, simulated=is_simulated(result.warnings), width_in=width_in)
        for name, plot in plots_in(sections_of(result)).items()
    }


def _analysed(source: Source, table: TableOptions | None) -> RunResult | Fit:
    if isinstance(source, RunResult | Fit):
        return source
    if isinstance(source, Run):
        return summarise(source)
    if is_run(source):
        return summarise(load_run(source))
    counts = load_counts(source, table)
    return fit_counts(replace(counts, name=counts.name or Path(source).name))


def _default_path(source: Source) -> Path:
    if isinstance(source, Fit):
        return Path("report.html")
    run = source.run if isinstance(source, RunResult) else source
    return (run.path if isinstance(run, Run) else Path(run)).with_suffix(".html")
