"""Make a run from the files of other programs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from labctl.analysis.budget import Budget, Term
from labctl.api.sources import is_run
from labctl.campaign.summary import RunResult, summarise
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.imports import id900, import_list
from labctl.files.imports.import_options import LAYOUTS, Conditions, Levels, check_range
from labctl.files.imports.import_points import make_points, with_conditions
from labctl.files.imports.ptu import read_ptu
from labctl.files.imports.tags import Listener, Reading
from labctl.files.tables.table_options import TableOptions
from labctl.inference.data import PAPER_MU_SCATTER, PAPER_MU_UNCERTAINTY
from labctl.limits import LIMITS
from labctl.results import Notice
from labctl.runs.journal import journal_path
from labctl.runs.point import POINT_AXES
from labctl.runs.record import Record
from labctl.runs.run import load_run
from labctl.runs.writer import check_unused, create_run

Each = float | Sequence[float] | None

_NO_LEVELS = (
    "Nothing says what the channels count, so they are kept as they are and not fitted. If each "
    "is a threshold of one detector, give its number of clicks, as in --levels 1,2,3,4; if each is "
    "a pixel or a detector of its own, --levels pixels. A fit also needs --mu."
)
_NO_SYNC = "There is no sync, so the photons belong to no pulse: there is nothing to fit."
_NO_MU = "No μ was given, so there is no fit. `labctl reconstruct` reads the run as unknown light."


def import_files(
    *files: StrPath,
    out: StrPath,
    points: StrPath | None = None,
    levels: Levels | None = None,
    mu: Each = None,
    duration_s: Each = None,
    rate_hz: Each = None,
    pulses: Each = None,
    mu_uncertainty: float | None = None,
    mu_scatter: float | None = None,
    window_ns: float = 2.0,
    window_centres_ns: Sequence[float] | None = None,
    layout: str | None = None,
    bin_ps: float | None = None,
    sync_channel: int | None = None,
    name: str | None = None,
    pixels: int | None = None,
    table: TableOptions | None = None,
    progress: Listener | None = None,
) -> RunResult:
    """Make a run from ID900 histograms, ID900 timestamps or PicoQuant PTU files.

    The files are only read. Without `levels` they are kept and shown, but are not points of a
    sweep. `duration_s`, `rate_hz` and `pulses` take one value for all, or one for each.

    Args:
        files: An acquisition each; timestamp files that differ only in `C<n>` are one.
        out: The run file, which must not exist.
        points: In place of `files`, a table with a row for each acquisition.
        levels: The least number of clicks that each channel counts, with 0 for a channel to leave
            out; or "pixels" if each channel is a pixel or a detector of its own.
        mu: The mean photon number of each acquisition.
        duration_s: How long it took.
        rate_hz: The laser's repetition rate.
        pulses: The number of pulses, in place of the duration and the rate.
        mu_uncertainty: The relative error that every μ shares.
        mu_scatter: The relative error that is new at each μ.
        window_ns: The width of the counting window.
        window_centres_ns: One for all channels, or one each. Without them: on each peak.
        layout: What ID900 timestamps are: delays, indexed, absolute or absolute-indexed.
        bin_ps: The bin width for timestamps and T2 files (100), or of counts with no times.
        sync_channel: The input of a T2 file that had the sync, counted from 0.
        name: The detector's name. Without one: that of `out`.
        pixels: The number of pixels, if there are more than thresholds.
        table: How to read a histogram file that leaves something open.
        progress: Called with a file of time tags, the bytes read and their total.
    """
    path, options = Path(out), table or TableOptions()
    check_unused(path)
    check_range("mu_uncertainty", mu_uncertainty, 0, 0.5)
    check_range("window_ns", window_ns, 1e-3, 1e6)
    check_range("bin_ps", bin_ps, 1, 1e12)
    check_range("pixels", pixels, 1, LIMITS["pixels"])
    if layout not in (None, *LAYOUTS):
        raise InputError(f"--layout is one of {', '.join(LAYOUTS)}, not {layout!r}.")
    flags = {"levels": levels, "mu": mu, "mu_scatter": mu_scatter, "pulses": pulses}
    flags |= {"duration_s": duration_s, "rate_hz": rate_hz}
    listed = _listed(files, points, flags, layout, options)

    def read(paths: list[Path]) -> Reading:
        kind, listener = import_list.kind_of(paths[0], layout), progress or (lambda *_: None)
        if kind == "ptu":
            return read_ptu(paths[0], listener, bin_ps=bin_ps, sync_channel=sync_channel)
        if kind == "timestamps":
            return id900.read_timestamps(paths, listener, layout=layout, bin_ps=bin_ps)
        if is_run(paths[0]):
            raise InputError(f"{paths[0]} is a run already. Open it with `labctl show`.")
        try:
            return id900.read_histogram_file(paths[0], options, bin_ps)
        except InputError as error:
            if "no column of times" in str(error):
                error.add_note("A table of click counts needs no import: give it to `labctl fit`.")
            raise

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
    _store(path, {"detector": {"name": name or path.stem, "pixels": pixels}}, records, warnings)
    return summarise(load_run(path))


def _listed(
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


def _store(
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
