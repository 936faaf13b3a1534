"""Counting in the dark, while the laser runs. Some of its light may leak round the shutters."""

from typing import NamedTuple

from labctl.analysis.windows import find_window, quiet_bins
from labctl.session.acquire import check_sync
from labctl.session.readout import coarse_bin_ps
from labctl.session.session import Session

# A peak that is narrower than a bin may still straddle two.
_PEAK_BINS = 2


class Dark(NamedTuple):
    counts: int
    """All of them. They are also there in light, so an efficiency takes them all off."""
    quiet_counts: int
    """Those that are not in step with the laser, in `quiet_s`. They give the dark count rate."""
    quiet_s: float


def count_dark(session: Session, duration_s: float) -> Dark:
    """On input 1, at the threshold that is set and with the light blocked."""
    period_ps = session.settings.optics.period_ps
    bin_ps = coarse_bin_ps(session.settings, session.tagger.spec())
    taken = session.tagger.histogram(duration_s, bin_ps, period_ps)
    check_sync(session, taken)
    counts = taken.counts[0]
    total = int(counts.sum())
    if (start := find_window(counts, _PEAK_BINS)) is None:
        return Dark(total, total, duration_s)
    # Afterpulses and echoes follow the peak, so only the end of the period is clean.
    bins = quiet_bins(len(counts), start, _PEAK_BINS)
    widths_ps = (period_ps - bin_ps * bins).clip(max=bin_ps)  # the last bin may be short
    return Dark(total, int(counts[bins].sum()), duration_s * widths_ps.sum() / period_ps)
