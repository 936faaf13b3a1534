"""A stored run again, from its recording or on twins, and the comparison of the two."""

import tempfile
from pathlib import Path

from labctl.analysis.consistency import consistency
from labctl.bench.connect import connect
from labctl.bench.settings import Settings
from labctl.campaign.settings import Overrides
from labctl.campaign.sitting import begin_run, sit
from labctl.campaign.steps import steps_of
from labctl.campaign.summary import RunResult, fit_values, summarise
from labctl.errors import InputError
from labctl.measurements.sweep.analysis import counts_of
from labctl.rerun import exact
from labctl.rerun.replay_result import Replay
from labctl.rerun.resimulation import twins_of
from labctl.results import Notice
from labctl.runs.run import Run, label_of, load_run
from labctl.session import stored
from labctl.session.progress import Listener


def replayed(run: Run, out: Path | None, progress: Listener | None) -> Replay:
    """Today's procedures against the recording. The new run is kept if `out` names a file."""
    found = [
        (
            "counts",
            f"{label_of(key).capitalize()} has changed since it was stored: its checksum fails.",
        )
        for key in run.damaged
        if not key.startswith("log/")
    ]
    with tempfile.TemporaryDirectory() as scratch:
        path = out or Path(scratch, "replay.h5")
        stops = exact.play(run, path, progress)
        result = summarise(load_run(path))
    found += [*exact.differences(run, result.run), *stops, *exact.unreached(run, result.run)]
    kept = run.records.get(f"sittings/{run.sittings}/fit")
    before = None if kept else summarise(run).fit
    if stored_fit := kept.data if kept else before and fit_values(before):
        no_fit = [("fit", "The replay gives no fit.")]
        found += exact.fit_differences(stored_fit, result.fit) if result.fit else no_fit
    changes = [d for d in found if d[0] == "fit" and run.older and result.fit]
    found = [difference for difference in found if difference not in changes]
    aspects = {aspect: all(aspect != kind for kind, _ in found) for aspect in exact.ASPECTS}
    return Replay(
        result,
        agrees=not found,
        differences=tuple(text for _, text in found),
        out=out,
        warnings=_warnings(run, result),
        aspects=aspects,
        followed=tuple(key for key, r in result.run.records.items() if "followed" in r.data),
        fit_changes=tuple(text for _, text in changes),
    )


def resimulated(
    run: Run, out: Path | None, overrides: Overrides, progress: Listener | None
) -> Replay:
    """The sweep on twins that are built from what the run measured."""
    counts, fit = counts_of(run), summarise(run, replicas=0).fit
    if fit is None:
        raise InputError(f"{run.path} cannot be fitted, so no twins can be built from it.")
    with tempfile.TemporaryDirectory() as scratch:
        path = out or Path(scratch, "replay.h5")
        twin = _on_twins(twins_of(run, fit, overrides), run, path, progress)
        result = summarise(twin)
        # The verdict is on the stored run, so it comes from twins that no "what if" has changed.
        if overrides:
            twin = _on_twins(twins_of(run, fit), run, Path(scratch, "same.h5"), None)
    test = consistency(counts, counts_of(twin), fit.detector)
    return Replay(
        result,
        agrees=not test.differences,
        differences=test.differences,
        out=out,
        warnings=_warnings(run, result),
        consistency=test,
    )


def _warnings(original: Run, again: RunResult) -> tuple[Notice, ...]:
    partial = [warning for warning in original.warnings if warning.code in ("partial", "damaged")]
    own = [warning for warning in again.warnings if warning.code != "partial"]
    return (*partial, *own)


def _on_twins(settings: Settings, run: Run, path: Path, progress: Listener | None) -> Run:
    with (
        connect(settings) as bench,
        begin_run(path, bench, stored.choose(bench), "resimulation", replay_of=run.id) as writer,
    ):
        sit(bench, writer, steps_of(settings), progress)
    return load_run(path)
