"""Whether a bench answers and is safe, and making it safe."""

from dataclasses import dataclass, replace
from typing import Any

from labctl.api.light_check import LightCheck, walk
from labctl.bench import left_on
from labctl.bench.bench import Bench
from labctl.bench.connect import check_entries, connect
from labctl.bench.safe import unsafe_text
from labctl.bench.signals import catching_signals
from labctl.bench.unattended import unattended
from labctl.campaign.settings import Overrides, load_settings
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.results import SIMULATED, Notice, Result, Table, plain
from labctl_drivers.roles import Identity, Operator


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


def check(
    bench: StrPath | None = None,
    *,
    overrides: Overrides = None,
    light: bool = False,
    campaign: StrPath | None = None,
    operator: Operator | None = None,
) -> BenchCheck:
    """Try each instrument, and say whether the bench is safe now. Only `light` changes anything.

    Args:
        light: Go on through the light path at zero bias, say what would stop the campaign, and
            leave the bench safe.
        campaign: The campaign file that `light` judges. Without one: the paper's sweep.
        operator: As for `run_campaign`.
    """
    if campaign is not None and not light:
        raise InputError("Only --light looks at a campaign file. Add that, or leave the file out.")
    settings = load_settings(campaign, bench, overrides)
    check_entries(settings)
    noted = left_on.look_at_notes(settings)
    with connect(settings, operator, tolerant=True) as opened:
        before = _inspect(opened, left_on.look(opened) + noted)
        if not light:
            return before
        if failed := [entry.name for entry in before.instruments if not entry.ok]:
            stop = f"The light path was not tried, since {', '.join(failed)} cannot be used."
            return replace(before, light=LightCheck(stops=[stop]))
        if noted.safe is False:
            stop = "The light path was not tried, since an earlier labctl left something on."
            return replace(before, light=LightCheck(stops=[stop]))
        found, warnings = walk(opened)
        after = _inspect(opened, left_on.look(opened) + noted)
        return replace(after, light=found, warnings=(*after.warnings, *warnings))


def make_safe(
    bench: StrPath | None = None, *, overrides: Overrides = None, operator: Operator | None = None
) -> BenchCheck:
    """Switch the laser off, shut the shutters and ramp the bias to zero, as after a kill.

    The same is done to what a killed labctl noted as open, if it shares an instrument with this
    bench. Other live channels of the bias source are only named, in `other_channels`.
    An instrument that fails does not stop the others; `safe` and `warnings` tell of it.
    """
    settings = load_settings(bench=bench, overrides=overrides)
    operator = left_on.AskingOnce(operator)
    with catching_signals() as signals:
        noted = left_on.secure_notes(settings, operator, signals)
        with (
            connect(settings, operator, tolerant=True) as opened,
            unattended(opened, signals, cautions=False),
        ):
            return _inspect(opened, left_on.secure(opened) + noted)


def _inspect(bench: Bench, found: left_on.Findings) -> BenchCheck:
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
