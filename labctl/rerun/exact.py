"""Today's orchestrator against a recording, and whether it finds what the run found."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.fitting.fit import Fit
from labctl.bench.settings import UNCHECKED
from labctl.campaign.settings import build_settings
from labctl.campaign.sitting import begin_run, sit
from labctl.campaign.steps import check_same_steps, steps_of
from labctl.errors import InputError, LabctlError
from labctl.rerun.player import Player, RecordingEnds
from labctl.runs.run import Run, label_of
from labctl.runs.writer import RunWriter, reopen_run
from labctl.session.progress import Listener
from labctl.session.stored import Stored

ASPECTS = ("thresholds", "mu", "counts", "fit")
_ASPECT_OF = {"chosen_v": "thresholds", "thresholds_v": "thresholds", "window_starts": "thresholds"}
_ASPECT_OF |= dict.fromkeys(("mu", "dials_db", "losses_db", "full_power_w"), "mu")
_ASPECT_OF |= dict.fromkeys(("histograms", "clicks"), "counts")
_WORKINGS = ("meter_", "laser_level", "answer", "fitted_")
_FIT_TOLERANCE_SIGMAS = 0.02

Difference = tuple[str, str]
"""One of the ASPECTS, and a sentence."""


def play(run: Run, path: Path, listener: Listener | None) -> list[Difference]:
    """Replay each sitting into a new run. Returns what stopped it short of the recording's end."""
    if not run.instruments:
        raise InputError(f"{run.path} holds no recording of instruments, so it cannot be replayed.")
    check_same_steps(run)
    settings, stops = build_settings(UNCHECKED | run.settings), []
    stored, steps = Stored.loads(run.records["campaign"]["calibrations"]), steps_of(settings)
    for sitting in range(1, max(run.sittings, 1) + 1):
        bench = Player(run, sitting).bench(settings)
        first = begin_run(path, bench, stored, "replay", replay_of=run.id)
        try:
            with first if sitting == 1 else reopen_run(path) as writer, suppress(RecordingEnds):
                if sitting == 1:
                    _give_plans(run, writer)
                sit(bench, writer, steps, listener)
        except LabctlError as error:
            # The run may have failed there too, between two records; then nothing is missing.
            end = run.records.get(f"sittings/{sitting}/end")
            if not (end and end["message"].startswith(str(error))):
                stops.append(("counts", f"The replay stopped. {error}"))
    return stops


def _give_plans(run: Run, writer: RunWriter) -> None:
    """Only what was decided then was measured, whatever today's planner or search would say."""
    plans = {key: writer.store(r) for key, r in run.records.items() if "plan" in key.split("/")}
    writer.earlier = replace(writer.earlier, records={**writer.earlier.records, **plans})


def differences(run: Run, again: Run) -> Iterator[Difference]:
    """In the order in which the run was measured."""
    for key, record in run.records.items():
        if not record.tape or key not in again.records:
            continue
        for name, then in record.data.items():
            now = again.records[key].data.get(name)
            if now is None:
                continue
            # How many readings were taken, and in what order, is the procedure's own affair.
            workings = name.startswith(_WORKINGS) or np.shape(then) != np.shape(now)
            if (name in _ASPECT_OF or not workings) and (text := _difference(then, now)):
                yield _ASPECT_OF.get(name, "counts"), f"In {label_of(key)}, {name}{text}."


def unreached(run: Run, again: Run) -> Iterator[Difference]:
    """Where one of the two has records that the other lacks."""
    for key, record in run.records.items():
        if record.tape and key not in again.records:
            yield "counts", f"The replay did not reach {label_of(key)}."
    if run.status == "complete" and again.status != "complete":
        yield "counts", "Today's procedure takes records that the run does not hold."


def fit_differences(stored: Mapping[str, Any], fit: Fit) -> Iterator[Difference]:
    for name in ("total_efficiency", "efficiencies", "p_matrix"):
        allowed = _FIT_TOLERANCE_SIGMAS * stored[f"{name}_sigma"] + 1e-9
        if text := _difference(stored[name], getattr(fit, name), allowed):
            yield "fit", f"In the fit, {name}{text}."


def _difference(then: Any, now: Any, allowed: Any = None) -> str:
    if isinstance(then, str):  # texts are notes; the numbers in them are compared where they arise
        return ""
    then, now = np.asarray(then), np.asarray(now)
    if then.shape != now.shape:
        return f" had the shape {then.shape} and now has {now.shape}"
    if allowed is None:
        allowed = 1e-9 * np.abs(then) if then.dtype.kind == "f" else 0
    finite = np.isfinite(then) & np.isfinite(now)
    gap = np.abs(np.where(finite, then, 0) - np.where(finite, now, 0))
    same = (then == now) | (np.isnan(then) & np.isnan(now))
    wrong = np.argwhere(np.where(finite, gap > allowed, ~same))
    if not len(wrong):
        return ""
    at = tuple(wrong[0].tolist())
    return f"{list(at) if at else ''} was {then[at]:.10g} and is now {now[at]:.10g}"
