"""Whether a bench answers and is safe, and making it safe."""

from dataclasses import replace

from labctl.bench import left_on
from labctl.bench.connect import check_entries, connect
from labctl.bench.signals import catching_signals
from labctl.bench.unattended import unattended
from labctl.campaign.bench_check import BenchCheck, inspect
from labctl.campaign.light_check import LightCheck, walk
from labctl.campaign.settings import Overrides, load_settings
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl_drivers.roles import Operator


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
        before = inspect(opened, left_on.look(opened) + noted)
        if not light:
            return before
        if failed := [entry.name for entry in before.instruments if not entry.ok]:
            stop = f"The light path was not tried, since {', '.join(failed)} cannot be used."
            return replace(before, light=LightCheck(stops=[stop]))
        if noted.safe is False:
            stop = "The light path was not tried, since an earlier labctl left something on."
            return replace(before, light=LightCheck(stops=[stop]))
        found, warnings = walk(opened)
        after = inspect(opened, left_on.look(opened) + noted)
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
            return inspect(opened, left_on.secure(opened) + noted)
