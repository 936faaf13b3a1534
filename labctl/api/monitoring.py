"""Live rates, for someone who is working at the bench."""

import math
from collections.abc import Callable

from labctl.bench.connect import connect
from labctl.bench.guard import check_bias, check_light
from labctl.bench.safe import left_safe
from labctl.bench.signals import catching_signals
from labctl.campaign.settings import Overrides, load_settings
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.limits import LIMITS
from labctl.readouts.thresholds.settings import Thresholds
from labctl.results import SIMULATED
from labctl.session.monitor import COUNTING_S, Monitor
from labctl.session.monitored import Monitored
from labctl.session.single_photons import faint_mu
from labctl_drivers.roles import Operator

_MOST_S = COUNTING_S * LIMITS["points"]


def monitor(
    bench: StrPath | None = None,
    *,
    seconds: float | None = None,
    mu: float | None = None,
    bias_ua: float | None = None,
    threshold_v: float | None = None,
    overrides: Overrides = None,
    operator: Operator | None = None,
    progress: Callable[[str], None] | None = None,
    keys: Callable[[Monitor], str | None] | None = None,
) -> Monitored:
    """Read the tagger, the meter and the sync again and again. Nothing is stored.

    However it ends, the laser is left off, the shutters shut and the bias at zero.

    Args:
        seconds: How long to read for. Without it: until `keys` returns "q".
        mu: Without it: 100,000 photons a second. With 0 the laser stays off.
        bias_ua: Without it: `detector.bias_ua`.
        threshold_v: For every input. Without it: `thresholds.levels_v`, or half the pulses' height.
        progress: Called with each warning as it arises.
        keys: Called after each reading, with an object whose `readings` are those so far. It may
            return keys of the command, such as "b++".
    """
    settings = load_settings(bench=bench, overrides=overrides)
    if seconds is None and keys is None:
        raise InputError("No key can end the monitor here, so give it --seconds.")
    if seconds is not None and not 0 < seconds <= _MOST_S:
        raise InputError(f"--seconds must be above 0, and at most {_MOST_S:,.0f}.")
    for flag, value in (("--mu", mu), ("--threshold-v", threshold_v)):
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{flag} must be 0 or more, not {value:g}.")
    mu = faint_mu(settings, None) if mu is None else mu
    if (bias_ua := settings.detector.bias_ua if bias_ua is None else bias_ua) is None:
        raise InputError("Give --bias-ua, or set detector.bias_ua in the bench file.")
    check_light(settings, mu)
    check_bias(settings, bias_ua)
    levels_v = settings.of(Thresholds).levels_v if threshold_v is None else [threshold_v]

    with (
        connect(settings, operator) as opened,
        catching_signals() as signals,
        left_safe(opened, signals),
    ):
        live = Monitor(opened, mu, bias_ua, progress or (lambda text: None))
        live.start(levels_v or ())
        while True:
            live.read()
            pressed = (keys and keys(live)) or ""
            if "q" in pressed or live.time_s >= (seconds or math.inf):
                break
            live.press(pressed)
    return Monitored(list(live.readings), (*[SIMULATED] * settings.simulated, *live.notices))
