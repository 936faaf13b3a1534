"""A run's record of its threshold scan, read back as staircases and a spectrum."""

from weakref import WeakKeyDictionary

import numpy as np

from labctl.analysis.heights import Heights, Staircase
from labctl.readouts.thresholds.staircase_fit import Valley, fit_heights
from labctl.readouts.thresholds.staircases import spectrum_of
from labctl.results import Notice
from labctl.runs.record import Record

# A second fit takes a second, and the sweep and the report both need it.
_REFITTED: WeakKeyDictionary[Record, Heights | None] = WeakKeyDictionary()


def staircases(scan: Record) -> list[Staircase]:
    """In the order in which they were taken."""
    # The first release scanned in one light, and stored no background.
    mus = scan.data.get("light_mu", np.full(len(scan["level_v"]), scan.data.get("mu", 0.0)))
    strays = scan.data.get("strays", np.zeros(len(mus)))
    chance = (scan["counts"] - scan.data.get("background", 0)) / scan["pulses"]
    stairs = []
    for mu in dict.fromkeys(mus.tolist()):
        own = mus == mu
        pulses = scan["pulses"][own][0]
        stairs.append(Staircase(mu, scan["level_v"][own], chance[:, own], pulses, strays[own][0]))
    return stairs


def heights_of(scan: Record | None) -> Heights | None:
    """As a run's scan fitted them. If that is not believable, from a new fit, or else None."""
    if scan is None or (stored := _as_stored(scan)) is None:
        return None
    if stored.believable == stored.seen:
        return stored
    if scan not in _REFITTED:
        _REFITTED[scan] = _refitted(scan)
    return _REFITTED[scan]


def spectrum_warnings(scan: Record | None) -> list[Notice]:
    if scan is None or (stored := _as_stored(scan)) is None or stored.believable == stored.seen:
        return []
    text = (
        f"The spectrum of pulse heights that this run stored is not believable above "
        f"{stored.believable} clicks: a peak there is far wider than the one below, or out of step."
    )
    if len(scan["chosen_v"]) > stored.believable:
        text += " The thresholds above that may count other numbers of clicks than they stand for."
    if heights_of(scan):
        text += " The stored scan was fitted again, and the result rests on the new spectrum."
    else:
        text += (
            " It is not used, so the errors may be too small. Look at the scan in the report, and "
            f"measure again with thresholds.count = {stored.believable}."
        )
    return [Notice("spectrum_not_believable", text)]


def _as_stored(scan: Record) -> Heights | None:
    if "fitted_parameters" not in scan.data:
        return None
    return Heights(scan["fitted_parameters"], len(scan["counts"]), scan["fitted_root"])


def _refitted(scan: Record) -> Heights | None:
    """None unless the new spectrum is believable, and has a peak for every threshold."""
    stairs = staircases(scan)
    most = len(scan["level_v"])  # no scan shows more peaks than it has levels
    spectrum = spectrum_of(stairs[:1], most, None)
    while spectrum.lights < len(stairs) and not spectrum.top_left_out:
        spectrum = spectrum_of(stairs[: spectrum.lights + 1], most, spectrum)
    columns = [scan[f"valley_{name}"].tolist() for name in Valley.__dataclass_fields__]
    valleys = [Valley(*row) for row in zip(*columns, strict=True)]
    valleys = [valley for valley in valleys if valley.light < spectrum.lights]
    heights = fit_heights(spectrum.heights, stairs[: spectrum.lights], valleys).heights
    if heights.believable < heights.seen or heights.seen < len(scan["chosen_v"]):
        return None
    return heights
