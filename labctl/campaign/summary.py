"""A run with everything that today's analysis makes of it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labctl.analysis.fitting.fit import Fit
from labctl.analysis.planning.plan_next import precision_of
from labctl.campaign import public_run
from labctl.campaign.steps import measurements_of
from labctl.errors import LabctlError
from labctl.measurements.findings import Findings
from labctl.measurements.sweep.analysis import point_table
from labctl.results import Notice, Result, Table, plain
from labctl.runs.run import Run

_MISSED = "precision_not_reached"


@dataclass(frozen=True, eq=False)
class RunResult(Result):
    """What `run`, `resume` and `show` give. `run` has the raw data."""

    run: public_run.Run
    fit: Fit | None
    """None if the run has no point of a sweep, or a warning says why it cannot be fitted."""
    warnings: tuple[Notice, ...]
    steps: dict[str, Result] = field(default_factory=dict)
    """The results of the other steps, by name."""
    report: Path | None = None

    @property
    def status(self) -> str:
        return self.run.status

    def to_json(self) -> dict[str, Any]:
        run = self.run
        return {
            "run": str(run.path),
            "report": plain(self.report),
            "status": run.status,
            "simulated": run.simulated,
            "origin": run.origin,
            "points": [point.to_json() for point in run.points],
            "fit": plain(self.fit),
            "budget": run.budget.to_json() if run.budget else None,
            "steps": plain(self.steps),
            "records": [key for key in run.records if not key.startswith("log/")],
            "sittings": run.sittings,
            "spoilt": [{"key": record.key, "reason": record.spoilt} for record in run.spoilt],
            "damaged": list(run.damaged),
            "warnings": plain(self.warnings),
        }

    def tables(self) -> list[Table]:
        health = self.fit.health_tables() if self.fit else []
        tables = [*health, self.run_table()]
        if self.run.points:
            tables.append(self.point_table())
        if self.run.budget:
            tables.append(self.run.budget.table())
        for result in self.steps.values():
            tables += result.tables()
        return tables + (self.fit.tables()[len(health) :] if self.fit else [])

    def point_table(self) -> Table:
        return point_table(self.run)

    def run_table(self) -> Table:
        run = self.run
        rows = [
            ("Detector", run.name),
            ("Status", run.status if run.status == "complete" else f"partial ({run.status})"),
            ("Begun", run.records["campaign"].time_utc[:19].replace("T", " ") + " UTC"),
            ("Origin", run.origin),
            ("File", run.path.name),
        ]
        if run.points and (mode := run.points[0].data.get("calibration")):
            rows.append(("Attenuators calibrated", mode.replace("each_point", "at each point")))
        for name in run.settings.get("campaign", {}).get("steps", ()):
            rows.append((f"Step {name}", f"{len(run.below(name))} records"))
        rows += [("Times resumed", str(run.sittings - 1))] * (run.sittings > 1)
        rows += [("Spoilt attempts", f"{len(run.spoilt)}, kept and left out")] * bool(run.spoilt)
        return Table("Run" + " (SIMULATED)" * run.simulated, ("", ""), rows)


def summarise(run: Run, *, replicas: int | None = None) -> RunResult:
    """Analyse a run. A part that cannot be analysed becomes a warning, and costs no other."""
    run = public_run.public(run)
    warnings, found = list(run.warnings), Findings(run, replicas=replicas)
    known = measurements_of(run)
    for name in sorted(known, key=lambda name: name != "sweep"):  # others use its fit
        try:
            result = run.below(name) and (analysis := known[name].analysis) and analysis(run, found)
        except LabctlError as error:
            what = "the sweep" if name == "sweep" else f"the {name} step"
            warnings.append(Notice("not_analysed", f"There is no result for {what}. {error}"))
            continue
        if isinstance(result, Fit):
            found.fit = result
        elif result:
            found.steps[name] = result
    for result in (*found.steps.values(), found.fit):
        warnings += result.warnings if result else ()
    if found.fit and all(warning.code != _MISSED for warning in warnings):
        warnings += _missed_precision(run, found.fit)
    report = run.report_path if run.report_path.is_file() else None
    return RunResult(run, found.fit, tuple(dict.fromkeys(warnings)), found.steps, report)


def _missed_precision(run: Run, fit: Fit) -> list[Notice]:
    """The sweep stopped before its checks, which may have found what it could not know."""
    asked, (worst, note) = run.settings.get("sweep", {}).get("precision"), precision_of(fit)
    if not (asked and run.status == "complete" and worst > 1.05 * asked):  # refits scatter
        return []
    text = f"sweep.precision = {asked:g} is missed once the bench's checks are counted. {note}"
    return [Notice(_MISSED, f"{text} The error budget names the largest term.")]


def fit_values(fit: Fit) -> dict[str, Any]:
    """What a run keeps of its own fit, for readers without labctl and for replay to compare."""
    names = ("efficiencies", "total_efficiency", "shares", "p_matrix")
    values = {key: getattr(fit, key) for name in names for key in (name, f"{name}_sigma")}
    return values | {"warnings": json.dumps(plain(fit.warnings))}
