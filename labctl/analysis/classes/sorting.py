"""From histograms to classes, with cuts that are found or that were saved."""

from dataclasses import replace

import numpy as np

from labctl.analysis.classes.cuts import Cuts, place_cuts
from labctl.analysis.classes.histograms import Histograms
from labctl.analysis.classes.ladder import Ladder, fit_ladder
from labctl.analysis.classes.numbering import is_descending, number_peaks, uneven_spacing
from labctl.analysis.classes.result import Classes
from labctl.analysis.classes.search import Seen, in_step, visible_peaks
from labctl.analysis.classes.tally import Tally, tally
from labctl.errors import InputError
from labctl.results import Notice

MOST_LIGHTS, MOST_PEAKS = 50, 40


def find_classes(
    histograms: Histograms,
    *,
    first: int | None = None,
    descending: bool | None = None,
    has_pixels: bool = False,
    zero_is_dark: bool = False,
) -> Classes:
    """Find the peaks that all lights share, and cut between them.

    `first` and `descending` are found from the data if None, or asked for by an `InputError`.
    `has_pixels` says that coherent light need not give Poisson counts, and `zero_is_dark` that an
    empty pulse has the value 0.
    """
    _check(histograms)
    histograms = histograms.trimmed()
    seen = visible_peaks(histograms)
    if len(seen) < 2:
        raise InputError(
            f"{'Only one peak' if seen else 'No peak'} stands out of these "
            f"{histograms.counts.sum():,.0f} pulses, so there is nowhere to cut. Take more pulses "
            "or light of one to three photons a pulse, or record a value that parts them better."
        )
    every = seen[:: -1 if is_descending(histograms, seen, descending) else 1]
    seen = in_step(every)[:MOST_PEAKS]
    ladder, counted = _fitted(histograms, seen)
    if counted.goodness.rejected and len(seen) == 2:
        # With one gap there is no other to show that it is a double one.
        between = Seen((seen[0].centre + seen[1].centre) / 2, seen[1].width, 0.0)
        again = _fitted(histograms, [seen[0], between, seen[1]])
        if not again[1].goodness.rejected and again[1].confidence[1] > 0.6:
            ladder, counted = again
    numbering, notices = number_peaks(
        counted.centres,
        counted.pulses,
        np.square(counted.pulses_root).sum(axis=-1),
        None if histograms.mu is None else np.array(histograms.mu),
        first,
        has_pixels=has_pixels,
        zero_is_dark=zero_is_dark,
    )
    cuts = Cuts(ladder, counted.cuts, numbering.levels(len(counted.centres)))
    # A first gap that is far too small ends the run of peaks at once.
    centres = counted.centres if len(seen) > 2 else np.array([peak.centre for peak in every[:3]])
    notices += uneven_spacing(centres)
    advice = "Look at the residuals: the peaks may drift, or have another shape."
    return Classes(cuts, counted, histograms.mu, (*notices, *_warnings(counted, cuts, advice)))


def apply_cuts(histograms: Histograms, cuts: Cuts) -> Classes:
    """Sort other pulses. The saved peaks are weighed afresh, which shows if they have moved."""
    _check(histograms)
    ends = sorted(cuts.values[[0, -1]])
    if not histograms.edges[0] < ends[0] <= ends[1] < histograms.edges[-1]:
        raise InputError(
            f"The cuts run from {ends[0]:g} to {ends[1]:g}, and the histogram only from "
            f"{histograms.edges[0]:g} to {histograms.edges[-1]:g}. Check its unit and its range."
        )
    counted = tally(histograms, replace(cuts.ladder, spent=0), cuts.values)
    advice = "If they fitted when saved, the gain or the delay has changed: find new cuts."
    cuts = replace(cuts, values=counted.cuts)
    return Classes(cuts, counted, histograms.mu, tuple(_warnings(counted, cuts, advice)))


def _fitted(histograms: Histograms, seen: list[Seen]) -> tuple[Ladder, Tally]:
    ladder = fit_ladder(histograms, seen)
    return ladder, tally(histograms, ladder, place_cuts(histograms, ladder, len(seen)))


def check_lights(count: int) -> None:
    if count > MOST_LIGHTS:
        raise InputError(
            f"{count:,} lights is past the limit of {MOST_LIGHTS}. Each file and each μ is one: "
            "join those of one μ, or take fewer."
        )


def _check(histograms: Histograms) -> None:
    check_lights(len(histograms.counts))
    if not histograms.counts.any():
        raise InputError(
            "No pulse lies in the range of the peaks. Check the values and their unit."
        )


def _warnings(counted: Tally, cuts: Cuts, advice: str) -> list[Notice]:
    notices, goodness = [], counted.goodness
    if goodness.rejected:
        message = (
            f"The peaks fit poorly: the deviance is {goodness.deviance:,.0f} on {goodness.dof:,} "
            f"degrees of freedom, so the confusion may be further off than stated. {advice}"
        )
        notices.append(Notice("poor_fit", message))
    places = cuts.ladder.places((counted.edges[1:] + counted.edges[:-1]) / 2)
    before = np.abs(places + 1) < min(0.4, 2 * np.exp(cuts.ladder.parameters[1, 0]))
    due = (counted.fitted.sum(axis=1) + counted.floor)[before].sum()
    if counted.observed[before].sum() - due > max(4, 3 * goodness.inflation * np.sqrt(due)):
        message = (
            f"{counted.observed[before].sum():,.0f} pulses lie one step before the first peak, too "
            f"few for a class. If they are a peak, check that the next is number {cuts.levels[0]}."
        )
        notices.append(Notice("faint_first_peak", message))
    if (stray := counted.floor.sum() / counted.assigned.sum()) > 0.01:
        message = (
            f"{100 * stray:.2g} % of the pulses lie on a flat floor under the peaks, as dark "
            "counts do. They are in no class. Check that no faint first peak is among them."
        )
        notices.append(Notice("stray_pulses", message))
    if (beyond := 1 - counted.observed.sum() / counted.assigned.sum()) > 0.01:
        message = (
            f"{100 * beyond:.3g} % of the pulses lie beyond all peaks, and were counted in the "
            "first or the last class. Check the gain and the unit."
        )
        notices.append(Notice("beyond_peaks", message))
    if (cropped := counted.cropped.max()) > 0.005:
        message = (
            f"The range ends inside the peak of class {cuts.levels[counted.cropped.argmax()]}, and "
            f"about {100 * cropped:.2g} % of it is missing from the counts. Record a wider range."
        )
        notices.append(Notice("cropped_peak", message))
    return notices
