"""P(1|1) from the sweep of μ, against the efficiency from the bias sweep."""

import math
from dataclasses import dataclass

from labctl.analysis.curves.histogram import Measured
from labctl.analysis.fitting.fit import Fit
from labctl.analysis.fitting.health import size
from labctl.measurements.bias.efficiency import EfficiencyCurve

_SIGMAS = 3
_ON_ANY_LIGHT = ("light_between_pulses", "late_light", "polarisation_loss")


@dataclass(frozen=True)
class CrossCheck:
    single_photon: float
    """P(1|1); with crosstalk, the chance that one photon gives any click."""
    efficiency: float
    on_plateau: bool
    """False if `efficiency` is the working point's, for want of a plateau there."""
    difference: Measured
    """Both rest on one meter, so its error cancels."""

    @property
    def agrees(self) -> bool:
        return abs(self.difference.value) <= _SIGMAS * self.difference.sigma


def uncorrected(fit: Fit, bias: EfficiencyCurve) -> float:
    """The relative error of counting every click, by the faults that the sweep of μ found.

    Light between pulses is then both metered and counted, but perhaps with another efficiency.
    """
    rate_cps = bias.photons_per_s * fit.total_efficiency
    rate_cps += 2 * bias.dark_cps.value if bias.dark_cps else 0  # each blinds the other kind
    rate_cps += 2 * (bias.leak_cps or 0)
    light = (row.common_sigma for row in fit.health if row.id in _ON_ANY_LIGHT)
    afterpulses = sum(size(fit.health, "late_light", cause) for cause in ("afterpulses", "either"))
    return math.hypot(*light, afterpulses, 1e-9 * size(fit.health, "dead_time") * rate_cps)


def cross_check(fit: Fit, bias: EfficiencyCurve) -> CrossCheck | None:
    if bias.working_ua is None:
        return None
    flat = bias.curve.plateau
    on_plateau = flat is not None and flat.start_ua <= bias.working_ua <= flat.end_ua
    other = bias.plateau if on_plateau else bias.at_working_point
    assert other
    own = fit.total_efficiency if fit.crosstalk.significant else float(fit.p_matrix[1, 1])
    # The fit traces a drift back by one length of its sweep at most.
    bench = own * math.hypot(uncorrected(fit, bias), size(fit.health, "drift"))
    sigma = math.hypot(fit.total_efficiency_statistical_sigma, other.own_sigma, bench)
    return CrossCheck(own, other.value, on_plateau, Measured(own - other.value, sigma))
