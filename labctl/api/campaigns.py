"""Run a campaign, finish one that was cut short, and look at a run."""

from functools import partial
from pathlib import Path

from labctl.campaign.runner import new_run_path, resume_run, run_settings
from labctl.campaign.series_plan import plan_series
from labctl.campaign.series_result import SeriesResult, show_series
from labctl.campaign.series_runner import resume_series
from labctl.campaign.settings import Overrides, load_settings, moved_instruments
from labctl.campaign.summary import RunResult, summarise
from labctl.disk import StrPath
from labctl.report.writing import REPORTS
from labctl.rerun.rehearsal import Rehearsal, rehearse, rehearse_series
from labctl.runs.run import load_run
from labctl.session.progress import Listener
from labctl_drivers.roles import Operator


def run_campaign(
    campaign: StrPath | None = None,
    *,
    bench: StrPath | None = None,
    out: StrPath | None = None,
    overrides: Overrides = None,
    report: bool = True,
    progress: Listener | None = None,
    operator: Operator | None = None,
) -> RunResult:
    """Measure a detector, store the run, fit it, and write its report beside it.

    However it ends, the laser is left off, the shutters shut and the bias at zero.

    Args:
        campaign: The campaign file. Without one: the sweep of Stasi et al.
        bench: The bench file. Without one: the simulated bench.
        out: The run file, which must not exist. Without one: a new name in this folder.
        overrides: Settings that replace those of either file: `{"sweep.mu": [0.5, 5]}`.
        report: False leaves the HTML report out.
        progress: Called with each `Progress`. If it raises, the campaign stops safely.
        operator: Has an `ask(request)` for what only a person can do. Without one: the terminal.
    """
    settings = load_settings(campaign, bench, overrides)
    path = new_run_path(out, settings.simulated)
    return run_settings(settings, path, REPORTS if report else None, progress, operator)


def dry_run(
    campaign: StrPath | None = None,
    *,
    bench: StrPath | None = None,
    overrides: Overrides = None,
    vary: Overrides = None,
) -> Rehearsal:
    """Check a campaign or a series against the limits, and give its steps, stops and duration.

    It is rehearsed on twins. No instrument is opened, and no file is left behind.
    """
    if series := plan_series(campaign, bench, overrides, vary):
        return rehearse_series(series)
    return rehearse(load_settings(campaign, bench, overrides))


def resume(
    run: StrPath,
    *,
    bench: StrPath | None = None,
    report: bool = True,
    progress: Listener | None = None,
    operator: Operator | None = None,
) -> RunResult | SeriesResult:
    """Measure what a run or a series' folder still lacks, with the settings stored in it.

    `bench` is needed only if an address has changed; nothing else is taken from it. The other
    arguments are those of `run_campaign`.
    """
    reports = REPORTS if report else None
    if Path(run).is_dir():
        return resume_series(Path(run), bench, reports, progress, operator)
    return resume_run(Path(run), partial(moved_instruments, bench), reports, progress, operator)


def show(run: StrPath) -> RunResult | SeriesResult:
    """What a run or a series' folder holds, with fits made now. The files are only read."""
    if Path(run).is_dir():
        return show_series(Path(run))
    return summarise(load_run(run))
