"""Why a scan gives no thresholds, as far as its data show, and what helps."""

import numpy as np

from labctl.analysis.heights import Staircase
from labctl.errors import MeasurementError, SetupError
from labctl.session.session import LatchedError

NO_STEPS = (
    "The pulse heights do not fall into one peak for each number of clicks. The report draws the "
    "scan. Check the amplifier, or give thresholds.levels_v by hand."
)
_LONGEST_NS = 1.5


def no_pulses(number: int, others_count: bool, noisy: bool) -> MeasurementError:
    if number > 1:
        return SetupError(
            f"Input {number} shows no peak at any threshold, though input 1 does. Check its "
            "cable, its arm of the splitter and its polarity."
        )
    above = " above the noise" * noisy
    seen = "Its counts do not follow the sync" if others_count else "It has no counts"
    return LatchedError(
        f"The threshold scan found no step on input 1. {seen}{above}: the detector has latched, or "
        "its pulses do not arrive. Check the fibre, the cable, the bias, K and the tagger's "
        "polarity."
    )


def overlap(below: int, sigmas: float) -> str:
    what = "one click and none" if not below else f"{below} and {below + 1} clicks"
    return (
        f"The pulse heights of {what} are only {sigmas:.1f} σ apart, too close for a threshold "
        "between them. Raise the bias, or use a quieter amplifier."
        + " With thresholds.count = 1, the total efficiency can still be measured."
        * bool(below)
    )


def pixels(steps: str, stated: int) -> str:
    return (
        f"The staircase has {steps} steps, but detector.pixels is {stated}. Correct "
        "detector.pixels; the scan is stored, and the report draws it."
    )


def long_pulses(fwhm_ns: float) -> str:
    return (
        f"The clicks spread over {fwhm_ns:.1f} ns or more, so the light pulses are too long: "
        "the first pixel's signal decays before the last fires, and pulses come out too low. Use "
        "light pulses shorter than 1 ns."
    ) * bool(fwhm_ns >= _LONGEST_NS)


def unrecovered(faint: Staircase, bright: Staircase, rate_hz: float) -> str:
    """Only what the pulse before leaves behind can widen the first peak as the light rises."""
    single_v = faint.height_v(0.5 * faint.chance[0, :3].mean())

    def spread_v(stair: Staircase) -> float:
        clicked, higher = stair.chance[0, :3].mean(), stair.at(1.4 * single_v)
        low_v, high_v = (stair.height_v(higher + p * (clicked - higher)) for p in (0.9, 0.1))
        return float(np.hypot(high_v - low_v, np.diff(stair.level_v).min()))

    return (
        f"The detector does not recover between pulses at {rate_hz / 1e6:g} MHz: the more often "
        "it clicks, the more its pulse heights spread. Lower optics.rate_hz, to a period of five "
        "recovery times or more."
    ) * bool(spread_v(bright) > 1.5 * spread_v(faint))
