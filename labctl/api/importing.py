"""Make a run from the files of other programs."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from labctl.campaign.summary import RunResult, summarise
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.imports.import_options import LAYOUTS, Levels, check_range
from labctl.files.imports.import_run import (
    list_acquisitions,
    make_records,
    read_acquisition,
    store_run,
)
from labctl.files.imports.tags import Listener
from labctl.files.tables.table_options import TableOptions
from labctl.limits import LIMITS
from labctl.runs.run import load_run
from labctl.runs.writer import check_unused

Each = float | Sequence[float] | None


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
    listed = list_acquisitions(files, points, flags, layout, options)
    read = partial(
        read_acquisition,
        layout=layout,
        bin_ps=bin_ps,
        sync_channel=sync_channel,
        options=options,
        listener=progress or (lambda *_: None),
    )
    records, warnings, pixels = make_records(
        listed, read, window_ns, window_centres_ns, mu_uncertainty, pixels
    )

    store_run(path, {"detector": {"name": name or path.stem, "pixels": pixels}}, records, warnings)
    return summarise(load_run(path))
