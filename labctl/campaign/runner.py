"""One run from its settings to its result: begun anew, or resumed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import count
from pathlib import Path

from labctl.bench.connect import connect
from labctl.bench.settings import UNCHECKED, Settings
from labctl.bench.signals import catching_signals
from labctl.campaign.public_run import public
from labctl.campaign.series_attendant import asking_first, requests_of
from labctl.campaign.series_result import SeriesResult
from labctl.campaign.settings import (
    Sections,
    build_settings,
)
from labctl.campaign.sitting import begin_run, check_same_instruments, sit
from labctl.campaign.steps import check_same_steps, has_own_steps, steps_of
from labctl.campaign.summary import RunResult, fit_values, summarise
from labctl.disk import MovedError, StrPath
from labctl.errors import InputError, LabctlError, SetupError
from labctl.results import Notice
from labctl.runs.advice import resume_command
from labctl.runs.record import Record
from labctl.runs.writer import RunWriter, check_unused, reopen_run
from labctl.session import stored
from labctl.session.progress import Listener
from labctl_drivers.roles import Operator

KEPT = "What was measured is kept."
_NOT_RETAKEN = ("log/", "sittings/", "spoilt/", "thresholds/scan")

Moved = Callable[[float], Sections]
"""The instruments' new entries at a wavelength."""


@dataclass(frozen=True)
class Reports:
    """What writes the reports. `labctl.report` lies above this package, so it is handed in."""

    of_run: Callable[[RunResult], Path]
    of_series: Callable[[SeriesResult], SeriesResult]


def run_settings(
    settings: Settings,
    path: Path,
    reports: Reports | None = None,
    progress: Listener | None = None,
    operator: Operator | None = None,
    *,
    alone: bool = True,
    **header: str,
) -> RunResult:
    """A run that is not `alone` leaves it to its series to say how to go on after an error."""
    steps = steps_of(settings)
    with (
        catching_signals(),
        connect(settings, operator) as opened,
        begin_run(path, opened, stored.choose(opened), **header) as writer,
        _resumable(path, settings) if alone else nullcontext(),
    ):
        sit(opened, writer, asking_first(steps, requests_of(writer.earlier)), progress)
        result = _keep_fit(writer)
    return _finished(result, writer, reports)


def resume_run(
    run: Path,
    moved: Moved,
    reports: Reports | None,
    progress: Listener | None,
    operator: Operator | None,
    *,
    alone: bool = True,
) -> RunResult:
    with catching_signals(), reopen_run(run) as writer:
        earlier = writer.earlier
        lost = [key for key in earlier.damaged if not key.startswith(_NOT_RETAKEN)]
        if earlier.status == "complete" and not lost:
            # Its journal is about to be joined, so the fit must not repeat a warning of it.
            result = summarise(replace(earlier, being_written=True))
        elif earlier.origin != "campaign":
            raise InputError(f"{run} came from a {earlier.origin}; only a campaign is resumed.")
        else:
            _go_on(writer, moved, progress, operator, alone)
            result = _keep_fit(writer)
    return _finished(result, writer, reports)


def _go_on(
    writer: RunWriter,
    moved: Moved,
    progress: Listener | None,
    operator: Operator | None,
    alone: bool,
) -> None:
    earlier = writer.earlier
    with ExitStack() as cleanup:
        try:
            entries = moved(earlier.settings["optics"]["wavelength_nm"])
            check_same_steps(earlier)
            settings = build_settings(UNCHECKED | earlier.settings | entries)
            steps = steps_of(settings)
            opened = cleanup.enter_context(connect(settings, operator, sitting=writer.sitting - 1))
            check_same_instruments(opened, earlier)
        except Exception as error:
            if earlier.status == "died":
                error.add_note(
                    "THE BENCH MAY NOT BE SAFE: the run was killed, and labctl has switched "
                    "nothing off since. Run `labctl safe --bench FILE`."
                )
            raise
        with _resumable(writer.path, settings) if alone else nullcontext():
            sit(opened, writer, asking_first(steps, requests_of(earlier)), progress)


def new_name(kind: str, suffix: str) -> Path:
    stem = f"{kind}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}{f'-{n}' * (n > 1)}{suffix}") for n in count(1))
    return next(path for path in names if not path.exists())


def new_run_path(out: StrPath | None, simulated: bool) -> Path:
    if out is None:
        return new_name("simulated" if simulated else "run", ".h5")
    check_unused(Path(out))
    return Path(out)


@contextmanager
def _resumable(path: Path, settings: Settings) -> Iterator[None]:
    try:
        yield
    except MovedError:
        raise  # with advice of its own
    except BaseException as error:
        command = resume_command(path, own_steps=has_own_steps(settings.campaign.steps))
        advice = f"To go on with the same settings:\n  {command}"
        if not path.exists():
            advice = str(MovedError(path))
        if isinstance(error, SetupError):
            advice = "Once that is changed, start a new run."
        error.add_note(f"{KEPT} {advice}")
        raise


def _keep_fit(writer: RunWriter) -> RunResult:
    result = summarise(writer.read(alive=True))
    if result.fit:
        with suppress(LabctlError):  # on a full disk; the fit can be made again at any time
            writer.store(Record(f"sittings/{writer.sitting}/fit", fit_values(result.fit)))
    return result


def _finished(result: RunResult, writer: RunWriter, reports: Reports | None) -> RunResult:
    run = public(writer.read(alive=False))
    later = [warning for warning in result.warnings if warning not in result.run.warnings]
    result = replace(result, run=run, warnings=(*run.warnings, *writer.warnings, *later))
    if not reports:
        return result
    try:
        return replace(result, report=reports.of_run(result))
    except (LabctlError, OSError) as error:
        missed = Notice("no_report", f"The run is stored, but its report is not written: {error}")
        return replace(result, report=None, warnings=(*result.warnings, missed))
