"""Finding a meter's range."""

import math

from labctl.errors import MeasurementError
from labctl_drivers.errors import OverRangeError
from labctl_drivers.roles import PowerMeter

_HEADROOM = 1.2
_TOP_W = 1e3


def find_range(meter: PowerMeter, guess_w: float = math.inf) -> tuple[float, float]:
    """Hold the range that suits the present light. Returns its full scale and a reading on it."""
    full_scale_w = meter.set_range_w(min(_HEADROOM * guess_w, _TOP_W))
    try:
        reading_w = meter.read_power_w()
    except OverRangeError as error:
        if guess_w < math.inf:
            return find_range(meter)
        raise MeasurementError(
            f"The meter is out of range: the light is too bright for its top range of "
            f"{full_scale_w:g} W. Lower the laser's power or add a fixed attenuator."
        ) from error
    # A reading low in its range is mostly offset, so come down a few decades at a time.
    while (lower_w := meter.set_range_w(_needed_w(reading_w, full_scale_w))) != full_scale_w:
        settled, full_scale_w = lower_w > full_scale_w, lower_w
        reading_w = meter.read_power_w()
        if settled:
            break
    return full_scale_w, reading_w


def _needed_w(reading_w: float, full_scale_w: float) -> float:
    return _HEADROOM * abs(reading_w) + 2e-3 * full_scale_w
