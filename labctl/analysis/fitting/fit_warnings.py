"""What the reader of a fit must know before quoting it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labctl.analysis.detector import percent
from labctl.analysis.fitting.fit_result import Fit
from labctl.inference.best_fit import BestFit, best_fit
from labctl.inference.counts import Counts
from labctl.inference.data import PAPER_MU_SCATTER, PAPER_MU_UNCERTAINTY, fit_data
from labctl.inference.model import PIXELS
from labctl.inference.paper_method import lost_by_cut
from labctl.results import Notice

_MOST_CUT = 1e-4
# A click number that fewer pulses reached does not hold its row of P in place.
_ENOUGH_PULSES = 100
_METHOD_SIGMAS = 5.0
# A loss model that is rejected too is still suggested if it leaves only this much of the misfit.
_UNEXPLAINED = 0.1


def fit_warnings(counts: Counts, fit: Fit, best: BestFit) -> Iterator[Notice]:
    yield from _about_the_model(fit, best)
    if fit.has_pixels:
        yield from _about_the_pixels(counts, fit, best)
    elif (
        not fit.goodness.rejected
        and fit.total_efficiency_statistical_sigma > 0.1 * fit.total_efficiency
    ):
        text = "These counts are too few to determine the efficiency, so its error is only a guide."
        yield Notice("too_little_data", f"{text} Measure more pulses.")
    yield from _about_mu(counts, fit)
    if fit.has_pixels and fit.pixels > 1 and (fit.goodness.rejected or fit.total_efficiency > 1):
        yield from _about_loss(counts, fit)


def _about_loss(counts: Counts, fit: Fit) -> Iterator[Notice]:
    """Whether a detector with no pixels, and a possible efficiency, would give these counts."""
    loss, _ = best_fit(fit_data(replace(counts, model="loss")), counts.dark_probability)
    efficiency, test = loss.parameters[0], loss.goodness
    sigma = math.hypot(loss.resolution.sigma()[0], fit.mu_uncertainty * efficiency)
    nearly = test.deviance - test.dof < _UNEXPLAINED * (fit.goodness.deviance - fit.goodness.dof)
    if test.dof and (nearly or not test.rejected) and efficiency < 1 + 2 * sigma:
        yield Notice(
            "loss_model_fits",
            f"A detector with loss and no pixels {'is far closer to' if test.rejected else 'fits'} "
            f"these counts (deviance {test.deviance:,.0f} on {test.dof:,} degrees of freedom), "
            f"with an efficiency of {percent(efficiency, sigma)}. For a TES or a single nanowire, "
            'use --model loss, or detector.model = "loss".',
        )


def _about_the_model(fit: Fit, best: BestFit) -> Iterator[Notice]:
    suspect = "the number of pixels" if fit.has_pixels else "that the detector does not saturate"
    if not best.converged:
        yield Notice(
            "not_converged",
            "The search for the best fit had not settled when it stopped, so the single "
            f"efficiencies may be off. Check the counts and {suspect}.",
        )
    if fit.goodness.rejected:
        yield Notice(
            "model_rejected",
            f"The {fit.model_text} does not describe these counts (deviance "
            f"{fit.goodness.deviance:,.0f} on {fit.goodness.dof:,} degrees of freedom; "
            f"{_worst_residuals(fit)}). The "
            f"statistical errors are widened {fit.goodness.inflation:.1f} times, and the true ones "
            f"may be far larger. Check {suspect}, the thresholds, the dark counts and "
            f"the scatter of μ, or use `labctl tomography`, which needs no {fit.model_text}.",
        )
    if not fit.goodness.dof:
        yield Notice(
            "model_untested",
            "The fit has a parameter for every number in these counts, so a wrong model or "
            "crosstalk would not show. Measure at more values of μ.",
        )
    elif fit.pixels > 1 and math.isnan(fit.crosstalk.sigma) and not fit.crosstalk.significant:
        yield Notice(
            "crosstalk_untested",
            "These counts cannot tell crosstalk from other shares. The result assumes none, and a "
            "little would move the shares by many times their errors. Measure at values of μ that "
            "differ by a factor of two or more, with at least two thresholds.",
        )
    if fit.crosstalk.significant:
        effect = (
            "The paper's method assumes none, so its shares and P are biased: use the default one."
            if fit.method == "paper"
            else "The shares and P allow for it."
        )
        yield Notice(
            "crosstalk",
            "A firing pixel sets off each idle one with a probability of "
            f"{percent(fit.crosstalk.value, fit.crosstalk.sigma)}. {effect} A threshold that is "
            "too low looks much the same.",
        )
    total = best.parameters[PIXELS].sum()
    if abs(fit.total_efficiency - total) > _METHOD_SIGMAS * fit.total_efficiency_statistical_sigma:
        yield Notice(
            "methods_disagree",
            f"The paper's method gives a total of {100 * fit.total_efficiency:.4g} %, and the "
            f"likelihood fit {100 * total:.4g} %. The paper's weighs every μ alike, also those "
            "that say little. Use the default method.",
        )
    if fit.droop.significant:
        yield Notice(
            "efficiency_droops",
            f"The efficiency falls by {percent(fit.droop.value, fit.droop.sigma)} of itself for "
            "each click in a pulse. The detector may not recover between pulses, or μ may be "
            "wrong in proportion to its size. Repeat at a lower repetition rate.",
        )
    elif fit.agreement.rejected:
        yield Notice(
            "points_disagree",
            f"The separate values of μ give different total efficiencies (χ² "
            f"{fit.agreement.deviance:,.0f} on {fit.agreement.dof:,} degrees of freedom). A μ is "
            "wrong, the scatter of μ is larger than stated, or the detector changed.",
        )


def _about_the_pixels(counts: Counts, fit: Fit, best: BestFit) -> Iterator[Notice]:
    if fit.inseparable_pixels:
        groups = " and ".join(
            f"{group[0] + 1} to {group[-1] + 1}" for group in fit.inseparable_pixels
        )
        yield Notice(
            "pixels_not_separable",
            f"These counts cannot tell pixels {groups} apart, so do not quote their single "
            "efficiencies; their error bars show how unequal they may be. "
            f"{_what_holds(counts, fit)} More pulses at higher μ help, unless they are equal.",
        )
    blurred = {index for group in fit.inseparable_pixels for index in group}
    efficiencies, sigma = best.parameters[PIXELS], best.resolution.sigma()[PIXELS]
    faint = np.flatnonzero(efficiencies < 2 * sigma)
    limits = (efficiencies + 2 * sigma) / efficiencies.sum()
    if dead := [i + 1 for i in faint if i not in blurred or limits[i] < 0.05 / fit.pixels]:
        yield Notice(
            "dead_pixel",
            f"The counts show no sign of {len(dead)} of the {fit.pixels} pixels (share below "
            f"{100 * limits[dead[-1] - 1]:.2g} %). A pixel is dead, the highest threshold is too "
            "high, or the detector has fewer pixels.",
        )
    noisy = fit.total_efficiency_statistical_sigma > 0.1 * fit.total_efficiency
    noisy |= fit.sum_squared_shares_sigma > 0.1 * fit.sum_squared_shares
    if best.free_classes < fit.pixels or (noisy and not fit.goodness.rejected):
        yield Notice(
            "too_little_data",
            f"These counts are too few to determine {fit.pixels} efficiencies, so the errors are "
            "only a guide, and P rests on the model beyond the clicks that were told apart. "
            "Measure more pulses, at more values of μ or with more thresholds.",
        )


def _what_holds(counts: Counts, fit: Fit) -> str:
    """The errors of inseparable pixels cover their spread, and P for many clicks needs more."""
    reached = np.zeros(fit.pixels + 1)
    for sample in counts.samples:
        levels = [level for level in sample.levels if level <= fit.pixels]
        reached[levels] += np.cumsum(sample.clicks[::-1])[::-1][: len(levels)]
    top = min(max(sample.levels[-1] for sample in counts.samples), fit.pixels)
    doubtful = min(int(np.flatnonzero(reached >= _ENOUGH_PULSES).max(initial=0)) + 1, top + 1)
    if top < fit.pixels:  # the top class fixes only the sum of its rows
        doubtful = min(doubtful, top)
    if doubtful > fit.pixels or fit.pixels == 2:
        return "The total, the sum of squared shares and P do not depend on telling them apart."
    return (
        "The total and the sum of squared shares do not depend on telling them apart, but P for "
        f"{doubtful} or more clicks does, and its errors are only a guide."
    )


def _about_mu(counts: Counts, fit: Fit) -> Iterator[Notice]:
    if (excess := fit.total_efficiency - 1) > 0:
        cause = (
            "There is more light than μ says: check the power meter and the coupler ratio."
            if excess > 3 * fit.total_efficiency_statistical_sigma
            else "The excess is within the noise of these counts."
        )
        yield Notice(
            "efficiency_above_one",
            f"The total efficiency is {percent(fit.total_efficiency, fit.total_efficiency_sigma)}, "
            f"and no detector's is above 100 %. {cause} {'The shares hold; ' * fit.has_pixels}P is "
            "given for a total of 100 %.",
        )
    brightest, max_photons = max(s.mu for s in fit.samples), fit.p_matrix.shape[1] - 1
    lost = lost_by_cut(np.array(brightest), max_photons)
    if fit.method == "paper" and lost > _MOST_CUT:
        yield Notice(
            "poisson_cut",
            f"The paper's method ignores pulses of more than {max_photons} photons, which are "
            f"{100 * lost:.3g} % of those at μ = {brightest:.4g}, so its result is biased. Raise "
            "--max-photons, or use the default method.",
        )
    assumed = []
    if counts.mu_uncertainty is None:
        assumed.append(f"{100 * PAPER_MU_UNCERTAINTY:.3f} % common to all (--mu-uncertainty)")
    if any(sample.mu_scatter is None and sample.mu for sample in counts.samples):
        assumed.append(f"{100 * PAPER_MU_SCATTER:.3f} % at each point (--mu-scatter)")
    if assumed:
        yield Notice(
            "mu_errors_assumed",
            "The counts do not say how well μ is known, so the errors rest on the figures of "
            f"Stasi et al.: {' and '.join(assumed)}. Give your own bench's.",
        )


def _worst_residuals(fit: Fit) -> str:
    worst = sorted(
        fit.samples + fit.check_samples, key=lambda sample: -np.abs(sample.residuals).max()
    )[:3]
    places = []
    for sample in worst:
        k = int(np.abs(sample.residuals).argmax())
        places.append(f"{sample.residuals[k]:+.1f}σ at μ = {sample.mu:.4g}, n = {sample.levels[k]}")
    return "largest residuals " + "; ".join(places)
