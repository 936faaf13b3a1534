"""Any sweep of any detector, and whether each stated figure is right or warned of."""

import numpy as np

from labctl.detector import response_matrix
from tests.app.rough_benches import TRUE_METER, drawn, truth, twin

MOST_SIGMAS = 4.5
# These say that the whole result may be off.
_ABOUT_ALL = {"model_rejected", "too_little_data", "bench_fault"}
_ACCUSATIONS = {"model_rejected", "bench_fault", "bench_corrected", "crosstalk"}
_ACCUSATIONS |= {"efficiency_droops", "points_disagree", "dead_pixel"}


def is_sound(seed):
    return seed % 2 == 0


def drawn_sweep(seed, most_pixels=32):
    """1 to 6 values of μ from 0.01 to 15, on 1 to 32 pixels of 5 to 95 % in all."""
    random = np.random.default_rng([seed, 22])
    mus = np.exp(random.uniform(np.log(0.01), np.log(15), random.integers(1, 7)))
    pixels = int(np.exp(random.uniform(0, np.log(most_pixels + 1))))
    spread = random.uniform(0, 1) ** 2  # from equal pixels to a factor of e between them
    shares = np.exp(spread * random.standard_normal(pixels))
    efficiencies = random.uniform(0.05, 0.95) * shares / shares.sum()
    keys = twin(seed=seed) | TRUE_METER
    if not is_sound(seed):
        keys = drawn(seed)
        gains = keys["simulation.pixel_gains"]
        keys["simulation.pixel_gains"] = np.resize(gains, pixels).tolist()
    keys |= twin(pixel_efficiencies=efficiencies.tolist())
    return keys | {"sweep.mu": [float(f"{mu:.2g}") for mu in mus]}


def unwarned_pulls(fit, settings):
    """How many σ each kind of figure is off at worst, less those that a warning names."""
    codes = {warning.code for warning in fit.warnings}
    if codes & _ABOUT_ALL:
        return {}
    true = truth(settings)
    shares = true / true.sum()
    found = {
        "total": (fit.total_efficiency - true.sum()) / fit.total_efficiency_sigma,
        "squares": (fit.sum_squared_shares - shares @ shares)
        / (fit.sum_squared_shares_sigma + 1e-12),
    }
    separable = np.ones(fit.pixels, bool)
    separable[[pixel for group in fit.inseparable_pixels for pixel in group]] = False
    found["shares"] = ((fit.shares - shares) / (fit.shares_sigma + 1e-12))[separable]
    # Entries that dark counts alone make have no error. With inseparable pixels, the warning
    # doubts P for many clicks.
    p_matrix = response_matrix(true, fit.p_matrix.shape[1] - 1)
    stated = p_matrix > 1e-3
    stated[:, 0] = False
    stated[3:] &= separable.all()
    found["P"] = (fit.p_matrix - p_matrix)[stated] / fit.p_matrix_sigma[stated]
    return {name: float(np.abs(off).max(initial=0)) for name, off in found.items()}


def accusations(fit):
    return sorted({warning.code for warning in fit.warnings} & _ACCUSATIONS)
