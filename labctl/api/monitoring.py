"""Live rates, for someone who is working at the bench."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import fmean
from typing import Any

from labctl.bench.connect import connect
from labctl.bench.guard import check_bias, check_light
from labctl.bench.safe import left_safe
from labctl.bench.signals import catching_signals
from labctl.campaign.settings import Overrides, load_settings
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.limits import LIMITS
from labctl.readouts.thresholds.settings import Thresholds
from labctl.results import SIMULATED, Notice, Result, Table, is_simulated, plain
from labctl.session.monitor import COUNTING_S, Monitor, Reading
from labctl.session.single_photons import faint_mu
from labctl_drivers.roles import Operator

_MOST_S = COUNTING_S * LIMITS["points"]


@dataclass(frozen=True)
class Monitored(Result):
    readings: Sequence[Reading]
    warnings: tuple[Notice, ...]

    @property
    def means(self) -> dict[str, Any]:
        """Of the readings since the last change of μ, the bias or a threshold."""

        def setting(reading: Reading) -> object:
            return reading.mu, reading.bias_ua, reading.thresholds_v

        last = self.readings[-1]
        same = list(takewhile(lambda r: setting(r) == setting(last), reversed(self.readings)))
        rates_cps = zip(*(r.rates_cps for r in same if r.rates_cps), strict=True)
        found = {name: getattr(last, name) for name in ("mu", "bias_ua", "thresholds_v")}
        found["rates_cps"] = [fmean(column) for column in rates_cps] or None
        names = ("meter_w", "monitor_w", "sync_hz")
        return found | {name: _mean(getattr(r, name) for r in same) for name in names}

    def to_json(self) -> dict[str, Any]:
        return dict(plain({"simulated": is_simulated(self.warnings)} | self.means | vars(self)))

    def tables(self) -> list[Table]:
        means = self.means
        rows = [("μ, by the dials", f"{means['mu']:.3g}"), ("bias", f"{means['bias_ua']:g} µA")]
        for index, level_v in enumerate(means["thresholds_v"]):
            rate = f"{means['rates_cps'][index]:,.0f} /s" if means["rates_cps"] else "not read"
            rows.append((f"input {index + 1}, above {1e3 * level_v:.1f} mV", rate))
        forms = {"meter_w": "{:.3g} W", "monitor_w": "{:.4g} W", "sync_hz": "{:,.0f} Hz"}
        for name, form in forms.items():
            if means[name] is not None:
                rows.append((name.partition("_")[0], form.format(means[name])))
        title = "Means at the last setting" + " (SIMULATED)" * is_simulated(self.warnings)
        return [Table(title, ("", ""), rows)]


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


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
