"""The `run`, `resume`, `show` and `replay` commands."""

import runpy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli.common import BenchFile, Json, Overrides, RunFile, emit, say
from labctl.cli.progress import showing_progress
from labctl.runs.advice import repeating_flags, resume_command

if TYPE_CHECKING:
    from labctl.campaign.series_result import SeriesResult
    from labctl.campaign.summary import RunResult

Plugins = Annotated[
    list[Path] | None,
    typer.Option("--plugin", help="A Python file that defines steps of your own; repeatable."),
]
RunOrSeries = Annotated[
    Path, typer.Argument(metavar="RUN", help="A run file, or a series' folder.")
]
Watch = Annotated[bool, typer.Option("--watch", help="Serve a live page while it runs.")]


def run(
    campaign: Annotated[
        Path | None, typer.Argument(help="Campaign file. Without one: the paper's sweep.")
    ] = None,
    bench: BenchFile = None,
    out: Annotated[
        Path | None, typer.Option(help="The run file, or a series' folder. It must be new.")
    ] = None,
    overrides: Overrides = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="SECTION.KEY=[...]", help="Repeat it for each value; repeatable."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check it and time it, touching nothing.")
    ] = False,
    watch: Watch = False,
    plugins: Plugins = None,
    as_json: Json = False,
) -> None:
    """Measure a detector, fit it and write a report."""
    from labctl.api import campaigns
    from labctl.campaign.runner import new_run_path, run_settings
    from labctl.campaign.series_plan import plan_series
    from labctl.campaign.series_runner import new_folder, run_planned
    from labctl.campaign.settings import load_settings
    from labctl.report.writing import REPORTS

    load_plugins(plugins)
    if dry_run:
        emit(campaigns.dry_run(campaign, bench=bench, overrides=overrides, vary=vary), as_json)
        return
    with repeating_flags(plugins):
        if planned := plan_series(campaign, bench, overrides, vary):
            out = new_folder(out, planned)
            with _watching(out, watch), showing_progress() as progress:
                whole = run_planned(planned, out, REPORTS, progress)
            _print(whole, as_json)
            return
        settings = load_settings(campaign, bench, overrides)
        out = new_run_path(out, settings.simulated)
        with _watching(out, watch), showing_progress() as progress:
            result = run_settings(settings, out, REPORTS, progress)
        _print(result, as_json)


def resume(
    file: RunOrSeries,
    bench: Annotated[
        Path | None, typer.Option(help="Take the instruments' addresses from this bench file.")
    ] = None,
    watch: Watch = False,
    plugins: Plugins = None,
    as_json: Json = False,
) -> None:
    """Finish a run or a series that was cut short."""
    from labctl.api import campaigns

    load_plugins(plugins)
    with repeating_flags(plugins, bench):
        with _watching(file, watch), showing_progress() as progress:
            result = campaigns.resume(file, bench=bench, progress=progress)
        _print(result, as_json)


def show(file: RunOrSeries, plugins: Plugins = None, as_json: Json = False) -> None:
    """Print what a run or a series holds, and its fit."""
    from labctl.api import campaigns

    load_plugins(plugins)
    emit(campaigns.show(file), as_json)


def replay(
    file: RunFile,
    resimulate: Annotated[
        bool, typer.Option("--resimulate", help="Use twins built from the run, with fresh noise.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="Store the new run here.")] = None,
    overrides: Overrides = None,
    plugins: Plugins = None,
    as_json: Json = False,
) -> None:
    """Run a stored campaign again with no hardware, and compare."""
    from labctl.api import replays

    load_plugins(plugins)
    result = replays.replay(file, resimulate=resimulate, out=out, overrides=overrides)
    emit(result, as_json)
    if result.out:
        say(f"Run:    {result.out}\nReport: {result.result.report}")
    if not result.agrees:
        say(f"The replay disagrees. {result.differences[0]}")
        raise typer.Exit(1)


@contextmanager
def _watching(run: Path, wanted: bool) -> Iterator[None]:
    from labctl.api.reports import watch

    with watch(run) if wanted else nullcontext() as url:
        if url:
            say(f"Live page: {url}")
        yield


def load_plugins(plugins: list[Path] | None) -> None:
    # Never from a name inside a run file: opening someone's data must not run their code.
    for plugin in plugins or ():
        runpy.run_path(str(plugin))


def _print(result: "RunResult | SeriesResult", as_json: bool) -> None:
    from labctl.campaign.series_result import SeriesResult
    from labctl.campaign.summary import RunResult

    emit(result, as_json)
    report = f"\nReport: {result.report}" * bool(result.report)
    if isinstance(result, RunResult):
        say(f"Run:    {result.run.path}{report}")
    else:
        say(f"Series: {result.folder}{report}" + f"\nTable:  {result.table}" * bool(result.table))
    if isinstance(result, SeriesResult) and result.status != "complete":
        say(
            f"Not every member is complete. `{resume_command(result.folder)}` tries those again, "
            "and from their start if you first move their files away."
        )
        raise typer.Exit(1)
    if any(warning.code == "journal" for warning in result.warnings):
        say("Not all that was measured is in its HDF5 file yet. The warnings say what to do.")
        raise typer.Exit(1)


COMMANDS = (run, show, resume, replay)
