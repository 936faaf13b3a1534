"""Sort pulses by photon number."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.analysis.classes.counting import class_counts, with_fit
from labctl.analysis.classes.result import Classes
from labctl.analysis.classes.sorting import apply_cuts, find_classes
from labctl.analysis.classes.traces import FEATURES
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.pulses.contents import HOLDS, Choice
from labctl.files.pulses.cuts_file import SavedCuts, is_cuts_file, read_cuts, write_cuts
from labctl.files.pulses.lights import Lights, describe
from labctl.files.tables.counts_table import write_counts
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import check_model
from labctl.limits import check_limit
from labctl.results import Notice

_CORRECTED = Notice(
    "corrected_counts",
    "These counts were corrected for the overlap of their classes. Errors that are taken from "
    "them leave that correction's out; `labctl classify --mu` includes it.",
)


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
        files: Tables, .npy, .npz, HDF5 or LeCroy .trc files. They are never changed.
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
    _check_outputs([*paths, *([Path(cuts)] if cuts else [])], save_cuts, out, figure)
    if saved and (first is not None or descending is not None or save_cuts):
        raise InputError("Saved cuts settle --first and --descending. Drop those and --save-cuts.")

    choice = Choice(names, counts, mu_column, holds, table)
    lights, choice, feature = _read(paths, choice, levels, saved.names if saved else [])
    if saved:
        result = _applied(lights, saved, feature)
    else:
        result, saved = _found(lights, feature, first, descending, model == "pixels")
        saved = replace(saved, names=list(choice.value))
    result = replace(result, labels=lights.labels, value=saved.value)
    result = _noting(result, *lights.warnings, *_clipping(result))

    sent = None if table.pulses is None else [table.pulses] * len(lights.labels)
    if lights.mu and result.rule.levels[0] and sent is None and out is None:
        message = "No detector was fitted: give the laser pulses of each light with --pulses."
        result = _noting(result, Notice("no_fit", message))
    elif lights.mu or out is not None:
        found = class_counts(result, sent, model=model, pixels=pixels)
        samples = tuple(replace(sample, mu_scatter=mu_scatter) for sample in found.samples)
        found = replace(found, samples=samples, mu_uncertainty=mu_uncertainty, name=paths[0].name)
        result = _noting(result, *_beyond(result, pixels))
        doubts = (_CORRECTED, *result.warnings)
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


def _read(
    paths: list[Path], choice: Choice, mu: list[float] | None, saved: list[str]
) -> tuple[Lights, Choice, str | None]:
    """`height` names a column if there is one, and else a feature of traces.

    A file of bare numbers, with nothing to name, needs none of the names that cuts have `saved`.
    """
    if len(choice.value) > 2:
        raise InputError(f"--value takes one or two names, not {len(choice.value)}.")
    feature = next((name for name in choice.value if name in FEATURES), None)
    bare = replace(choice, value=[name for name in choice.value if name != feature])
    choice = replace(choice, value=choice.value or saved)
    try:
        return Lights(paths, choice, mu), choice, None
    except InputError:
        if bare != choice:
            with suppress(InputError):
                lights = Lights(paths, bare, mu)
                if lights.kind == "traces" or (not feature and lights.names == ["value"]):
                    return lights, bare, feature
        raise


def _found(
    lights: Lights, feature: str | None, first: int | None, descending: bool | None, pixels: bool
) -> tuple[Classes, SavedCuts]:
    if lights.kind != "traces":
        line, name = lights.line(), lights.names[0]
        if line is not None:
            name = f"{line[0]:.3g} × {name} {'+−'[int(line[1] < 0)]} {abs(line[1]):.3g} × "
            name += lights.names[1]
        [histograms], _ = lights.histograms(line, None)
        result = find_classes(histograms, first=first, descending=descending, has_pixels=pixels)
        return result, SavedCuts(result.rule, name, [], line, None)

    filters = lights.filters()
    if descending and not filters.negative:
        raise InputError("The pulses of these traces go up. Leave out --descending.")
    candidates, clipped = lights.histograms(None, filters)
    results, failures = {}, []
    for name, histograms in zip(FEATURES, candidates, strict=True):
        try:
            if feature in (None, name):
                results[name] = find_classes(
                    histograms,
                    first=first,
                    descending=False,
                    has_pixels=pixels,
                    zero_is_dark=filters.takes_baseline,
                )
        except InputError as error:
            failures.append(error)
    if not results:
        raise failures[0]
    # The most classes that can be told apart; a peak that was missed counts for nothing.
    best = max(results, key=lambda name: np.maximum(results[name].tally.confidence - 0.5, 0).sum())
    compared = {name: list[float]() for name in FEATURES if feature in (None, name)}
    compared |= {name: result.tally.confidence.tolist() for name, result in results.items()}
    result = replace(results[best], clipped=clipped, compared=compared)
    if not filters.takes_baseline:
        message = "The traces start inside the pulse, so no baseline was taken off."
        result = _noting(result, Notice("no_baseline", message))
    filters = replace(filters, weights=filters.weights[:, [FEATURES.index(best)]])
    return result, SavedCuts(result.rule, best, [], None, filters)


def _applied(lights: Lights, saved: SavedCuts, feature: str | None) -> Classes:
    width = len(saved.filters.weights) if saved.filters else 1 + (saved.line is not None)
    if width != lights.width or feature not in (None, saved.value):
        made_for = describe("traces" if saved.filters else "values", width)
        raise InputError(
            f"The cuts are for the {saved.value} of {made_for}, and these files hold "
            f"{describe(lights.kind, lights.width)}. Record and choose them as before."
        )
    [histograms], clipped = lights.histograms(saved.line, saved.filters, saved.cuts.edges)
    return replace(apply_cuts(histograms, saved.cuts), clipped=clipped)


def _noting(result: Classes, *notices: Notice) -> Classes:
    return replace(result, warnings=(*result.warnings, *notices))


def _clipping(result: Classes) -> list[Notice]:
    message = (
        f"{sum(result.clipped):,} clipped traces were set aside. A counts table and a fit have "
        "them in their top class."
    )
    return [Notice("clipped", message)] * any(result.clipped)


def _beyond(result: Classes, pixels: int | None) -> list[Notice]:
    message = (
        f"There are classes up to {result.rule.levels[-1]}, and all above {pixels} were counted as "
        f"{pixels}. Check --pixels and --first."
    )
    return [Notice("more_classes_than_pixels", message)] * (
        result.rule.levels[-1] > (pixels or 1e9)
    )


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


def _check_outputs(
    inputs: list[Path], save_cuts: StrPath | None, out: StrPath | None, figure: StrPath | None
) -> None:
    def is_our_table(path: Path) -> bool:
        with path.open("rb") as file:
            return _CORRECTED.code.encode() in file.readline(10_000)

    if figure is not None and Path(figure).suffix.lower() not in (".pdf", ".svg", ".png"):
        raise InputError(f"{figure} cannot hold a figure. End its name in .pdf, .svg or .png.")
    taken = {path.resolve() for path in inputs}
    outputs = (save_cuts, is_cuts_file), (out, is_our_table), (figure, Path.is_file)
    for path, is_ours in [(Path(name), test) for name, test in outputs if name is not None]:
        free = not path.exists() or (path.is_file() and (not path.stat().st_size or is_ours(path)))
        if path.resolve() in taken or not free:
            raise InputError(f"{path} holds something else, and stays. Choose another name.")
        taken.add(path.resolve())
