"""The step that measures unknown light."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labctl.analysis.windows import find_window
from labctl.bench.settings import Settings
from labctl.errors import InputError, MeasurementError
from labctl.measurements.source.analysis import load_detector
from labctl.measurements.source.settings import Source
from labctl.readouts.thresholds.stored_scan import heights_of
from labctl.runs.run import load_run
from labctl.session import acquire
from labctl.session.readout import Pass
from labctl.session.session import Session
from labctl_drivers.roles import Request

_FIRST_LOOK_S = 0.1
_BASELINE_LOOKS, _BASELINE_LOOK_S = 3, 0.02
_HANDOVER = "source_handover"


def check_limits(settings: Settings) -> None:
    source, steps = settings.of(Source), settings.campaign.steps
    if steps[-1] != "source":
        raise InputError("List source last in campaign.steps: it takes the fibre and the sync.")
    if source.detector_copy:
        model = load_detector(source.detector_copy).model
        if model.name != settings.detector.model:
            raise InputError(
                f"{source.detector} was fitted with the model {model.name}, but detector.model is "
                f"{settings.detector.model}. Name this detector's file in source.detector."
            )
        if model.name == "pixels" and (pixels := model.pixels) != settings.detector.pixels:
            raise InputError(
                f"{source.detector} is a detector of {pixels} pixels, but detector.pixels is "
                f"{settings.detector.pixels}. Name this detector's file in source.detector."
            )
    elif "sweep" not in steps:
        raise InputError(
            "The source step needs a characterised detector. List sweep before it in "
            "campaign.steps, or name a detector file in source.detector."
        )


def plan_s(settings: Settings) -> list[float]:
    return [settings.of(Source).seconds]


def run(session: Session) -> None:
    passes, clock = session.readout.passes, session.bench.clock
    # On record before the operator is asked, so that even a kill leaves word of the moved cables.
    key = f"sittings/{session.sitting}/{_HANDOVER}"
    session.take(key, lambda: {"time_s": clock.now_s()}, label="handover to the source")
    session.forecast.replan([session.settings.of(Source).seconds] * len(passes))
    for number, reading in enumerate(passes, 1):
        label = "unknown source" + f", pass {number}/{len(passes)}" * (len(passes) > 1)
        session.take(f"source/{number:04d}", partial(_measure, session, reading), label=label)


def put_back(session: Session) -> None:
    """A resumed run checks its thresholds with the bench's own laser."""
    if any(record.key.endswith(_HANDOVER) for record in session.earlier.below("sittings")):
        text = (
            "Put the detector's fibre back on the bench, and the laser's trigger on the sync input."
        )
        ask = partial(session.bench.operator.ask, Request(text, "fibre", "detector"))
        session.take(f"sittings/{session.sitting}/source_put_back", ask, label="bench put back")


def _measure(session: Session, reading: Pass) -> dict[str, Any]:
    session.darken(fibre="source")
    shift, bins = _find_pulses(session)
    starts, sunk_v = tuple((s + shift) % bins for s in reading.window_starts), _sunk_v(session)
    moved = replace(reading, window_starts=starts, thresholds_v=_lowered(session, reading, sunk_v))
    acquire.acquire_point(session, moved, session.settings.of(Source).seconds, "the unknown source")
    return {"window_shift_bins": shift}


def _sunk_v(session: Session) -> float:
    """How far an AC-coupled baseline lies below zero. The click rates tell, as μ is unknown."""
    if not any(volts for _, volts in session.readout.sinking):
        return 0.0
    heights, sunk_v = heights_of(load_run(session.earlier.path).records["thresholds/scan"]), 0.0
    if heights is None:
        raise MeasurementError(
            "The baseline sinks with the click rate, and the scan's spectrum is not believable "
            "enough to follow it. Start a new run with a lower thresholds.count."
        )
    pulses = _BASELINE_LOOK_S * session.settings.optics.rate_hz
    for _ in range(_BASELINE_LOOKS):  # thresholds that are too high miss some of the clicks
        counts: list[int] = []
        for reading in session.readout.passes:
            acquire.set_thresholds(session, _lowered(session, reading, sunk_v))
            counts += session.tagger.count(_BASELINE_LOOK_S)[: len(reading.levels)].tolist()
        mean_v = np.minimum(np.divide(counts, pulses), 1) @ heights.steps_v[: len(counts)]
        sunk_v = float(heights.sinking_v(mean_v))
    return sunk_v


def _lowered(session: Session, reading: Pass, by_v: float) -> tuple[float, ...]:
    if not by_v:
        return reading.thresholds_v
    return tuple(round(max(v - by_v, session.readout.floor_v), 4) for v in reading.thresholds_v)


def _find_pulses(session: Session) -> tuple[int, int]:
    """How many bins later than the laser's the source's pulses come, and the bins in a period.

    The bench's own light is blocked, so a peak also proves that the source is connected.
    """
    first, seconds = session.readout.passes[0], session.settings.of(Source).seconds
    for duration_s in sorted({min(_FIRST_LOOK_S, seconds), seconds}):
        counts = acquire.histogram(session, first.thresholds_v, duration_s).counts[0]
        if (start := find_window(counts, first.window_bins)) is not None:
            return start - first.window_starts[0], len(counts)
    acquire.confirm_alive(session, session.readout.single_photon_v)
    raise MeasurementError(
        "No pulses of the unknown source arrive. Check that it is on, that its fibre is on the "
        "detector, and that its trigger is on the sync input."
    )
