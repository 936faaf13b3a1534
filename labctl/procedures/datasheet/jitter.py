"""The step that records when single photons are detected, in the tagger's finest bins."""

from functools import partial

import numpy as np

from labctl.analysis.curves.peaks import find_regions
from labctl.bench.guard import check_light
from labctl.procedures import acquire
from labctl.procedures.datasheet import counting
from labctl.procedures.datasheet.detour import Detour, Errand, as_before
from labctl.procedures.session import LatchedError, Session
from labctl.procedures.step import Step
from labctl_drivers.errors import TransientError
from labctl_drivers.roles import Request

_BACK = "Put the sync cable and the detector's cables back on the tagger's inputs, each as it was."
_DETOUR = Detour("jitter", Request(_BACK, "cabling", "normal"))


def _run(session: Session) -> None:
    if not (cabling := session.tagger.spec().fine_cabling):
        session.take("jitter/histogram", partial(_histogram, session), label="jitter")
        return
    with _DETOUR.taken(session):
        recable = Errand(session, Request(cabling, "cabling", "fine"), due=True)
        measure = partial(_recabled, session, recable)
        taken = session.take("jitter/histogram", measure, label="jitter")
        # If the histogram is from an earlier sitting, this one began by putting the cables back.
        restore = Errand(session, _DETOUR.back, due=taken.sitting == session.sitting)
        session.take(
            _DETOUR.back_key, partial(as_before, session, restore), label="check of cables"
        )


def _recabled(session: Session, errand: Errand) -> None:
    errand.ask_if_due()
    try:
        _histogram(session)
    except (TransientError, LatchedError) as error:
        errand.confirm(False, f"The tagger may not be cabled for jitter. {error}")


def _histogram(session: Session) -> None:
    options, period_ps = session.settings.jitter, session.settings.optics.period_ps
    session.illuminate(options.mu)
    session.keep({"threshold_v": counting.listen(session, session.readout.single_photon_v)})
    taken = session.tagger.fine_histogram(options.seconds, period_ps)
    time_ps = (np.arange(taken.counts.shape[1]) + 0.5) * taken.bin_ps
    session.keep(vars(taken) | {"time_ps": time_ps}, {"counts": ("input", "time_ps")})
    session.keep_states()
    if not acquire.rate_agrees(session, taken.starts / taken.duration_s):
        raise TransientError(
            f"The sync gave {taken.starts:,} pulses in {taken.duration_s:g} s, which is not "
            "optics.rate_hz. Check the sync cable."
        )
    if not find_regions(taken.counts[0].astype(float)):
        raise LatchedError(
            "The histogram has no peak: the detector has latched, or its pulses do not arrive. "
            "Check its cable, or raise jitter.seconds."
        )


STEP = Step(
    "jitter",
    _run,
    plan_s=lambda settings: (settings.jitter.seconds,),
    check=lambda settings: check_light(settings, settings.jitter.mu),
    put_back=_DETOUR.put_back,
)
