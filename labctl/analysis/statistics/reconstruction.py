"""Photon statistics from the clicks of a characterised detector."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from labctl.analysis.detector import Detector, check_photons
from labctl.analysis.statistics.eme import eme
from labctl.analysis.statistics.light_states import LightState, light_states
from labctl.analysis.statistics.photon_laws import log_poisson, log_thermal, moments, nearest_law
from labctl.analysis.statistics.readout import misreadings, readouts
from labctl.analysis.statistics.reconstruction_result import PhotonStatistics, Reconstruction, Share
from labctl.analysis.statistics.reconstruction_warnings import reconstruction_warnings
from labctl.analysis.statistics.redrawn_counts import redraw
from labctl.analysis.threads import threads_for
from labctl.detector import Array
from labctl.errors import InputError
from labctl.inference.counts import Counts
from labctl.inference.goodness import chi_squared_test
from labctl.inference.likelihood import cell_deviance
from labctl.inference.nuisance import Nuisance
from labctl.waiting import advance, working

METHODS = ("eme", "inversion")
ENTROPY_WEIGHT = 1e-3
"""λ, as published."""

_CUT_OFFS = (50, 100, 200, 400, 800, 1600)
_USUAL_REPLICAS, _FEWEST_REPLICAS = 200, 24
# Replicas times states times the size of P: about a second.
_REPLICA_WORK = 600_000
_MOST_WORK = 2e9
_UNDETERMINED, _BIASED = 0.05, 0.03
_MOST_UNRESOLVED = 0.25


@working("Reconstructing light states")
def reconstruct_counts(
    counts: Counts,
    detector: Detector,
    *,
    method: str = "eme",
    entropy_weight: float = ENTROPY_WEIGHT,
    max_photons: int | None = None,
    seed: int = 0,
    replicas: int = _USUAL_REPLICAS,
    progress: Callable[[int, int], None] | None = None,
) -> Reconstruction:
    """Each light state's distribution and moments. Large problems get fewer `replicas`."""
    _check_options(method, entropy_weight, max_photons, seed)
    states = light_states(counts.samples)
    top = max(state.levels[-1] for state in states)
    nuisances = misreadings(counts)
    if detector.top_class:  # η gives P for any classes; only the least of the top one is misread
        detector = replace(detector, top_class=top + 2 * bool(nuisances))
    elif top > detector.pixels or counts.pixels not in (None, detector.pixels):
        raise InputError(
            f"The counts are of {counts.pixels or f'at least {top}'} pixels, but the detector has "
            f"{detector.pixels}. Give the detector that took these counts."
        )
    if counts.dark_probability:  # measured with these counts, in their own window
        detector = replace(detector, dark_probability=counts.dark_probability)
    size = len(states) * (top + 1) * max(max_photons or _CUT_OFFS[0], top)
    replicas = min(replicas, max(_REPLICA_WORK // size, _FEWEST_REPLICAS))
    solver = _Solver(detector.thinned(replicas), method, entropy_weight, max_photons, nuisances)
    found, faults, first = [], defaultdict(list), 0
    with threads_for(top):
        for state in states:
            statistics, codes = solver.solve(state, first, replicas, np.random.default_rng(seed))
            first += len(state.samples)
            found.append(statistics)
            for code in codes:
                faults[code].append(state.label)
            advance(len(found), len(states))
            if progress:
                progress(len(found), len(states))
    notices = reconstruction_warnings(counts, detector, faults, top)
    return Reconstruction(detector.name, method, entropy_weight, tuple(found), notices)


class _Solver:
    def __init__(
        self,
        detector: Detector,
        method: str,
        weight: float,
        max_photons: int | None,
        nuisances: list[Nuisance],
    ) -> None:
        self._nuisances = nuisances
        self._detector, self._weight, self._max_photons = detector, weight, max_photons
        self._inverts, self._most_clicks = method == "inversion", detector.model.most_clicks
        few = detector.thinned(_FEWEST_REPLICAS)
        self._replica_matrices = cache(
            lambda cut_off: (detector if cut_off <= 100 else few).replica_p_matrices(cut_off)
        )
        self._matrix = cache(
            lambda cut_off: detector.model.response_matrix(
                detector.efficiencies, cut_off, detector.dark_probability, detector.crosstalk
            )
        )

    def solve(
        self, state: LightState, first: int, replicas: int, rng: np.random.Generator
    ) -> tuple[PhotonStatistics, list[str]]:
        """The state's statistics, and the codes of what is wrong with them."""
        read = partial(readouts, state, first, self._nuisances, most_clicks=self._most_clicks)
        pooling, fractions = (
            read(np.zeros((1, len(self._nuisances))))[0],
            state.clicks / state.pulses,
        )
        reference, best = self._regularised(fractions, pooling)
        rivals = self._rivals(state, pooling, max(2 * (len(best) - 1), _CUT_OFFS[0]))
        cut_off = state.levels[-1] if self._inverts else len(best) - 1
        whole, response = (pooling @ self._matrix(last) for last in (len(best) - 1, cut_off))
        matrices = self._replica_matrices(cut_off)
        responses = read(rng.standard_normal((len(matrices), len(self._nuisances)))) @ matrices
        # With a flat reference, one redrawn count in the top class would swamp the errors.
        tail = nearest_law(log_thermal, fractions, response)[None]

        def estimate(seen: Array, given: Array) -> Array:
            if self._inverts:
                return _invert(state, seen, given)
            return eme(seen, given, self._weight, tail)

        base = estimate(fractions[None], response[None])[0]
        redrawn = redraw(state, whole, best, response @ np.exp(tail[0]), replicas, rng)
        by_counts = estimate(redrawn, response[None])
        by_detector = estimate(fractions[None], responses)
        centre, size = base if self._inverts else best, cut_off + 1
        values = _figures(centre)
        parts = np.array(
            [
                np.sqrt(np.mean((_figures(by_counts) - _figures(base)) ** 2, axis=0)),
                np.sqrt(np.mean((_figures(by_detector) - _figures(base)) ** 2, axis=0)),
                np.abs(np.hstack([rivals[:, :size], moments(rivals)]) - values).max(axis=0),
            ]
        )
        found, noise = moments(best), parts[0, size:]
        # One threshold says nothing of g², however faint the light.
        known = np.array([True, *[len(state.levels) > 2] * 2])
        too_bright = (
            _large(known * np.ptp(moments(rivals), axis=0), found, noise, _UNDETERMINED)
            or _reaches_cut_off(rivals[1])
            # With most pulses in the top class, the answer is the tail of the law that is assumed.
            or bool(state.joined(fractions)[-1] > 0.5 and found[0] > 2 * state.levels[-1])
        )
        expected = [whole @ best]
        if not self._inverts:
            expected += list((responses @ by_detector[..., None])[..., 0])
        faults = {
            "too_bright": too_bright,
            "one_threshold": not known.all(),
            "shape_assumed": not too_bright
            and best[state.levels[-1] + 1 :].sum() > _MOST_UNRESOLVED,
            "no_light": not (too_bright or found[0] > 2 * noise[0] or found[0] > 0.1),
            "counts_unexplained": not too_bright and self._unexplained(state, np.array(expected)),
            "several_passes": len(state.samples) > 1 and state.samples[0].mu_scatter is None,
            "negative_probability": centre.min() < -1e-6,
            "inversion_cut_off" if self._inverts else "regulariser_large": not too_bright
            and _large(known * parts[2, size:], found, noise, _BIASED),
        }
        if faults["no_light"] or faults["one_threshold"]:  # no light: ratios to a mean of zero
            values[-2:], parts[:, -2:] = np.nan, np.nan
        sigmas = np.sqrt((parts**2).sum(axis=0))
        statistics = PhotonStatistics(
            label=state.label,
            mu=state.mu,
            pulses=state.pulses,
            probabilities=centre,
            probabilities_sigma=sigmas[:size],
            mean=float(values[-3]),
            mean_sigma=float(sigmas[-3]),
            g2=float(values[-2]),
            g2_sigma=float(sigmas[-2]),
            mandel_q=float(values[-1]),
            mandel_q_sigma=float(sigmas[-1]),
            budget={
                name: Share(part[:size], *part[size:].tolist())
                for name, part in zip(("counts", "detector", "regulariser"), parts, strict=True)
            },
            too_bright=too_bright,
            reference=None if self._inverts else reference,
        )
        return statistics, [code for code, holds in faults.items() if holds]

    def _regularised(self, fractions: Array, pooling: Array) -> tuple[str, Array]:
        """EME's reference and its answer, at the first cut-off that the tail does not reach.

        A detector that saturates spreads its top class evenly up to any cut-off. The answer would
        then be the cut-off's, so a thermal tail takes the place of the flat one.
        """
        last = 16 * max(self._most_clicks, 25)
        cut_offs = [self._max_photons] if self._max_photons else [c for c in _CUT_OFFS if c <= last]
        for reference, enough in (("flat", 0), ("thermal", _CUT_OFFS[2])):
            for cut_off in cut_offs:
                _check_size(self._detector.pixels, len(pooling), cut_off)
                response, tail = pooling @ self._matrix(cut_off), np.zeros(cut_off + 1)
                if reference == "thermal":
                    tail = nearest_law(log_thermal, fractions, response)
                best = eme(fractions[None], response[None], self._weight, tail[None])[0]
                if self._max_photons or not _reaches_cut_off(best):
                    return reference, best
                if cut_off >= enough and np.ptp(response[:, -cut_off // 5 :], axis=1).max() < 1e-6:
                    break  # the counts cannot tell more photons from these
        return reference, best

    def _rivals(self, state: LightState, pooling: Array, cut_off: int) -> Array:
        """Two other answers: as near to Poisson, and to thermal, as the counts allow."""
        cut_off = max(cut_off, state.levels[-1])
        fractions, response = state.clicks / state.pulses, pooling @ self._matrix(cut_off)
        laws = [nearest_law(law, fractions, response) for law in (log_poisson, log_thermal)]
        # A weak pull, but not so weak that the answers follow the noise.
        weight = min(max(10 / state.pulses, 1e-5), self._weight / 3)
        return eme(fractions[None], response[None], weight, np.array(laws))

    def _unexplained(self, state: LightState, expected: Array) -> bool:
        """Whether no light gives these counts, on the detector or on any of its replicas."""
        deviance = float(cell_deviance(state.clicks, state.pulses * expected).sum(axis=-1).min())
        # The regulariser leaves a misfit of its own, and so does light that drifts between passes.
        allowed = state.pulses * (1e-4 + 100 * self._weight**2)
        return deviance > allowed and chi_squared_test(deviance, len(state.levels) - 1).rejected


def _invert(state: LightState, fractions: Array, response: Array) -> Array:
    """The method of Stasi et al.: no pulse has more photons than the highest level."""
    if state.levels != tuple(range(len(state.levels))):
        raise InputError(f"Inversion needs every level, and {state.label} lacks some. Use eme.")
    square, seen = state.joined(response.mT).mT, state.joined(fractions)
    # Above the highest class seen the answer is zero, and a large P is too near zero to invert.
    size = np.flatnonzero(seen.any(axis=0))[-1] + 1
    try:
        with np.errstate(all="ignore"):
            solved = np.linalg.solve(square[:, :size, :size], seen[:, :size, None])[..., 0]
        if np.abs(solved).max() < 1e100:
            return np.pad(solved, ((0, 0), (0, len(state.levels) - size)))
    except np.linalg.LinAlgError:
        pass
    raise InputError("P cannot be inverted: a pixel may be dead, or there are too many. Use eme.")


def _figures(probabilities: Array) -> Array:
    return np.concatenate([probabilities, moments(probabilities)], axis=-1)


def _reaches_cut_off(probabilities: Array) -> bool:
    weights = probabilities * np.arange(len(probabilities)) ** 2
    return bool(weights[-len(weights) // 5 :].sum() > 0.01 * weights.sum() + 1e-30)


def _large(shifts: Array, found: Array, noise: Array, fraction: float) -> bool:
    """Whether a shift of the mean or of g² stands out of the noise, and is above this fraction."""
    scales = np.array([found[0], max(found[1], 1)])
    return bool((shifts[:2] > np.maximum(fraction * scales, 2 * noise[:2])).any())


def _check_size(pixels: int, classes: int, cut_off: int) -> None:
    if cut_off * (classes**2 + pixels * cut_off) > _MOST_WORK:
        raise InputError(
            f"{pixels:,} pixels, {classes:,} classes and {cut_off:,} photons are too many "
            "to reconstruct. Give a lower --max-photons, or use less light."
        )


def _check_options(method: str, weight: float, max_photons: int | None, seed: int) -> None:
    if method not in METHODS:
        raise InputError(f"The method is {' or '.join(METHODS)}, not {method!r}.")
    if not 1e-7 <= weight <= 0.1:
        raise InputError(f"The entropy weight λ is from 1e-7 to 0.1, not {weight}.")
    if max_photons is not None:
        check_photons(max_photons)
        if method == "inversion":
            raise InputError("Inversion stops at the highest level, so it takes no --max-photons.")
    if seed < 0:
        raise InputError(f"The seed cannot be negative: {seed}.")
