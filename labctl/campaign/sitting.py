"""A sitting from start to end: the bench made safe round its steps, and its outcome on record."""

import json
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from labctl.bench.bench import Bench
from labctl.bench.safe import left_safe
from labctl.bench.signals import catching_signals
from labctl.errors import InputError, LabctlError, MeasurementError
from labctl.measurements.measurement import Measurement
from labctl.runs.record import Record
from labctl.runs.run import Run
from labctl.runs.writer import RunWriter, create_run
from labctl.session import cold
from labctl.session.acquire import rate_agrees
from labctl.session.progress import Forecast, Listener, Progress
from labctl.session.session import Session
from labctl.session.stored import Stored
from labctl_drivers.errors import TransientError


def check_same_instruments(bench: Bench, run: Run) -> None:
    if run.points and not run.instruments:
        raise InputError(
            f"The list of instruments in {run.path} is damaged, so labctl cannot tell that these "
            "are the same. Its points can still be fitted; start a new run for more."
        )
    if added := run.instruments and set(bench.identities) - set(run.instruments):
        raise InputError(f"{run.path} was begun with no {min(added)}, so it cannot gain one.")
    for name, then in run.instruments.items():
        was, now = then["identity"], bench.identities[name]
        # A model that tells no serial goes by its address, which `resume --bench` may change.
        by_address = was["serial"].startswith("at ") and now.serial.startswith("at ")
        mark = "firmware" if by_address else "serial"
        if (was["model"], was[mark]) != (now.model, getattr(now, mark)):
            raise InputError(
                f"{run.path} was begun with {was['model']} {was['serial']} as its {name}, but "
                f"{now.model} {now.serial} is there now. Put it back, or start a new run."
            )


def _measure(
    bench: Bench, writer: RunWriter, steps: Sequence[Measurement], listener: Listener | None
) -> None:
    """Take every record that the run lacks. The caller makes the bench safe before and after."""
    settings, folder = bench.settings, f"sittings/{writer.sitting}"
    session = Session(bench, writer, Forecast([step.plan_s(settings) for step in steps]), listener)
    opening = {"instruments": json.dumps(bench.describe()), "previous": writer.earlier.status}
    if writer.sitting == 1:
        del opening["previous"]
    writer.store(Record(f"{folder}/instruments", opening))
    stored = Stored.loads(writer.earlier.records["campaign"]["calibrations"])
    unjoined = [found for found in writer.earlier.warnings if found.code == "journal_missing"]
    for warning in (*unjoined, *stored.warnings(settings.calibration.max_age_days)):
        session.warn(warning.code, warning.message)

    with ExitStack() as undo:
        # The clean-up must not depend on the disk.
        undo.callback(setattr, bench.relay, "listener", bench.relay.listener)
        bench.relay.listener = session.tell
        undo.enter_context(cold.kept(session))
        for step in steps:
            step.put_back(session)
        session.take(f"{folder}/start", partial(_start, session), label="sync and laser power")
        if settings.checks.meter or settings.checks.attenuators:
            session.take(f"{folder}/checks", session.light.check, label="meter and attenuators")
        if settings.calibration.mode != "each_point":
            session.take(f"{folder}/curves", partial(_curves, session), label="attenuator curves")
        for step in steps:
            session.forecast.next_step()
            session.folder = step.folder
            session.tell("step", step.name)
            assert step.run
            step.run(session)


def _start(session: Session) -> dict[str, Any]:
    full_power_w = session.light.start()
    rate_hz, wanted_hz = session.tagger.sync_rate_hz(), session.settings.optics.rate_hz
    session.keep({"full_power_w": full_power_w, "sync_rate_hz": rate_hz})
    if not rate_hz:
        raise MeasurementError(
            "The tagger sees no sync. Check the cable from the laser's trigger output to the "
            "tagger's start input, and that input's threshold."
        )
    if not rate_agrees(session, rate_hz):
        raise TransientError(
            f"The sync runs at {rate_hz:,.0f} Hz, but optics.rate_hz is {wanted_hz:,.0f}. Check "
            "the laser's rate and the sync threshold."
        )
    session.keep_states()
    return {"detector_ratio": session.light.ratio}


def _curves(session: Session) -> None:
    for name, curve in zip(session.settings.attenuators, session.light.use_curves(), strict=True):
        dials, visits = f"{name}_dial_db", f"{name}_visits_db"
        session.keep({dials: curve.dial_db, visits: curve.visits_db}, {visits: ("visit", dials)})


def begin_run(
    path: Path, bench: Bench, stored: Stored, origin: str = "campaign", **header: str
) -> AbstractContextManager[RunWriter]:
    settings = bench.settings
    return create_run(
        path,
        settings.model_dump(mode="json"),
        simulated=settings.simulated,
        origin=origin,
        calibrations=stored.dumps(),
        **header,
    )


def sit(
    bench: Bench, writer: RunWriter, steps: Sequence[Measurement], listener: Listener | None = None
) -> None:
    if listener:  # making safe may ask the operator too
        bench.relay.listener = lambda kind, text: listener(Progress(kind, text, 0.0))
    with catching_signals() as signals:
        writer.undisturbed = signals.held
        try:
            with left_safe(bench, signals, records_checked=True):
                sitting = partial(_measure, bench, writer, steps, listener)
                cold.through_warm_ups(bench, writer, sitting)
        except BaseException as error:
            status = "failed" if isinstance(error, Exception) else "interrupted"
            with suppress(LabctlError):  # a full disk must not hide the first error
                writer.end(status, " ".join([str(error), *getattr(error, "__notes__", [])]))
            raise
        signals.hold = True
        writer.end("complete")
