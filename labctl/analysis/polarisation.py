"""The search for the best and the worst polarisation, and the ratio of their efficiencies."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.analysis.histogram import Floats, Measured, json_pairs, shown
from labctl.analysis.paddles import fit_paddles, survey_deg
from labctl.results import Notice, Result, Table, plain

_DRIFT = 0.001
"""How far two readings of one state differ, beyond counting noise."""
_CLOSE = 0.003


@dataclass(frozen=True)
class Extreme:
    angles_deg: tuple[float, ...]
    doubt: float
    """How far its efficiency may fall short of the true extreme, as a fraction."""


def search(
    paddles: int, max_deg: float, max_moves: int, visit: Callable[[tuple[float, ...]], Measured]
) -> tuple[Extreme, Extreme]:
    """The best and the worst setting. `visit` turns the paddles, and measures the efficiency."""
    angles_deg = survey_deg(paddles, max_deg)
    seen = [visit(tuple(row)) for row in angles_deg.tolist()]
    settled = False
    while True:
        values = np.array([each.value for each in seen])
        sigma = np.hypot([each.sigma for each in seen], _DRIFT * values.max())
        model = fit_paddles(angles_deg, values, sigma)
        if settled or len(seen) + 2 > max_moves:
            break
        # Go where the model points, until it foretells what is found there and nothing beats it.
        settled = True
        for sign in (1, -1):
            leader = int((sign * values).argmax())
            aim_deg = model.aim_deg(sign, angles_deg[leader], max_deg)
            seen.append(found := visit(tuple(aim_deg.tolist())))
            angles_deg = np.vstack([angles_deg, aim_deg])
            allowed = 2 * found.sigma + _CLOSE * found.value
            settled &= abs(found.value - model(aim_deg)[0]) < allowed
            settled &= sign * (values[leader] - found.value) < allowed + 2 * sigma[leader]

    def extreme(sign: int) -> Extreme:
        # The model averages the noise away, but only a reading can be trusted where it fits badly.
        trust = 1 / (1 + (model.misfit / sigma) ** 2)
        estimates = trust * model(angles_deg) + (1 - trust) * values
        index = int((sign * estimates).argmax())
        doubt = math.hypot(model.limit(sign) - estimates[index], model.misfit, sigma[index] / 3)
        return Extreme(tuple(angles_deg[index].tolist()), doubt / max(values[index], sigma[index]))

    return extreme(1), extreme(-1)


@dataclass(frozen=True, eq=False)
class Polarisation(Result):
    best: Extreme
    worst: Extreme
    ratio: Measured
    """The best state's efficiency over the worst's."""
    efficiencies: Floats
    """At each move of the search."""
    extremes: tuple[float, float]
    """The efficiencies of the best and the worst state, measured afresh."""
    warnings: tuple[Notice, ...]

    def to_json(self) -> dict[str, Any]:
        rest = {
            "best_deg": self.best.angles_deg,
            "worst_deg": self.worst.angles_deg,
            "moves": len(self.efficiencies),
            "warnings": self.warnings,
        }
        return dict(plain(json_pairs(ratio=self.ratio) | rest))

    def tables(self) -> list[Table]:
        rows = [("Best over worst efficiency", shown(self.ratio))]
        for name, state in (("Best", self.best), ("Worst", self.worst)):
            rows.append((f"{name} angles", ", ".join(f"{a:g}°" for a in state.angles_deg)))
        rows.append(("Moves in the search", str(len(self.efficiencies))))
        return [Table("Polarisation", ("", ""), rows)]


def compare_states(
    best: Extreme, worst: Extreme, high: Measured, low: Measured, efficiencies: Floats
) -> Polarisation:
    """`high` and `low` are fresh readings: those that won the search were also lucky."""
    ratio = high.value / max(low.value, low.sigma)
    relative = [each.sigma / max(each.value, each.sigma) for each in (high, low)]
    notices = []
    if best.doubt > max(0.01, 3 * relative[0]):
        text = (
            f"The polarisation search did not settle: the best state may be {best.doubt:.1%} "
            "better than the one in use. Check the paddles and the laser, or raise "
            "polarisation_search.max_moves."
        )
        notices.append(Notice("polarisation_unsettled", text))
    sigma = ratio * math.hypot(*relative, best.doubt, worst.doubt)
    return Polarisation(
        best, worst, Measured(ratio, sigma), efficiencies, (high.value, low.value), tuple(notices)
    )
