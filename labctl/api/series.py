"""One campaign, repeated over the values of some settings."""

from labctl.campaign.series_plan import plan_series
from labctl.campaign.series_result import SeriesResult
from labctl.campaign.series_runner import new_folder, run_planned
from labctl.campaign.settings import Overrides
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.report.writing import REPORTS
from labctl.session.progress import Listener
from labctl_drivers.roles import Operator


def run_series(
    campaign: StrPath | None = None,
    *,
    vary: Overrides = None,
    bench: StrPath | None = None,
    out: StrPath | None = None,
    overrides: Overrides = None,
    report: bool = True,
    progress: Listener | None = None,
    operator: Operator | None = None,
) -> SeriesResult:
    """Repeat a campaign for every combination of some settings' values, into the folder `out`.

    `vary` adds to the campaign file's [series]: `{"detector.bias_ua": [9, 10, 11]}`. The other
    arguments are those of `run_campaign`. A fault of the bench raises. If only a detector fails,
    the others are measured, and the result's `status` is partial.
    """
    if not (series := plan_series(campaign, bench, overrides, vary)):
        raise InputError("Nothing is varied. Give `vary`, or the campaign file a [series].")
    reports = REPORTS if report else None
    return run_planned(series, new_folder(out, series), reports, progress, operator)
