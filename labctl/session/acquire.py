"""One acquisition, with the checks that keep a bad one out of the fit."""

import math
from collections.abc import Sequence

from labctl.analysis.windows import find_window, window_count
from labctl.errors import DetectorError, InputError
from labctl.runs.point import POINT_AXES, Point, point_data
from labctl.session.readout import Pass, bin_width_ps
from labctl.session.session import LatchedError, Session
from labctl_drivers.errors import TransientError
from labctl_drivers.roles import Histograms


def rate_agrees(session: Session, rate_hz: float) -> bool:
    wanted_hz = session.settings.optics.rate_hz
    return abs(rate_hz - wanted_hz) <= max(5e-4 * wanted_hz, 20)


def inputs_at_once(session: Session) -> int:
    """How many inputs can count every pulse beside the sync, within the tagger's rate."""
    spec = session.tagger.spec()
    return int(
        min(max(0.9 * spec.max_rate_cps / session.settings.optics.rate_hz - 1, 1), spec.inputs)
    )


def set_thresholds(session: Session, thresholds_v: Sequence[float]) -> list[float]:
    """Spare inputs repeat the last threshold, or count nothing if tags are scarce."""
    spec = session.tagger.spec()
    spare_v = thresholds_v[-1] if inputs_at_once(session) == spec.inputs else spec.max_threshold_v
    wanted_v = [*thresholds_v, *[spare_v] * (spec.inputs - len(thresholds_v))]
    applied_v = [session.tagger.set_threshold_v(i, float(v)) for i, v in enumerate(wanted_v, 1)]
    return applied_v[: len(thresholds_v)]


def confirm_alive(session: Session, threshold_v: float, expected_cps: float = 0.0) -> None:
    """A latch lasts until the bias is reset, so a detector that counts now did so throughout."""
    set_thresholds(session, [threshold_v])
    for duration_s in (0.01, 0.1, 1.0):
        count = int(session.tagger.count(duration_s)[0])
        if count >= 10:
            break
    if not count or count + 5 * math.sqrt(count) < 0.5 * expected_cps * duration_s:
        raise LatchedError(
            "The detector has stopped counting: it has latched, or no light reaches it. Check its "
            "fibre and its temperature, or lower the bias or μ."
        )


def histogram(session: Session, thresholds_v: Sequence[float], duration_s: float) -> Histograms:
    """One whole period on every input."""
    session.keep({"thresholds_v": set_thresholds(session, thresholds_v)})
    bin_ps = bin_width_ps(session.settings, session.tagger.spec())
    taken = session.tagger.histogram(duration_s, bin_ps, session.settings.optics.period_ps)
    check_sync(session, taken)
    return taken


def check_sync(session: Session, taken: Histograms) -> None:
    if not rate_agrees(session, taken.starts / taken.duration_s):
        raise TransientError(
            f"The sync gave {taken.starts:,} pulses in {taken.duration_s:g} s, which is not "
            "optics.rate_hz. Check the sync cable and its threshold."
        )


def keep_point(session: Session, taken: Histograms, reading: Pass, label: str) -> Point:
    data = point_data(
        taken.counts,
        bin_ps=taken.bin_ps,
        duration_s=taken.duration_s,
        pulses=taken.starts,
        levels=reading.levels,
        window_starts=reading.window_starts,
        window_bins=reading.window_bins,
    )
    session.keep(data, POINT_AXES)
    return Point(label, data)


def check_point(session: Session, point: Point) -> None:
    """Refuse counts that cannot be right. The raw histograms are kept either way."""
    try:
        session.keep({"at_least": point.at_least})
        session.keep({"clicks": point.clicks})
    except InputError as error:
        raise DetectorError(str(error)) from None
    width = point.data["window_bins"]
    for row, inside in enumerate(point.at_least):
        start = find_window(point.histograms[row], width)
        best = 0 if start is None else window_count(point.histograms[row], start, width)
        if inside + 5 * math.sqrt(best) < 0.95 * best:
            raise DetectorError(
                f"In {point.label}, the window of input {row + 1} misses {1 - inside / best:.1%} "
                "of the peak. Check thresholds.window_centres_ns, and that no cable has changed."
            )


def acquire_point(
    session: Session, reading: Pass, duration_s: float, label: str, *, checked: bool = True
) -> Point:
    """Acquire and check a point, with the light that the caller has set."""
    taken = histogram(session, session.readout.thresholds_v(reading, session.mu), duration_s)
    point = keep_point(session, taken, reading, label)
    session.keep_states()
    confirm_alive(session, session.readout.single_photon_v, point.at_least[0] / duration_s)
    if checked:
        check_point(session, point)
    return point


def acquire(session: Session, duration_s: float) -> Point:
    """In a step: record one period on every input, with the campaign's thresholds and windows.

    The record gains the histograms and `clicks`. A latch or a lost sync makes it be taken again.
    With more thresholds than inputs, the lowest ones are used.
    """
    return acquire_point(session, session.readout.passes[0], duration_s, session.bench.tape.key)
