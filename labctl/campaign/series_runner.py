"""Measuring the members of a series one after another, through the failures of some."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean

from labctl.bench.bench import Bench
from labctl.bench.connect import connect
from labctl.bench.operator import Relay, TerminalOperator
from labctl.bench.safe import left_undone, unsafe_text
from labctl.bench.settings import Settings
from labctl.bench.signals import catching_signals
from labctl.campaign import series_attendant
from labctl.campaign.runner import KEPT, Reports, new_name, resume_run, run_settings
from labctl.campaign.series_attendant import Attendant
from labctl.campaign.series_file import (
    FILE,
    QUESTION,
    Member,
    Series,
    check_unused,
    load_series,
    save_series,
)
from labctl.campaign.series_result import Outcome, SeriesResult, look_at, outcome_of
from labctl.campaign.settings import Sections, build_settings, moved_instruments
from labctl.campaign.steps import has_own_steps, steps_of
from labctl.campaign.wavelengths import PORT, WAVELENGTH
from labctl.disk import MovedError, StrPath, using_folder
from labctl.errors import DetectorError, InputError, LabctlError, SafetyError
from labctl.results import Notice
from labctl.runs.advice import resume_command
from labctl.runs.lock import writing
from labctl.session import stored
from labctl.session.progress import Listener, Progress
from labctl_drivers.roles import Operator

_CALIBRATED = (WAVELENGTH, PORT)
# The order of resuming, by status. Members that have not begun or were interrupted have rank 1.
_RANKS = {"died": 0, "failed": 2, "complete": 2}
_LASER_ON = unsafe_text(["switch the laser off (it is worked by hand)"])


def new_folder(out: StrPath | None, series: Series) -> Path:
    if out is None:
        simulated = build_settings(series.members[0].settings).simulated
        return new_name("simulated-series" if simulated else "series", "")
    check_unused(Path(out))
    return Path(out)


def run_planned(
    series: Series,
    folder: Path,
    reports: Reports | None = None,
    progress: Listener | None = None,
    operator: Operator | None = None,
) -> SeriesResult:
    night = _Night(series, folder, None, reports, progress, operator)
    with catching_signals():
        night.check(series.members)
        with using_folder(folder), writing(folder / FILE):
            check_unused(folder)
            save_series(series, folder)
            return night.measure(series.members)


def resume_series(
    folder: Path,
    bench: StrPath | None,
    reports: Reports | None,
    progress: Listener | None,
    operator: Operator | None,
) -> SeriesResult:
    series = load_series(folder)
    with catching_signals(), using_folder(folder), writing(folder / FILE):
        night = _Night(series, folder, bench, reports, progress, operator)
        lacking, died, untidy = night.lacking()
        try:
            night.check(lacking)
        except BaseException as error:
            if died:
                error.add_note(
                    f"THE BENCH MAY NOT BE SAFE: member {lacking[0].name} was killed, and its bias "
                    "may still be on. Run `labctl safe --bench FILE`, with that member's channel."
                )
            raise
        night.tidy(untidy)
        return night.measure(lacking)


def _unsafe(error: BaseException) -> bool:
    """Whether the clean-up left more undone than a laser that a series leaves on anyway."""
    return any(not (each.instrument == "laser" and each.by_hand) for each in left_undone(error))


def _check_calibrations(bench: Bench, member: Member) -> None:
    try:
        stored.choose(bench)
    except InputError as error:
        flags = [f"--set {key}={member.values[key]}" for key in _CALIBRATED if key in member.values]
        if flags:
            error.add_note(f"Calibrate with {' '.join(flags)}")
        raise


class _Night:
    """One sitting of a series."""

    def __init__(
        self,
        series: Series,
        folder: Path,
        bench: StrPath | None,
        reports: Reports | None,
        progress: Listener | None,
        operator: Operator | None,
    ) -> None:
        self._series, self._folder, self._bench, self._reports = series, folder, bench, reports
        self._listener = progress or (lambda progress: None)
        self._relay = Relay(operator or TerminalOperator())
        self._attendant = Attendant(self._relay)
        self._outcomes: dict[str, Outcome] = {}
        self._took_s: list[float] = []

    def lacking(self) -> tuple[list[Member], bool, list[Member]]:
        """The members to measure, whether the first of them was killed, and those to tidy.

        That one comes first because its bias may be on, and those that failed earlier come last.
        """
        ranked: list[list[Member]] = [[], [], []]
        untidy = []
        for member in self._series.members:
            try:
                run = self._series.run_of(member, self._folder)
            except InputError:
                continue  # the result tells of it
            if not run or run.status != "complete" or run.damaged:
                ranked[_RANKS.get(run.status, 1) if run else 1].append(member)
            elif run.in_journal is not None or (self._reports and not run.report_path.exists()):
                untidy.append(member)
        return [member for rank in ranked for member in rank], bool(ranked[0]), untidy

    def tidy(self, members: Sequence[Member]) -> None:
        """Join the journals of complete members, and write their reports. No bench is needed."""
        for member in members:
            path = self._folder / member.file
            try:
                result = resume_run(path, lambda _: {}, self._reports, None, None, alone=False)
                outcome = outcome_of(member, result)
            except (LabctlError, OSError) as error:  # it must not cost the others their night
                outcome = look_at(self._series, member, self._folder)
                warnings = (*outcome.warnings, Notice("not_joined", str(error)))
                outcome = replace(outcome, warnings=warnings)
            self._outcomes[member.file] = outcome

    def check(self, members: Sequence[Member]) -> None:
        """Take every member's bias to zero, and refuse now what would stop one in the night."""
        seen = set()
        for member in members:
            try:
                settings = self._settings(member)
                steps_of(settings)
                begun = (self._folder / member.file).exists()  # so it has its own calibrations
                bearing = (settings.instruments, settings.optics, settings.corrections, begun)
                if (case := repr((bearing, settings.calibration.mode))) in seen:
                    continue
                seen.add(case)
                with connect(settings, self._attendant) as opened:
                    if failures := opened.guard.make_safe():
                        raise SafetyError(unsafe_text(failures))
                    # A laser that is still to be changed may know that it has another wavelength.
                    there = all(request.action != "wavelength" for request in member.requests)
                    opened.prepare(laser=there)
                    opened.guard.try_out(laser=there)
                    if not begun:
                        _check_calibrations(opened, member)
            except Exception as error:
                error.add_note(f"That is for member {member.name}. Nothing has been measured.")
                raise

    def measure(self, members: Sequence[Member]) -> SeriesResult:
        for index, member in enumerate(members):
            with self._resumable(member), self._going_on_after_a_detector(member):
                self._measure(member, later=len(members) - index - 1)
        with self._resumable(None):
            result = self._result()
        try:  # after the report, since nobody may come until morning
            self._ask(self._attendant.finish)
        except BaseException as error:
            error.add_note(f"The series is stored in {self._folder}. {_LASER_ON}")
            raise
        return result

    def _measure(self, member: Member, later: int) -> None:
        path, settings = self._folder / member.file, self._settings(member)
        began_s = time.monotonic()

        def tell(progress: Progress) -> None:
            this_s = time.monotonic() - began_s + progress.left_s
            left_s = progress.left_s + later * fmean(self._took_s or [this_s])
            text = progress.text
            if progress.kind == "measuring":
                text = f"{text} in member {member.name}"
            elif progress.kind not in ("step", "question", "answered"):
                text = f"Member {member.name}: {text}"
            self._listener(Progress(progress.kind, text, left_s))

        self._attendant.begin(settings)
        # Before the laser is opened, and with the bench safe. Twins have an operator of their own.
        for request in () if settings.simulation else member.requests:
            self._ask(partial(self._attendant.ask, request))
        self._check_folder()
        how = (self._reports, tell, self._attendant)
        if path.exists():
            result = resume_run(path, lambda _: self._moved(member), *how, alone=False)
        else:
            requests = series_attendant.dumps(member.requests)
            result = run_settings(
                settings,
                path,
                *how,
                alone=False,
                series=self._series.mark(member),
                requests=requests,
            )
            self._took_s.append(time.monotonic() - began_s)
        self._outcomes[member.file] = outcome_of(member, result)

    def _ask(self, asking: Callable[[], None]) -> None:
        """Between members no run is open to note a question, so the live page gets a file."""
        note = self._folder / QUESTION

        def tell(kind: str, text: str) -> None:
            self._listener(Progress(kind, text, 0.0))
            with suppress(OSError):
                note.write_text(text * (kind == "question"), encoding="utf-8")

        self._relay.listener = tell
        try:
            asking()
        finally:
            self._relay.listener = None
            with suppress(OSError):
                note.unlink()

    @contextmanager
    def _going_on_after_a_detector(self, member: Member) -> Iterator[None]:
        with catching_signals():  # whose end lets through the signals that a clean-up has held
            try:
                yield
            except LabctlError as error:
                own = any(isinstance(each, DetectorError) for each in (error, error.__cause__))
                if not own or _unsafe(error) or self._attendant.bench_changed:
                    raise
                self._attendant.cut_short()
                text = f"Member {member.name} failed, and the series goes on. {error}"
                self._listener(Progress("warning", text, 0.0))

    @contextmanager
    def _resumable(self, member: Member | None) -> Iterator[None]:
        """Say how to go on after an error in a member or, with None, in the series' report."""
        try:
            yield
        except BaseException as error:
            if self._attendant.laser_on and not left_undone(error):  # or the clean-up has said so
                error.add_note(_LASER_ON)
            if not self._series.is_in(self._folder):
                error.add_note(
                    f"The series is no longer in {self._folder}. {KEPT} To go on, give "
                    "`labctl resume` the folder's new name."
                )
                raise
            place = f"member {member.name}" if member else "its report"
            steps = [each.by_key.get("campaign.steps", ()) for each in self._series.members]
            command = resume_command(self._folder, own_steps=any(map(has_own_steps, steps)))
            error.add_note(f"The series stopped in {place}. {KEPT} To go on:\n  {command}")
            if member and isinstance(error, Exception) and self._reports and not _unsafe(error):
                self._result()
            raise

    def _check_folder(self) -> None:
        if not self._series.is_in(self._folder):
            raise MovedError(self._folder)

    def _result(self) -> SeriesResult:
        self._check_folder()
        series, folder = self._series, self._folder
        runs = [self._outcomes.get(m.file) or look_at(series, m, folder) for m in series.members]
        result = SeriesResult(folder, series.varied, tuple(runs))
        try:
            return self._reports.of_series(result) if self._reports else result
        except (LabctlError, OSError) as error:
            self._check_folder()
            text = f"The series is stored, but its report is not written: {error}"
            return replace(result, own_warnings=(Notice("no_report", text),))

    def _settings(self, member: Member) -> Settings:
        return build_settings(member.settings | self._moved(member))

    def _moved(self, member: Member) -> Sections:
        """New addresses, with the member's own channels."""
        entries = moved_instruments(self._bench, member.wavelength_nm)
        for dotted, value in member.values.items():
            section, _, key = dotted.partition(".")
            if section in entries:
                entries[section][key] = value
        return entries
