"""Trying each instrument of a bench, and saying whether it is safe."""

from dataclasses import dataclass
from typing import Any

from labctl.bench import left_on
from labctl.bench.bench import Bench
from labctl.bench.safe import unsafe_text
from labctl.campaign.light_check import LightCheck
from labctl.results import SIMULATED, Notice, Result, Table, plain
from labctl_drivers.roles import Identity


@dataclass(frozen=True)
class InstrumentCheck:
    name: str
    driver: str
    ok: bool
    identity: Identity | None
    problems: list[str]
    """Why it cannot be used, or if `ok`, what a campaign will set, refuse or warn of."""


@dataclass(frozen=True)
class BenchCheck(Result):
    instruments: tuple[InstrumentCheck, ...]
    safe: bool | None
    """None if nothing is known to be wrong, but an instrument worked by hand must be looked at."""
    hazards: tuple[str, ...]
    warnings: tuple[Notice, ...]
    light: LightCheck | None = None
    other_channels: tuple[str, ...] = ()
    """Live channels of the bias source that no bench file or note names. `safe` ignores them."""

    @property
    def ok(self) -> bool:
        stopped = self.safe is False or (self.light and self.light.stops)
        return not stopped and all(instrument.ok for instrument in self.instruments)

    def to_json(self) -> dict[str, Any]:
        return dict(plain(vars(self)))

    def tables(self) -> list[Table]:
        rows = [
            (
                entry.name,
                entry.driver,
                f"{entry.identity.model} {entry.identity.serial}" if entry.identity else "-",
                " ".join(["ok." if entry.ok else "FAILED.", *entry.problems]),
            )
            for entry in self.instruments
        ]
        verdict = {
            True: "Safe: the laser is off, the shutters are shut and the bias is at zero.",
            None: f"Check by eye whether {' or '.join(self.hazards)}.",
            False: f"NOT SAFE: {'; '.join(self.hazards)}. Run `labctl safe --bench FILE`.",
        }[self.safe]
        safety = [(verdict,)]
        if self.other_channels:
            others = ", ".join(self.other_channels)
            safety.append((f"Still biased, and left alone since they may be in use: {others}.",))
        return [
            Table("Instruments", ("", "driver", "found", "state"), rows),
            *(self.light.tables() if self.light else ()),
            Table("Safety" + " (SIMULATED)" * (SIMULATED in self.warnings), ("",), safety),
        ]


def inspect(bench: Bench, found: left_on.Findings) -> BenchCheck:
    others = left_on.other_channels(bench, besides=found.channels)
    entries = tuple(_try(bench, name) for name in bench.settings.instruments)
    warnings = [SIMULATED] if bench.settings.simulated else []
    if bench.settings.simulation:
        text = "These are twins: no real instrument was touched. Name yours with --bench FILE."
        warnings.append(Notice("no_real_bench", text))
    if found.failures:
        warnings.append(Notice("not_safe", unsafe_text(found.failures)))
    hazards = tuple(found.present or found.failures or found.unknown)
    return BenchCheck(entries, found.safe, hazards, tuple(warnings), other_channels=tuple(others))


def _try(bench: Bench, name: str) -> InstrumentCheck:
    driver = bench.settings.instruments[name].driver
    try:
        problems = [*bench.problems(name), *(bench.optional(name, "cautions") or ())]
        return InstrumentCheck(name, driver, True, bench.identities[name], problems)
    except Exception as error:  # a library's own, too
        return InstrumentCheck(name, driver, False, None, [str(error) or repr(error)])
