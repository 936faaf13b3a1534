"""From other programs' files to the records of a run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from labctl.analysis.budget import Budget, Term
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.formats import is_run
from labctl.files.imports import id900, import_list
from labctl.files.imports.import_options import Conditions
from labctl.files.imports.import_points import make_points, with_conditions
from labctl.files.imports.ptu import read_ptu
from labctl.files.imports.tags import Listener, Reading
from labctl.files.tables.table_options import TableOptions
from labctl.files.tables.time_axes import NoTimesError
from labctl.inference.data import PAPER_MU_SCATTER, PAPER_MU_UNCERTAINTY
from labctl.results import Notice
from labctl.runs.journal import journal_path
from labctl.runs.point import POINT_AXES
from labctl.runs.record import Record
from labctl.runs.writer import create_run

_NO_LEVELS = (
    "Nothing says what the channels count, so they are kept as they are and not fitted. If each "
    "is a threshold of one detector, give its number of clicks, as in --levels 1,2,3,4; if each is "
    "a pixel or a detector of its own, --levels pixels. A fit also needs --mu."
)
_NO_SYNC = "There is no sync, so the photons belong to no pulse: there is nothing to fit."
_NO_MU = "No μ was given, so there is no fit. `labctl reconstruct` reads the run as unknown light."


def read_acquisition(
    paths: list[Path],
    *,
    layout: str | None,
    bin_ps: float | None,
    sync_channel: int | None,
    options: TableOptions,
    listener: Listener,
) -> Reading:
    kind = import_list.kind_of(paths[0], layout)
    if kind == "ptu":
        return read_ptu(paths[0], listener, bin_ps=bin_ps, sync_channel=sync_channel)
    if kind == "timestamps":
        return id900.read_timestamps(paths, listener, layout=layout, bin_ps=bin_ps)
    if is_run(paths[0]):
        raise InputError(f"{paths[0]} is a run already. Open it with `labctl show`.")
    try:
        return id900.read_histogram_file(paths[0], options, bin_ps)
    except NoTimesError as error:
        error.add_note("A table of click counts needs no import: give it to `labctl fit`.")
        raise


def make_records(
    listed: list[import_list.Listed],
    read: Callable[[list[Path]], Reading],
    window_ns: float,
    window_centres_ns: Sequence[float] | None,
    mu_uncertainty: float | None,
    pixels: int | None,
) -> tuple[list[Record], list[Notice], int | None]:
    """The run's records and warnings, and its number of pixels if that is known."""
    entries, warnings = [], []
    sweep: list[dict[str, Any]] = []
    for paths, given in listed:
        reading = read(paths)
        known, doubts = with_conditions(reading, given)
        entries.append((reading, known, given))
        settled = given.pulses or given.duration_s
        warnings += [w for w in reading.warnings if not (settled and w.code == "assumed_pulses")]
        warnings += doubts
    if any(given.levels for _, given in listed):
        sweep, doubts = make_points(entries, window_ns, window_centres_ns)
        warnings += doubts + _add_budgets(sweep, [given for _, given in listed], mu_uncertainty)
        pixels = _pixels(sweep, pixels, counted=listed[0][1].levels == "pixels")
    if not any("mu" in point for point in sweep):
        timed = any(known.histograms is not None for _, known, _ in entries)
        warnings.append(
            Notice("not_fitted", _NO_MU if sweep else _NO_LEVELS if timed else _NO_SYNC)
        )

    records = [
        replace(known, point=number if sweep else None).record(number)
        for number, (_, known, _) in enumerate(entries, 1)
    ] + [Record(f"sweep/{n:04d}", point, POINT_AXES) for n, point in enumerate(sweep, 1)]
    return records, warnings, pixels


def list_acquisitions(
    files: Sequence[StrPath],
    points: StrPath | None,
    flags: dict[str, Any],
    layout: str | None,
    options: TableOptions,
) -> list[import_list.Listed]:
    given = {name: value for name, value in flags.items() if value is not None}
    if bool(files) == (points is not None):
        raise InputError("Name the files to import, or a table of them with --points; not both.")
    if points is None:
        return import_list.from_flags([Path(file) for file in files], given, layout)
    return import_list.from_table(Path(points), given, layout, options)


def _add_budgets(
    sweep: list[dict[str, Any]], conditions: list[Conditions], common: float | None
) -> list[Notice]:
    """With no error given there is no budget, and the fit says what it assumes."""
    if common is None and all(given.mu_scatter is None for given in conditions):
        return []

    def term(name: str, scope: Any, value: float | None, usual: float) -> Term:
        if value is None:
            return Term(name, usual, scope, "not given: the value of Stasi et al.")
        return Term(name, value, scope, "given on import")

    for point, given in zip(sweep, conditions, strict=True):
        terms = (
            term("error that every μ shares", "common", common, PAPER_MU_UNCERTAINTY),
            term("error of each μ", "point", given.mu_scatter, PAPER_MU_SCATTER),
        )
        point["budget"] = Budget(terms).dumps()
    if common is not None and all(given.mu_scatter is not None for given in conditions):
        return []
    flag = "--mu-uncertainty" if common is None else "--mu-scatter"
    return [Notice("assumed_budget", f"Without {flag}, that error is the one of Stasi et al.")]


def _pixels(sweep: list[dict[str, Any]], given: int | None, *, counted: bool) -> int | None:
    most = max(int(point["levels"].max()) for point in sweep)
    if given is not None and given < most:
        raise InputError(f"--pixels is {given}, but the channels count up to {most} clicks.")
    return given or (most if counted else None)


def store_run(
    path: Path, settings: dict[str, Any], records: list[Record], warnings: list[Notice]
) -> None:
    made = False
    try:
        with create_run(path, settings, simulated=False, origin="import") as writer:
            made = True
            for record in records:
                writer.store(record, sync=False)
            for warning in dict.fromkeys(warnings):
                writer.note("warning", warning.message, code=warning.code)
            writer.end("complete")
    except BaseException:
        # Half an import cannot be resumed, and the files are still there.
        for leftover in (path, journal_path(path)) * made:
            leftover.unlink(missing_ok=True)
        raise
