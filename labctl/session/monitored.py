"""What `monitor` has read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import fmean
from typing import Any

from labctl.results import Notice, Result, Table, is_simulated, plain
from labctl.session.monitor import Reading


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
