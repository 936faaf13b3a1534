"""Reports, figures and the live page."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labctl.analysis.comparison import Comparison
from labctl.analysis.fitting.fit import Fit
from labctl.api.fitting import fit
from labctl.api.sources import is_run, load_counts
from labctl.campaign.series_result import show_series
from labctl.campaign.summary import RunResult, summarise
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.tables.table_options import TableOptions
from labctl.report.watcher import serving
from labctl.report.writing import write_series_report
from labctl.results import Notice, Result, Table, is_simulated, plain
from labctl.runs import layout
from labctl.runs.run import Run, load_run
from labctl.waiting import working

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Matplotlib is slow to load, so what draws is imported only where it is needed.

Source = StrPath | Run | RunResult | Fit


@dataclass(frozen=True, eq=False)
class Report(Result):
    """A report that has been written."""

    path: Path
    warnings: tuple[Notice, ...]
    comparison: Comparison | None = None
    """The differences between the sources, if there were several."""

    def tables(self) -> list[Table]:
        written = Table("Report", ("", ""), [("File", str(self.path))])
        return [*(self.comparison.tables() if self.comparison else []), written]

    def to_json(self) -> dict[str, Any]:
        parts = {"report": self.path, "comparison": self.comparison, "warnings": self.warnings}
        return dict(plain(parts))


@working("Writing the report")
def write_report(
    *sources: Source,
    out: StrPath | None = None,
    table: TableOptions | None = None,
    model: str | None = None,
    pixels: int | None = None,
    mu_uncertainty: float | None = None,
    mu_scatter: float | None = None,
    same_meter: bool | None = None,
) -> Report:
    """Write one HTML file: the report of a source, or a comparison of several with the first.

    Args:
        sources: Runs or counts tables by path, or what `load_run`, `run_campaign` or `fit` gave.
            A series' folder, by itself, gets the series' report and table.
        out: The file, which may replace an earlier report and nothing else. Without one: the
            source's name ending in `.html`, or `comparison.html` in this folder.
        table: How to read a table that leaves something open.
        pixels: As for `fit`, like `model`, `mu_uncertainty` and `mu_scatter`. They are for counts
            tables only: a run or a fit brings its own.
        same_meter: Whether one meter, whose error then cancels, gave the μ of every source.
            None goes by the serial numbers in the runs.
    """
    from labctl.report.comparison import compare_results, comparison_sections
    from labctl.report.page import check_replaceable, write_page
    from labctl.report.sections import sections_of, title_of

    if not sources:
        raise InputError("There is nothing to report on. Give a run or a counts table.")
    if len(sources) == 1 and isinstance(sources[0], str | PathLike) and Path(sources[0]).is_dir():
        if any(value is not None for value in (model, pixels, mu_uncertainty, mu_scatter)):
            raise InputError("A series' runs bring their own model, pixels and errors of μ.")
        series = write_series_report(show_series(Path(sources[0])), Path(out) if out else None)
        assert series.report
        return Report(series.report, series.warnings)
    path = _default_path(sources) if out is None else Path(out)
    check_replaceable(path)
    given = {
        "model": model,
        "pixels": pixels,
        "mu_uncertainty": mu_uncertainty,
        "mu_scatter": mu_scatter,
    }
    options = {name: value for name, value in given.items() if value is not None}
    if options and not any(map(_is_table, sources)):
        raise InputError(
            f"{' and '.join(options)} can be given only for a counts table. A run brings its own; "
            "`labctl fit` tries other values on it."
        )
    results = [_analysed(source, table, **options) for source in sources]
    if len(results) == 1:
        result, comparison = results[0], None
        title = title_of(result if isinstance(result, Fit) else result.run)
        sections, warnings = sections_of(result), result.warnings
    else:
        comparison = compare_results(results, same_meter)
        title = f"Comparison of {len(results)} measurements"
        sections, warnings = comparison_sections(comparison, results), comparison.warnings
    return Report(path, (*warnings, *write_page(path, title, sections, warnings)), comparison)


def plots(
    source: Source, *, width_in: float = 4.6, table: TableOptions | None = None
) -> "dict[str, Figure]":
    """The figures of a source's report, by name: `plots("run.h5")["clicks"].savefig("a.pdf")`.

    They belong to no window, and pyplot is not used. `width_in` is their width in inches.
    """
    from labctl.figures.drawing import figure
    from labctl.report.sections import plots_in, sections_of

    result = _analysed(source, table)
    return {
        name: figure(plot, simulated=is_simulated(result.warnings), width_in=width_in)
        for name, plot in plots_in(sections_of(result)).items()
    }


@contextmanager
def watch(run: StrPath, port: int = 0) -> Iterator[str]:
    """Serve the live page of a run on this computer only, and yield its address.

    The run file need not exist yet. The page is served by another process, which only reads, and
    ends with the `with` block. Port 0 takes any free port.
    """
    path = Path(run)
    if path.is_file():
        with layout.reading(path):
            pass  # what is not a run gets its error here, and not in a browser
    with serving(path, port) as url:
        yield url


def _is_table(source: Source) -> bool:
    return not (isinstance(source, Run | RunResult | Fit) or is_run(source))


def _analysed(source: Source, table: TableOptions | None, **options: Any) -> RunResult | Fit:
    if isinstance(source, RunResult | Fit):
        return source
    if isinstance(source, Run):
        return summarise(source)
    if is_run(source):
        return summarise(load_run(source))
    counts = load_counts(source, table)
    return fit(replace(counts, name=counts.name or Path(source).name), **options)


def _default_path(sources: tuple[Source, ...]) -> Path:
    source = sources[0].run if isinstance(sources[0], RunResult) else sources[0]
    if len(sources) > 1 or isinstance(source, Fit):
        return Path("comparison.html" if len(sources) > 1 else "report.html")
    if isinstance(source, Run):
        return source.report_path
    path = Path(source)
    return path.parent / f"{path.stem}.html"
