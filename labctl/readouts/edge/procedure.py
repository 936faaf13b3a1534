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

# Derived: so many detected photons fill the classes of one, two and three about alike.
_LOOK_PHOTONS = 1.5
# A convention: the look lasts so many of the scan's dwells, as that at the windows does.
_LOOK_DWELLS = 10
# A convention: if every pulse clicks, this part is taken to be empty.
_FEWEST_EMPTY = 1e-3
# Conventions: the check for a latch waits for so many clicks, within these times.
_ALIVE_CLICKS, _SHORTEST_S, _LONGEST_S = 200, 0.01, 1.0
# A judgement: a detector has latched if it is so many σ under this part of its rate.
_LATCH_SIGMAS, _LATCH_PART = 5, 0.5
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
        resumed = look.sitting < session.sitting
        if resumed and CHANGE.back_key not in session.earlier.records:  # the sweep goes on
            key = f"sittings/{session.sitting}/edges"
            look = session.take(key, measure, label="check of the edges")
        yield partial(_point, session, Point("", look.data))
        if cabling:
            back = partial(as_before, session, Errand(session, CHANGE.back, due=True))
            session.take(CHANGE.back_key, back, label="check of cables")


def _look(session: Session, recable: Errand) -> dict[str, Any]:
    """See that there are peaks to cut between, before the sweep spends its time."""
    recable.ask_if_due()
    try:
        look = _in_suitable_light(session)
    except (TransientError, LatchedError) as error:
        if not session.tagger.spec().fine_cabling:
            raise
        recable.confirm(False, f"The tagger may not be cabled for its finest bins. {error}")
    peaks = len(visible_peaks(round_the_peaks(look)))
    if peaks < 2:
        raise SetupError(
            f"The delays, in bins of {look.data['fine_bin_ps']} ps, show no peak for two photons "
            "beside that for one. The edge needs light pulses and a tagger that are well under "
            "100 ps; a higher threshold parts the peaks more. The efficiency alone can be measured "
            'with readout.kind = "thresholds", detector.model = "loss" and thresholds.count = 1.'
        )
    return {"peaks": peaks}


def _in_suitable_light(session: Session) -> Point:
    """A short probe tells how much light the look needs."""
    readout, label = session.readout, "the look at the edges"
    probe_mu = min(readout.mu, 1.0)
    session.shine(session.light.near(probe_mu))
    probe = _lit(session, readout.passes[0], readout.dwell_s, label)
    photons = -math.log(max(1 - probe.at_least[0] / probe.pulses, _FEWEST_EMPTY))

    wanted_mu = float(f"{probe_mu * _LOOK_PHOTONS / photons:.2g}")
    session.shine(session.light.near(min(wanted_mu, readout.most_mu, session.light.most_mu())))
    return _lit(session, readout.passes[0], _LOOK_DWELLS * readout.dwell_s, label)


def _point(
    session: Session, look: Point, reading: Pass, duration_s: float, label: str, checked: bool
) -> Point:
    if not session.mu:
        return _unlit(session, look, reading, duration_s, label)
    point = _lit(session, reading, duration_s, label)
    session.keep_states()
    _confirm_alive(session, point.at_least[0] / point.pulses)
    if checked:
        acquire.check_point(session, point)
    return point


def _unlit(session: Session, look: Point, reading: Pass, duration_s: float, label: str) -> Point:
    """There is no peak, so the window is that of the look."""
    fine, coarse = _histograms(session, reading, duration_s)
    if fine.counts.size * fine.bin_ps < session.settings.optics.period_ps:
        session.keep({"cut_short": "Without a peak, the tagger's bins lie anywhere."})
    placed = replace(reading, window_starts=tuple(look.data["window_starts"].tolist()))
    return acquire.keep_point(session, coarse, placed, label)


def _lit(session: Session, reading: Pass, duration_s: float, label: str) -> Point:
    """A tagger with too few bins for the period puts the peak where it likes."""
    fine, coarse = _histograms(session, reading, duration_s)
    start = find_window(coarse.counts[0], reading.window_bins)
    if start is None:
        raise LatchedError(
            "The delays have no peak: the detector has latched, or too few pulses arrive. Check "
            "its cable, or raise μ or the time."
        )
    point = acquire.keep_point(session, coarse, replace(reading, window_starts=(start,)), label)
    return Point(label, {**point.data, **_fine_values(fine)})


def _fine_values(fine: Histograms) -> dict[str, Any]:
    return {"fine_histogram": fine.counts, "fine_bin_ps": fine.bin_ps}


def _histograms(
    session: Session, reading: Pass, duration_s: float
) -> tuple[Histograms, Histograms]:
    """The finest one, and the same in the bins of any other point."""
    (threshold_v,) = session.readout.thresholds_v(reading, session.mu)
    session.keep({"thresholds_v": [single_photons.listen(session, threshold_v)]})
    fine = session.tagger.fine_histogram(duration_s, session.settings.optics.period_ps)
    session.keep(_fine_values(fine), {"fine_histogram": ("fine_input", "fine_bin")})
    acquire.check_sync(session, fine)

    bin_ps = min(bin_width_ps(session.settings, session.tagger.spec()), widest_bin_ps(session))
    fine_in_a_bin = max(round(bin_ps / fine.bin_ps), 1)
    counts = np.add.reduceat(fine.counts, np.arange(0, fine.counts.size, fine_in_a_bin), axis=1)
    return fine, replace(fine, counts=counts, bin_ps=fine_in_a_bin * fine.bin_ps)


def _confirm_alive(session: Session, clicked: float) -> None:
    """Not with `count`: while the tagger is recabled, input 1 may hold the sync."""
    optics = session.settings.optics
    needed_s = round(_ALIVE_CLICKS / (clicked * optics.rate_hz), 2)
    duration_s = min(max(needed_s, _SHORTEST_S), _LONGEST_S)
    taken = session.tagger.fine_histogram(duration_s, optics.period_ps)
    count, expected = int(taken.counts.sum()), clicked * taken.starts
    if not count or count + _LATCH_SIGMAS * math.sqrt(count) < _LATCH_PART * expected:
        raise LatchedError(
            "The detector has stopped counting: it has latched, or no light reaches it. Check its "
            "fibre and its temperature, or lower the bias or μ."
        )
