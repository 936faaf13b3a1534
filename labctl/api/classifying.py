"""Sort pulses by photon number."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.analysis.classes.counting import class_counts, with_fit
from labctl.analysis.classes.result import Classes
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.pulses.classing import (
    apply_saved,
    beyond_pixels,
    clipping,
    find_cuts,
    noting,
    read_lights,
)
from labctl.files.pulses.contents import HOLDS, Choice
from labctl.files.pulses.cuts_file import read_cuts, write_cuts
from labctl.files.pulses.outputs import CORRECTED, check_outputs
from labctl.files.tables.counts_table import write_counts
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import check_model
from labctl.limits import check_limit
from labctl.results import Notice


def classify(
    files: StrPath | Sequence[StrPath],
    *,
    value: str | Sequence[str] | None = None,
    counts: str | None = None,
    holds: str | None = None,
    first: int | None = None,
    descending: bool | None = None,
    mu: float | Sequence[float] | None = None,
    mu_column: str | None = None,
    model: str = "pixels",
    pixels: int | None = None,
    mu_uncertainty: float | None = None,
    mu_scatter: float | None = None,
    cuts: StrPath | None = None,
    save_cuts: StrPath | None = None,
    out: StrPath | None = None,
    figure: StrPath | None = None,
    table: TableOptions | None = None,
) -> Classes:
    """Find the classes of photon number in values, histograms or traces.

    Args:
        files: Tables, .npy, .npz, HDF5, .trc, .wfm or .isf files. They are never changed.
        value: One or two columns or arrays. For traces also `height`, `area` or `pc1`.
        counts: The columns or the array of a histogram's counts.
        holds: `values`, `histogram`, `histogram2d` or `traces`, where the file leaves it open.
        first: The photon number of the first peak.
        descending: Whether more photons give smaller values.
        mu: The mean photon number of each file or column of counts. It brings a fit.
        mu_column: The column or array that holds it instead.
        model: `pixels` or `loss`, as for `fit`.
        pixels: As for `fit`.
        mu_uncertainty: As for `fit`.
        mu_scatter: As for `fit`.
        cuts: Saved cuts, to apply in place of finding new ones.
        save_cuts: Where to save the cuts. It replaces only earlier cuts.
        out: Where to write the counts table. It replaces only an earlier one from `classify`.
        figure: Where to draw the spectrum: a .png, .pdf or .svg file.
        table: How to read a table; its `pulses` are those sent in each light.
    """
    paths = [Path(f) for f in ([files] if isinstance(files, str | os.PathLike) else files)]
    table, saved = table or TableOptions(), None if cuts is None else read_cuts(Path(cuts))
    levels = None if mu is None else np.ravel(mu).astype(float).tolist()
    given = [value] if isinstance(value, str) else list(value or ())
    names = [name.strip() for text in given for name in text.split(",")]
    _check_options(paths, holds, first, levels, mu_column, check_model(model), pixels)
    check_outputs([*paths, *([Path(cuts)] if cuts else [])], save_cuts, out, figure)
    if saved and (first is not None or descending is not None or save_cuts):
        raise InputError("Saved cuts settle --first and --descending. Drop those and --save-cuts.")

    choice = Choice(names, counts, mu_column, holds, table)
    lights, choice, feature = read_lights(paths, choice, levels, saved)
    if saved:
        result = apply_saved(lights, saved, feature)
    else:
        result, saved = find_cuts(lights, feature, first, descending, model == "pixels")
        saved = replace(saved, names=list(choice.value), unit=lights.unit)
    result = replace(result, labels=lights.labels, value=saved.value, read_as=lights.text())
    result = noting(result, *lights.warnings, *clipping(result))

    sent = None if table.pulses is None else [table.pulses] * len(lights.labels)
    if lights.mu and result.rule.levels[0] and sent is None and out is None:
        message = "No detector was fitted: give the laser pulses of each light with --pulses."
        result = noting(result, Notice("no_fit", message))
    elif lights.mu or out is not None:
        found = class_counts(result, sent, model=model, pixels=pixels)
        samples = tuple(replace(sample, mu_scatter=mu_scatter) for sample in found.samples)
        found = replace(found, samples=samples, mu_uncertainty=mu_uncertainty, name=paths[0].name)
        result = noting(result, *beyond_pixels(result, pixels))
        doubts = (CORRECTED, *result.warnings)
        if lights.mu:
            result = with_fit(result, found)
        if out is not None:
            write_counts(replace(found, warnings=doubts), out)
    if save_cuts is not None:
        write_cuts(Path(save_cuts), saved)
    if figure is not None:
        from labctl.figures import classes, drawing  # matplotlib is slow to import

        drawing.save(classes.spectrum_plot(result), figure, simulated=False, width_in=7.5)
        result = replace(result, figure=Path(figure))
    return result


def _check_options(
    paths: list[Path],
    holds: str | None,
    first: int | None,
    mu: list[float] | None,
    mu_column: str | None,
    model: str,
    pixels: int | None,
) -> None:
    check_limit("imported files", len(paths))
    check_limit("pixels", pixels or 0)
    faults = {
        "Name at least one file.": not paths,
        f"--holds is one of {', '.join(HOLDS)}, not {holds!r}.": holds not in (None, *HOLDS),
        f"--first is a photon number, mostly 0 or 1, not {first}.": first
        not in (None, *range(100)),
        "Give --mu or --mu-column, not both.": mu is not None and mu_column is not None,
        "--mu takes mean photon numbers, from 0.": not all(0 <= v < math.inf for v in mu or ()),
        "The loss model has no pixels. Leave --pixels out.": model == "loss" and pixels is not None,
        f"A detector has at least 1 pixel, not {pixels}.": pixels is not None and pixels < 1,
    }
    for message, is_wrong in faults.items():
        if is_wrong:
            raise InputError(message)
