"""A sitting from start to end: the bench made safe round it, and its outcome on record."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from labctl.bench.bench import Bench
from labctl.bench.safe import left_safe
from labctl.bench.signals import catching_signals
from labctl.errors import LabctlError
from labctl.procedures.campaign import measure
from labctl.procedures.progress import Listener, Progress
from labctl.procedures.step import Step
from labctl.procedures.stored import Stored
from labctl.runs.writer import RunWriter, create_run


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
    bench: Bench, writer: RunWriter, steps: Sequence[Step], listener: Listener | None = None
) -> None:
    if listener:  # making safe may ask the operator too
        bench.relay.listener = lambda kind, text: listener(Progress(kind, text, 0.0))
    with catching_signals() as signals:
        writer.undisturbed = signals.held
        try:
            with left_safe(bench, signals):
                measure(bench, writer, steps, listener)
        except BaseException as error:
            status = "failed" if isinstance(error, Exception) else "interrupted"
            with suppress(LabctlError):  # a full disk must not hide the first error
                writer.end(status, " ".join([str(error), *getattr(error, "__notes__", [])]))
            raise
        signals.hold = True
        writer.end("complete")
