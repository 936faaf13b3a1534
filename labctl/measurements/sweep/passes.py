"""Which passes are worth their time in a given light.

With more thresholds than inputs, each light is measured in passes, from the lowest levels up. The
first is always taken, since it also counts the background clicks.
"""

import math
from collections.abc import Mapping
from typing import Any

from scipy.special import pdtrc

from labctl.measurements.sweep.settings import Passes
from labctl.runs.point import Point
from labctl.session.readout import Pass
from labctl.session.session import Session

# A judgement: if fewer pulses than this pass a level, those of the next could hardly be counted,
# and would add nothing to the thousands in the classes below.
_FEWEST_PULSES = 30
# A judgement: an input may lose this part of its tags, so a rarer class cannot be measured.
_NEXT_TO_NONE = 1e-4


def worth_taking(
    session: Session, reading: Pass, mu: float, below: Mapping[str, Any] | None
) -> bool:
    """`below` is the record of the last pass in this light, which a resume or a replay has too."""
    if below is None or not session.settings.of(Passes).skip_idle:
        return True
    if _all_pass(session, reading, mu):
        return False
    return Point("", below).at_least[-1] >= _FEWEST_PULSES


def expected(session: Session, mu: float, duration_s: float) -> list[Pass]:
    """Those that will probably be taken, for the forecast."""
    first, *later = session.readout.passes
    if not session.settings.of(Passes).skip_idle:
        return [first, *later]
    pulses = duration_s * session.settings.optics.rate_hz
    photons = mu * session.readout.efficiency
    likely = [first]
    for reading in later:
        if _all_pass(session, reading, mu):
            continue
        # There are never more clicks than detected photons, whose number is Poissonian.
        if pulses * pdtrc(likely[-1].levels[-1] - 1, photons) >= _FEWEST_PULSES:
            likely.append(reading)
    return likely


def _all_pass(session: Session, reading: Pass, mu: float) -> bool:
    """Whether the scan shows that next to no pulse will stay under these levels.

    A light n times as bright is n such lights at once. It stays under a level only if each does.
    """
    for scan_mu, passed in session.readout.passed:
        under = abs(1 - passed[reading.levels[-1] - 1])  # noise may put the part above 1
        if under ** math.floor(mu / scan_mu) < _NEXT_TO_NONE:
            return True
    return False
