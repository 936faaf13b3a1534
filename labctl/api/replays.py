"""A stored run again, with no hardware."""

from dataclasses import replace

from labctl.campaign.runner import new_run_path
from labctl.campaign.settings import Overrides
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.report.writing import write_run_report
from labctl.rerun.replay_result import Replay
from labctl.rerun.replaying import replayed, resimulated
from labctl.runs.run import load_run
from labctl.session.progress import Listener


def replay(
    run: StrPath,
    *,
    resimulate: bool = False,
    out: StrPath | None = None,
    overrides: Overrides = None,
    progress: Listener | None = None,
) -> Replay:
    """Drive today's orchestrator against a run's recording, and compare. The run is only read.

    Args:
        run: The run file; nothing else is needed.
        resimulate: Use twins built from what the run measured, with fresh noise. `agrees` then
            says whether the stored counts are consistent with an ideal detector of that kind.
        out: Where to store the new run, with its report.
        overrides: With `resimulate`, settings for a "what if".
        progress: Called with each `Progress`.
    """
    if overrides and not resimulate:
        raise InputError("A recording cannot answer for other settings. Add --resimulate.")
    original = load_run(run)
    path = None if out is None else new_run_path(out, simulated=True)
    if resimulate:
        outcome = resimulated(original, path, overrides, progress)
    else:
        outcome = replayed(original, path, progress)
    if path is None:
        return outcome
    report = write_run_report(outcome.result)
    return replace(outcome, result=replace(outcome.result, report=report))
