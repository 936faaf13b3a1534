"""The reports that a campaign leaves beside its runs.

Matplotlib is slow to load, so what draws is imported only where it is needed.
"""

from dataclasses import replace
from pathlib import Path

from labctl.campaign.runner import Reports
from labctl.campaign.series_result import REPORT, TABLE, SeriesResult
from labctl.campaign.summary import RunResult
from labctl.errors import LabctlError
from labctl.results import Notice
from labctl.waiting import working


@working("Writing the report")
def write_run_report(result: RunResult) -> Path:
    from labctl.report.page import write_page
    from labctl.report.sections import sections_of, title_of

    path = result.run.report_path
    write_page(path, title_of(result.run), sections_of(result), result.warnings)
    return path


def write_series_report(result: SeriesResult, out: Path | None = None) -> SeriesResult:
    """The page, and the table of its figures in the series' folder."""
    from labctl.report.page import write_page
    from labctl.report.series import series_sections, series_title, write_table

    page, table = out or result.folder / REPORT, result.folder / TABLE
    missed = write_page(page, series_title(result.varied), series_sections(result), result.warnings)
    try:
        write_table(result, table)
    except (LabctlError, OSError) as error:  # it may be open in a spreadsheet
        unwritten = Notice("no_table", f"{table} is not up to date: {error}")
        return replace(result, report=page, table=None, own_warnings=(*missed, unwritten))
    return replace(result, report=page, table=table, own_warnings=missed)


REPORTS = Reports(write_run_report, write_series_report)
