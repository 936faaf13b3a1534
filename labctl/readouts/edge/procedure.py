"""A sweep's acquisitions in the tagger's finest bins, with the cabling that those may need."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labctl.analysis.classes.search import visible_peaks
from labctl.analysis.windows import find_window
from labctl.errors import SetupError
from labctl.readouts.edge.delays import round_the_peaks
from labctl.readouts.readout import Acquire
from labctl.readouts.thresholds.settings import Thresholds
from labctl.runs.point import Point
from labctl.session import acquire, single_photons
from labctl.session.errands import Change, Errand, as_before
from labctl.session.readout import Pass, bin_width_ps
from labctl.session.session import LatchedError, Session
from labctl_drivers.errors import TransientError
from labctl_drivers.roles import Histograms, Request

_BACK = "Put the sync cable and the detector's cables back on the tagger's inputs, each as it was."
CHANGE = Change("readout", Request(_BACK, "cabling", "normal"))

# Light that fills the classes of one, two and three photons about alike, and for how long.
_LOOK_PHOTONS, _LOOK_DWELLS = 1.5, 10
# A judgement: the finest bins span only some 200 ns of a long period, which must hold the window
# and a stretch of background.
_WIDEST_BIN_PS = 5000


def widest_bin_ps(session: Session) -> float:
    """Of the bins in which a point's window is counted."""
    return max(_WIDEST_BIN_PS, 1e3 * session.settings.of(Thresholds).window_ns)


@contextmanager
def listening(session: Session) -> Iterator[Acquire]:
    """Within it, the tagger is cabled for its finest bins."""
    cabling = session.tagger.spec().fine_cabling
    recable = Errand(session, Request(cabling, "cabling", "fine"), due=bool(cabling))
    with ExitStack() as stack:
        if cabling:
            stack.enter_context(CHANGE.taken(session))
        measure = partial(_look, session, recable)
        look = session.take("readout/look", measure, label="look at the edges")
        if look.sitting < session.sitting and CHANGE.back_key not in session.earlier.records:
            key = f"sittings/{session.sitting}/edges"
            look = session.take(key, measure, label="check of the edges")
        yield partial(_point, session, Point("", look.data))
        if cabling:
            back = partial(as_before, session, Errand(session, CHANGE.back, due=True))
            session.take(CHANGE.back_key, back, label="check of cables")


def _look(session: Session, recable: Errand) -> dict[str, Any]:
    """See that there are peaks to cut between, before the sweep spends its time."""
    readout, first = session.readout, session.readout.passes[0]
    recable.ask_if_due()
    try:
        session.shine(session.light.near(mu := min(readout.mu, 1.0)))
        probe = _lit(session, first, readout.dwell_s, "the look at the edges")
        seen = -math.log(max(1 - probe.at_least[0] / probe.pulses, 1e-3))
        most_mu = min(readout.most_mu, session.light.most_mu())
        session.shine(session.light.near(min(float(f"{mu * _LOOK_PHOTONS / seen:.2g}"), most_mu)))
        look = _lit(session, first, _LOOK_DWELLS * readout.dwell_s, "the look at the edges")
    except (TransientError, LatchedError) as error:
        if not session.tagger.spec().fine_cabling:
            raise
        recable.confirm(False, f"The tagger may not be cabled for its finest bins. {error}")
    if (peaks := len(visible_peaks(round_the_peaks(look)))) < 2:
        raise SetupError(
            f"The delays, in bins of {look.data['fine_bin_ps']} ps, show no peak for two photons "
            "beside that for one. The edge needs light pulses and a tagger that are well under "
            "100 ps; a higher threshold parts the peaks more. The efficiency alone can be measured "
            'with readout.kind = "thresholds", detector.model = "loss" and thresholds.count = 1.'
        )
    return {"peaks": peaks}


def _point(
    session: Session, look: Point, reading: Pass, duration_s: float, label: str, checked: bool
) -> Point:
    if not session.mu:  # no peak, so the window is that of the look
        taken, coarse = _histograms(session, reading, duration_s)
        if taken.counts.size * taken.bin_ps < session.settings.optics.period_ps:
            session.keep({"cut_short": "Without a peak, the tagger's bins lie anywhere."})
        placed = replace(reading, window_starts=tuple(look.data["window_starts"].tolist()))
        return acquire.keep_point(session, coarse, placed, label)
    point = _lit(session, reading, duration_s, label)
    session.keep_states()
    _confirm_alive(session, point.at_least[0] / point.pulses)
    if checked:
        acquire.check_point(session, point)
    return point


def _lit(session: Session, reading: Pass, duration_s: float, label: str) -> Point:
    """A tagger with too few bins for the period puts the peak where it likes."""
    taken, coarse = _histograms(session, reading, duration_s)
    if (start := find_window(coarse.counts[0], reading.window_bins)) is None:
        raise LatchedError(
            "The delays have no peak: the detector has latched, or too few pulses arrive. Check "
            "its cable, or raise μ or the time."
        )
    point = acquire.keep_point(session, coarse, replace(reading, window_starts=(start,)), label)
    return Point(label, {**point.data, **_fine(taken)})


def _fine(taken: Histograms) -> dict[str, Any]:
    return {"fine_histogram": taken.counts, "fine_bin_ps": taken.bin_ps}


def _histograms(
    session: Session, reading: Pass, duration_s: float
) -> tuple[Histograms, Histograms]:
    """The finest one, and the same in the bins of any other point."""
    (threshold_v,) = session.readout.thresholds_v(reading, session.mu)
    session.keep({"thresholds_v": [single_photons.listen(session, threshold_v)]})
    taken = session.tagger.fine_histogram(duration_s, session.settings.optics.period_ps)
    session.keep(_fine(taken), {"fine_histogram": ("fine_input", "fine_bin")})
    acquire.check_sync(session, taken)
    bin_ps = min(bin_width_ps(session.settings, session.tagger.spec()), widest_bin_ps(session))
    size = max(round(bin_ps / taken.bin_ps), 1)
    counts = np.add.reduceat(taken.counts, np.arange(0, taken.counts.size, size), axis=1)
    return taken, replace(taken, counts=counts, bin_ps=size * taken.bin_ps)


def _confirm_alive(session: Session, clicked: float) -> None:
    """Not with `count`: while the tagger is recabled, input 1 may hold the sync."""
    optics = session.settings.optics
    duration_s = min(max(round(200 / (clicked * optics.rate_hz), 2), 0.01), 1.0)
    taken = session.tagger.fine_histogram(duration_s, optics.period_ps)
    count = int(taken.counts.sum())
    if not count or count + 5 * math.sqrt(count) < 0.5 * clicked * taken.starts:
        raise LatchedError(
            "The detector has stopped counting: it has latched, or no light reaches it. Check its "
            "fibre and its temperature, or lower the bias or μ."
        )
