"""The classes of the pulses in files: by cuts that are found, or by saved ones."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.analysis.classes.result import Classes
from labctl.analysis.classes.sorting import apply_cuts, find_classes
from labctl.analysis.classes.traces import FEATURES
from labctl.errors import InputError
from labctl.files.pulses.contents import Choice
from labctl.files.pulses.cuts_file import SavedCuts
from labctl.files.pulses.lights import Lights, describe
from labctl.files.screen import may_have_wrapped
from labctl.results import Notice


def read_lights(
    paths: list[Path], choice: Choice, mu: list[float] | None, saved: SavedCuts | None
) -> tuple[Lights, Choice, str | None]:
    """`height` names a column if there is one, and else a feature of traces.

    A file of bare numbers, with nothing to name, needs none of the names that cuts have saved.
    """
    if len(choice.value) > 2:
        raise InputError(f"--value takes one or two names, not {len(choice.value)}.")
    if saved:
        samples = len(saved.filters.weights) if saved.filters else None
        choice = replace(choice, unit=saved.unit, samples=samples)
    feature = next((name for name in choice.value if name in FEATURES), None)
    bare = replace(choice, value=[name for name in choice.value if name != feature])
    choice = replace(choice, value=choice.value or (saved.names if saved else []))
    try:
        return Lights(paths, choice, mu), choice, None
    except InputError:
        if bare != choice:
            with suppress(InputError):
                lights = Lights(paths, bare, mu)
                if lights.kind == "traces" or (not feature and lights.names == ["value"]):
                    return lights, bare, feature
        raise


@contextmanager
def _saying_how_read(lights: Lights) -> Iterator[None]:
    """A refusal often comes of a file that was read as something else."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} The data were read as {lights.text()}.") from None


def find_cuts(
    lights: Lights, feature: str | None, first: int | None, descending: bool | None, pixels: bool
) -> tuple[Classes, SavedCuts]:
    with _saying_how_read(lights):
        return _find_cuts(lights, feature, first, descending, pixels)


def _find_cuts(
    lights: Lights, feature: str | None, first: int | None, descending: bool | None, pixels: bool
) -> tuple[Classes, SavedCuts]:
    if lights.kind != "traces":
        line, name = lights.line(), lights.names[0]
        if line is not None:
            name = f"{line[0]:.3g} × {name} {'+−'[int(line[1] < 0)]} {abs(line[1]):.3g} × "
            name += lights.names[1]
        [histograms], _ = lights.histograms(line, None)
        result = find_classes(histograms, first=first, descending=descending, has_pixels=pixels)
        if lights.kind == "histogram" and result.tally.goodness.rejected:
            for counts, label in zip(histograms.counts, lights.labels, strict=True):
                result = noting(result, *may_have_wrapped(counts, label))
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
        result = noting(result, Notice("no_baseline", message))
    if filters.grid_step:
        message = (
            "The noise of these traces is about half a step of the digitiser or less. So that its "
            "levels make no peaks, noise of half a step was added, which widens the peaks. More "
            "gain avoids that."
        )
        result = noting(result, Notice("quiet_traces", message))
    filters = replace(filters, weights=filters.weights[:, [FEATURES.index(best)]])
    return result, SavedCuts(result.rule, best, [], None, filters)


def apply_saved(lights: Lights, saved: SavedCuts, feature: str | None) -> Classes:
    width = len(saved.filters.weights) if saved.filters else 1 + (saved.line is not None)
    if width != lights.width or feature not in (None, saved.value):
        made_for = describe("traces" if saved.filters else "values", width)
        raise InputError(
            f"The cuts are for the {saved.value} of {made_for}, and these files hold "
            f"{describe(lights.kind, lights.width)}. Record and choose them as before."
        )
    with _saying_how_read(lights):
        [histograms], clipped = lights.histograms(saved.line, saved.filters, saved.cuts.edges)
        return replace(apply_cuts(histograms, saved.cuts), clipped=clipped)


def noting(result: Classes, *notices: Notice) -> Classes:
    return replace(result, warnings=(*result.warnings, *notices))


def clipping(result: Classes) -> list[Notice]:
    count = sum(result.clipped)
    message = (
        f"{count:,} clipped {'trace was' if count == 1 else 'traces were'} set aside. A counts "
        "table and a fit have them in their top class."
    )
    return [Notice("clipped", message)] if any(result.clipped) else []


def beyond_pixels(result: Classes, pixels: int | None) -> list[Notice]:
    message = (
        f"There are classes up to {result.rule.levels[-1]}, and all above {pixels} were counted as "
        f"{pixels}. Check --pixels and --first."
    )
    too_many = pixels is not None and result.rule.levels[-1] > pixels
    return [Notice("more_classes_than_pixels", message)] if too_many else []
