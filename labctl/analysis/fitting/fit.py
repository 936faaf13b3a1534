"""Fit a model of the detector to counts."""

import math
from dataclasses import replace

import numpy as np

from labctl.analysis.detector import Detector, check_photons
from labctl.analysis.fitting.assumptions import assumptions
from labctl.analysis.fitting.fit_result import Fit
from labctl.analysis.fitting.fit_warnings import fit_warnings
from labctl.analysis.fitting.health import assess
from labctl.analysis.fitting.sample_checks import compare, sample_fits
from labctl.analysis.threads import threads_for
from labctl.detector import Array, LossModel
from labctl.errors import InputError
from labctl.inference.best_fit import BestFit
from labctl.inference.counts import Counts
from labctl.inference.data import PAPER_MU_UNCERTAINTY, FitData, fit_data
from labctl.inference.model import CROSSTALK, DARK, PIXELS
from labctl.inference.monte_carlo import common_factors, likelihood_replicas, paper_replicas
from labctl.inference.paper_method import check_cut, paper_fits
from labctl.inference.solve import solve
from labctl.limits import check_limit
from labctl.results import Notice
from labctl.waiting import working

__all__ = ["METHODS", "Fit", "fit_counts"]

METHODS = ("likelihood", "paper")

# An error from n refits is itself uncertain by 1/√(2n): 1.6 % and 16 %.
_USUAL_REPLICAS, _FEWEST_REPLICAS = 2000, 20
# Replicas times the size of the problem: about two seconds of refits.
_REPLICA_WORK = 2_500_000
_MOST_REPLICA_WORK = 100 * _REPLICA_WORK
# Those that a detector file keeps: its errors are then good to 3.5 %.
_KEPT_REPLICAS = 400
# A judgement: with more unsettled refits than this, their spread means little.
_MOST_UNSETTLED = 0.05
# A judgement: the refits' standard deviation over the half-width of their middle 68 %.
_MOST_SPREAD = 3.0


@working("Fitting")
def fit_counts(
    counts: Counts,
    *,
    model: str | None = None,
    method: str = "likelihood",
    max_photons: int = 9,
    replicas: int | None = None,
    seed: int = 0,
) -> Fit:
    """Fit the efficiencies of the pixels, test the model, and give P with its uncertainty.

    `model` is `pixels` or `loss`, in place of that of the counts. `replicas` is the number of Monte
    Carlo refits. With 0 the errors come from the Fisher information, which is quick; None chooses
    by the size of the problem.
    """
    _check_options(method, max_photons, replicas, seed)
    counts = counts if model is None else replace(counts, model=model)
    with threads_for(fit_data(counts).pixels):
        return _fit(
            replace(counts, evidence=None) if method == "paper" else counts,
            method,
            max_photons,
            replicas,
            seed,
        )


def _fit(counts: Counts, method: str, max_photons: int, replicas: int | None, seed: int) -> Fit:
    replicas = _checked_replicas(counts, method, max_photons, replicas)
    solution, rng = solve(counts), np.random.default_rng(seed)
    data, evidence, best = solution.data, solution.evidence, solution.best
    parameters, by_sample, notices = best.parameters, None, list(counts.warnings)
    if method == "paper":
        assert replicas
        alone = paper_fits(data, best.resolution.off_saddle(), max_photons)[0]
        refits = paper_replicas(data, best, replicas, max_photons, rng)
        parameters, draws = alone.mean(axis=0), refits.mean(axis=1)
        sigma = np.maximum(refits[..., PIXELS].std(axis=0, ddof=1), _error_floor(best))
        by_sample = list(zip(alone[:, PIXELS], sigma, strict=True))
        if _stuck(draws, gaussian := best.resolution.draws(_KEPT_REPLICAS, rng), best):
            draws, replicas = gaussian, 0
    else:
        draws, replicas = _likelihood_draws(data, best, replicas, rng, notices)
    # Refits know nothing of a misfit; the Fisher errors already allow for it.
    inflation = best.goodness.inflation if replicas else 1.0

    efficiencies = parameters[PIXELS]
    total = float(efficiencies.sum())
    if total * (data.mu * data.pulses).sum() < 0.1:
        raise InputError(
            "The counts show no more clicks than the dark counts explain. Check the light."
        )
    if inflation > 1:
        draws = np.maximum(parameters + inflation * (draws - draws.mean(axis=0)), 0)
    if solution.rival:
        apart = solution.rival.parameters - parameters
        draws = np.maximum(draws + rng.standard_normal((len(draws), 1)) * apart, 0)
    totals = draws[:, PIXELS].sum(axis=-1)
    share_draws = _shares(draws)
    floor = _error_floor(best)
    common = PAPER_MU_UNCERTAINTY if counts.mu_uncertainty is None else counts.mu_uncertainty
    statistical = float(totals.std(ddof=1))

    # P needs a total of at most 1. Scaling all pixels alike leaves the shares as they are.
    totals = np.minimum(totals / max(total, 1) * common_factors(common, len(totals), rng), 1)
    detector = Detector(
        efficiencies / max(total, 1),
        float(parameters[DARK]),
        float(parameters[CROSSTALK]),
        share_draws * totals[:, None],
        draws[:, CROSSTALK],
        counts.name,
        p_matrix_floor=best.resolution.p_matrix_floor,
        top_class=data.model.most_clicks if isinstance(data.model, LossModel) else None,
    )
    own = len(counts.samples)
    every = replace(counts, samples=counts.samples + (evidence.samples if evidence else ()))
    samples = sample_fits(every, data, best, by_sample)
    samples, check_samples = samples[:own], samples[own:]
    shares_sigma = np.maximum(share_draws.std(axis=0, ddof=1), floor / total)
    health = assess(solution, np.append(statistical / total, shares_sigma))
    p_matrix = detector.p_matrix(max_photons)
    confusion = evidence.confusion if evidence else None
    if confusion is not None:
        confusion = confusion[:, np.minimum(np.arange(len(p_matrix)), confusion.shape[1] - 1)]
    agreement, droop = compare(samples)
    fit = Fit(
        name=counts.name,
        model_name=data.model.name,
        method=method,
        pixels=data.pixels,
        efficiencies=efficiencies,
        efficiencies_sigma=np.hypot(
            np.maximum(draws[:, PIXELS].std(axis=0, ddof=1), floor), common * efficiencies
        ),
        total_efficiency=total,
        total_efficiency_sigma=math.hypot(statistical, common * total),
        total_efficiency_statistical_sigma=statistical,
        shares=efficiencies / total,
        shares_sigma=shares_sigma,
        shares_statistical_sigma=health.statistical[1:],
        sum_squared_shares=float(efficiencies @ efficiencies) / total**2,
        sum_squared_shares_sigma=float((share_draws**2).sum(axis=-1).std(ddof=1)),
        inseparable_pixels=tuple(tuple(range(g.start, g.stop)) for g in best.resolution.blurred),
        p_matrix=p_matrix,
        readout_matrix=None if confusion is None else confusion @ p_matrix,
        confusion=confusion,
        p_matrix_sigma=detector.p_matrix_sigma(max_photons),
        crosstalk=solution.crosstalk,
        dark_probability=detector.dark_probability,
        mu_uncertainty=common,
        goodness=best.goodness,
        agreement=agreement,
        droop=droop,
        samples=samples,
        check_samples=check_samples,
        health=health.rows,
        assumes=(evidence and evidence.assumes) or assumptions(),
        replicas=replicas,
        seed=seed,
        detector=detector,
        warnings=(),
    )
    warnings = (*notices, *health.warnings, *fit_warnings(every, fit, best))
    detector = replace(detector.thinned(_KEPT_REPLICAS), warnings=warnings)
    return replace(fit, warnings=warnings, detector=detector)


def _checked_replicas(
    counts: Counts, method: str, max_photons: int, replicas: int | None
) -> int | None:
    """Refuse, before any fit, refits that would take too long. The paper's method needs some."""
    data = fit_data(counts)
    if replicas and replicas > (most := max(_MOST_REPLICA_WORK // data.size, _FEWEST_REPLICAS)):
        raise InputError(
            f"{replicas:,} refits of {len(counts.samples):,} samples and {data.pixels:,} pixels "
            f"would take too long. Ask for at most {most:,}, or leave --replicas out."
        )
    if method == "paper":
        replicas = replicas or int(np.clip(_REPLICA_WORK // 50 // data.size, _FEWEST_REPLICAS, 400))
        check_cut(data, max_photons, replicas)
    return replicas


def _check_options(method: str, max_photons: int, replicas: int | None, seed: int) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose {' or '.join(METHODS)}.")
    check_photons(max_photons)
    if replicas:
        check_limit("replicas", replicas)
        if replicas < _FEWEST_REPLICAS:
            raise InputError(
                f"{replicas} replicas give no usable error. Ask for at least {_FEWEST_REPLICAS}, "
                "or for 0 to take the errors from the Fisher information."
            )
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")


def _likelihood_draws(
    data: FitData,
    best: BestFit,
    replicas: int | None,
    rng: np.random.Generator,
    notices: list[Notice],
) -> tuple[Array, int]:
    """Parameters whose spread is the statistical error, and how many of them are refits."""
    if replicas is None:
        effort = 4 if best.resolution.blurred else 1
        replicas = min(_REPLICA_WORK // (effort * data.size), _USUAL_REPLICAS)
        replicas = 0 if replicas < 200 or best.goodness.rejected else replicas
    gaussian = best.resolution.draws(_KEPT_REPLICAS, rng)
    if not replicas:
        return gaussian, 0
    # Unsettled replicas stay in: they are the far ones, and without them the errors shrink.
    draws, converged = likelihood_replicas(data, best, replicas, rng)
    if (unsettled := int((~converged).sum())) > _MOST_UNSETTLED * replicas:
        fault = f"{unsettled:,} of {replicas:,} Monte Carlo refits did not settle"
    elif _stuck(draws, gaussian, best):
        fault = "The Monte Carlo refits did not explore what these counts leave open"
    elif _ran_away(draws):
        fault = "A few Monte Carlo refits ran far away from the rest"
    else:
        return draws, replicas
    message = f"{fault}, so the errors come from the Fisher information instead."
    notices.append(Notice("replicas_not_converged", message))
    return gaussian, 0


def _stuck(draws: Array, gaussian: Array, best: BestFit) -> bool:
    """Where the counts say nothing, every refit stays at its start, and looks precise."""
    refitted, expected = (np.std((_shares(d) ** 2).sum(axis=-1)) for d in (draws, gaussian))
    return bool(best.resolution.blurred and 3 * refitted * best.goodness.inflation < expected)


def _ran_away(draws: Array) -> bool:
    """One refit that ends at an absurd total would set the error of all."""
    totals = draws[:, PIXELS].sum(axis=-1)
    low, high = np.quantile(totals, [0.16, 0.84])
    return bool(totals.std() > _MOST_SPREAD * (high - low) / 2 > 0)


def _shares(parameters: Array) -> Array:
    efficiencies = parameters[:, PIXELS] + 1e-300
    return np.asarray(efficiencies / efficiencies.sum(axis=-1, keepdims=True))


def _error_floor(best: BestFit) -> Array:
    """The least error of inseparable and dead pixels, whose refits all end in one place."""
    sigma = best.resolution.sigma()[PIXELS]
    doubtful = best.parameters[PIXELS] < 2 * sigma
    for group in best.resolution.blurred:
        doubtful[group] = True
    return np.where(doubtful, sigma, 0)
