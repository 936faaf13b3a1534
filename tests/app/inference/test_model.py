"""The forward model against a sum over every set of pixels, and the refits' model against it."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import poisson

from labctl.detector import LossModel, PixelModel
from labctl.inference.counts import Counts, Sample
from labctl.inference.data import fit_data
from labctl.inference.model import free_parameters, padded_levels, predict
from labctl.inference.nuisance import Nuisance
from labctl.inference.refit_model import class_probabilities, class_slopes
from labctl.inference.tangent import tangent

EFFICIENCIES, CROSSTALK, DARK = np.array([0.1, 0.25, 0.45]), 0.01, 1e-3
PARAMETERS = np.append(EFFICIENCIES, [CROSSTALK, DARK])
MU, FACTORS = np.array([0.01, 1.0, 6.0]), np.array([1.01, 0.98, 1.005])
LEVELS = [(1, 2, 3), (1, 3), (1, 2, 3)]
TIMES, CROWDING = np.array([0.0, 0.4, 1.0]), np.array([0.01, 0.02, 0.05])
# [clicks, level]: added to the chance that such a pulse is counted.
MISREAD = np.array([[0, 0, 0], [-1.0, 0.5, 0], [-0.1, -2.0, 0.3], [-0.1, -0.2, -3.0]])
NUISANCES = {
    "drift": Nuisance(-0.03, 0.01, log_mu=TIMES),
    "leak": Nuisance(0.004, 0.0004, leaked=1.0),
    "variance": Nuisance(0.01, 0.001, variance=1.0),
    "skew": Nuisance(3.01, 1.0, skew=1.0),  # a log-normal law has 3 + its variance
    "crowding": Nuisance(1.0, 0.3, crowding=CROWDING),
    "misread": Nuisance(0.01, 0.001, passing=np.tile(MISREAD, (3, 1, 1))),
}
VALUES = np.array([each.value for each in NUISANCES.values()])
SIGMAS = np.array([each.sigma for each in NUISANCES.values()])


def predicted(values=VALUES, parameters=PARAMETERS, factors=FACTORS):
    model = PixelModel(3) if len(parameters) == 5 else LossModel(3)
    nuisances = list(NUISANCES.values())
    return predict(model, parameters, MU, padded_levels(LEVELS), nuisances, values, factors)


def pixel_clicks(mu, crowding):
    """Each pixel is idle, fires by itself, or is set off by one that did."""
    recovered = EFFICIENCIES * np.exp(-crowding * EFFICIENCIES / EFFICIENCIES.sum())
    rests = np.exp(-mu * recovered) * (1 - DARK) ** (1 / 3)
    chances = np.zeros(4)
    for states in itertools.product(("idle", "fires", "set off"), repeat=3):
        spared = (1 - CROSSTALK) ** states.count("fires")
        each = {"idle": rests * spared, "fires": 1 - rests, "set off": rests * (1 - spared)}
        chances[3 - states.count("idle")] += math.prod(each[s][n] for n, s in enumerate(states))
    return chances


def loss_clicks(mu, crowding):
    mean = 0.8 * math.exp(-crowding) * mu - math.log(1 - DARK)
    return np.append(poisson.pmf(range(3), mean), poisson.sf(2, mean))


def brute_force(clicks_of, drift, leak, variance, crowding, misread):
    normal, weights = np.polynomial.hermite_e.hermegauss(12)
    spread = math.sqrt(math.log1p(variance))
    energies = np.exp(spread * normal - spread**2 / 2)
    chances = np.zeros((3, 4))
    for row, levels in enumerate(LEVELS):
        mu = MU[row] * FACTORS[row] * math.exp(drift * TIMES[row]) + leak / 0.8
        by_energy = [clicks_of(mu * energy, crowding * CROWDING[row]) for energy in energies]
        for clicks, chance in enumerate(weights @ by_energy / weights.sum()):
            counted = [(clicks >= k) + misread * MISREAD[clicks, n] for n, k in enumerate(levels)]
            chances[row, : len(levels) + 1] -= chance * np.diff([1, *counted, 0])
    return chances


DETECTORS = pytest.mark.parametrize(
    ("parameters", "clicks_of"),
    [(PARAMETERS, pixel_clicks), (np.array([0.8, 0, DARK]), loss_clicks)],
    ids=["pixels", "loss"],
)


@DETECTORS
@pytest.mark.parametrize("acting", ["", "drift", "leak", "crowding", "misread"])
def test_with_even_pulses_the_model_is_exact(parameters, clicks_of, acting):
    values = {name: each.value if name == acting else 0.0 for name, each in NUISANCES.items()}
    chances = predicted(np.array(list(values.values())), parameters).chances
    del values["skew"]
    assert chances == pytest.approx(brute_force(clicks_of, **values), rel=1e-8, abs=1e-15)


@DETECTORS
def test_all_effects_together_with_log_normal_pulse_energies(parameters, clicks_of):
    expected = brute_force(clicks_of, -0.03, 0.004, 0.01, 1.0, 0.01)
    # The model has four moments, and the fourth is a normal law's. The excess of a log-normal one
    # is 16 variance³, which moves the empty pulses of 4.8 photons by 16e-6 × 4.8⁴ / 24 = 4e-4.
    chances = predicted(parameters=parameters).chances
    assert chances == pytest.approx(expected, rel=4e-4)
    assert chances[:2] == pytest.approx(expected[:2], rel=1e-5)


@DETECTORS
@pytest.mark.parametrize("index", range(len(NUISANCES)), ids=NUISANCES)
def test_the_slopes_are_those_of_the_chances(parameters, clicks_of, index):
    step = 0.01 * SIGMAS * np.eye(len(VALUES))[index]
    up, down = (predicted(VALUES + sign * step, parameters).chances for sign in (1, -1))
    expected = (up - down) / 0.02
    assert np.abs(expected).max() > 1e-6
    slopes = predicted(parameters=parameters).slopes[:, index]
    assert slopes == pytest.approx(expected, rel=1e-3, abs=1e-4 * np.abs(expected).max())


SCATTER = 0.01
# The samples' own, and then the nuisances'.
PULLS = np.array([1.0, -2.0, 0.5, 0.7, -1.2, 0.4, -0.5, 1.5, -0.8])


def touching_at(pulls):
    samples = tuple(
        Sample(mu, (10**12,) * (len(levels) + 1), (0, *levels), SCATTER)
        for mu, levels in zip(MU, LEVELS, strict=True)
    )
    plain = fit_data(Counts(samples, pixels=3))
    return tangent(plain, padded_levels(LEVELS), list(NUISANCES.values()), PARAMETERS, pulls)


def both_models(data, parameters, pulls):
    exact = predicted(VALUES + SIGMAS * pulls[3:], parameters, np.exp(SCATTER * pulls[:3]))
    return class_probabilities(data, parameters[None], pulls[None])[0], exact.chances


def test_the_refits_model_touches_the_forward_model():
    refit, exact = both_models(touching_at(PULLS), PARAMETERS, PULLS)
    assert refit == pytest.approx(exact, rel=1e-9, abs=1e-13)


def test_with_a_leak_and_a_readout_matrix_it_is_exact_in_the_detector_and_in_mu():
    pulls = PULLS.copy()
    pulls[[5, 7]] = (-VALUES / SIGMAS)[[2, 4]]  # no variance and no crowding
    data = touching_at(pulls)
    assert data.leaked > 0
    pulls[:3] += [3, 5, -4]
    refit, exact = both_models(data, PARAMETERS * [1.3, 0.9, 0.7, 2, 3], pulls)
    assert refit == pytest.approx(exact, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("index", range(len(PARAMETERS) + len(PULLS)))
def test_near_the_tangent_it_follows_the_forward_model(index):
    """A parameter of the detector moves by 1 %, or a pull by 1."""
    data, step = touching_at(PULLS), np.eye(len(PARAMETERS) + len(PULLS))[index]
    at_tangent, _ = both_models(data, PARAMETERS, PULLS)
    refit, exact = both_models(data, PARAMETERS * (1 + 0.01 * step[:5]), PULLS + step[5:])
    missed, moved = (np.abs(chances - exact).max(axis=1) for chances in (refit, at_tangent))
    # The pulse energy and the crowding are gains that stay as they were at the tangent. So a slope
    # may be off by the variance times the detected photons, and by the crowding.
    most = 0.01 * 0.8 * MU + 1.5 * CROWDING
    assert moved.max() > 1e-6
    assert (missed < most * moved + 1e-9).all()  # finite differences round at 1e-10


@pytest.mark.parametrize("leak", [True, False])
def test_the_refits_slopes_are_those_of_their_chances(leak):
    data = touching_at(PULLS)
    if not leak:
        data = replace(data, leaked=0.0)
    free = free_parameters(3, crosstalk=True, dark=True)
    slopes = class_slopes(data, PARAMETERS[None], PULLS[None], free)[1][0]
    # The rows are the detector's five, the nuisances' six, and that of each sample's own pull.
    unit = np.eye(len(PARAMETERS) + len(PULLS))
    steps = 1e-6 * np.vstack([unit[:5], unit[8:], unit[5:8].sum(axis=0)])
    for row, step in enumerate(steps):
        moved = np.append(PARAMETERS, PULLS) + np.array([step, -step])
        up, down = class_probabilities(data.repeated(2), moved[:, :5], moved[:, 5:])
        assert slopes[:, row] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-9)
