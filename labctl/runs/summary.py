"""A run with everything that today's analysis makes of it."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from labctl.analysis.fitting.fit import Fit, fit_counts
from labctl.errors import LabctlError
from labctl.results import Notice, Result, Table, plain
from labctl.runs import datasheet, imported, source
from labctl.runs.run import Run

_SHOWN_POINTS = 40

STEP_ANALYSES: dict[str, Callable[[Run], Result]] = (
    datasheet.ANALYSES | source.ANALYSES | imported.ANALYSES
)
"""For each step besides the sweep, what turns its records into a result."""

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class RunResult(Result):
    """What `run`, `resume` and `show` give. `run` has the raw data."""

    run: Run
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
        tables = [self.run_table()]
        if self.run.points:
            tables.append(self.point_table())
        if self.run.budget:
            tables.append(self.run.budget.table())
        for result in self.steps.values():
            tables += result.tables()
        return tables + (self.fit.tables() if self.fit else [])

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

    def point_table(self) -> Table:
        points = self.run.points
        edges = sorted({level for point in points for level in point.levels})
        rows = []
        for point in points[:_SHOWN_POINTS]:
            cells = dict.fromkeys(edges, "")
            ends = [*point.levels[1:], edges[-1] + 1]
            for low, end, count in zip(point.levels, ends, point.clicks, strict=True):
                cells[low] = f"{count:,}" + f" ({low} to {end - 1})" * (end > low + 1)
            mu = "-" if point.mu is None else f"{point.mu:.5g}"
            rows.append((point.label.removeprefix("point "), mu, *cells.values()))
        open_top = edges[-1] < (self.run.settings["detector"]["pixels"] or 0)
        heads = [f"{n} click{'s' * (n != 1)}" for n in edges]
        heads[-1] += " or more" * open_top
        note = f"The first {_SHOWN_POINTS} of {len(points)}; --json gives all."
        note = note if len(points) > _SHOWN_POINTS else ""
        return Table("Pulses by number of clicks", ("point", "measured μ", *heads), rows, note)


def summarise(run: Run, *, replicas: int | None = None) -> RunResult:
    """Analyse a run. A part that cannot be analysed becomes a warning, and costs no other."""
    warnings = list(run.warnings)

    def attempt(what: str, analyse: Callable[[], T]) -> T | None:
        try:
            return analyse()
        except LabctlError as error:
            warnings.append(Notice("not_analysed", f"There is no result for {what}. {error}"))
            return None

    fit = None
    if any(point.mu is not None for point in run.points):
        fit = attempt("the sweep", lambda: fit_counts(run.counts(), replicas=replicas))
    steps = {
        name: result
        for name, analyse in STEP_ANALYSES.items()
        if run.below(name) and (result := attempt(f"the {name} step", partial(analyse, run)))
    }
    for result in (*steps.values(), *([fit] if fit else [])):
        warnings += result.warnings
    warnings += datasheet.disagreements(run, fit, steps)
    report = run.report_path
    return RunResult(
        run, fit, tuple(dict.fromkeys(warnings)), steps, report if report.is_file() else None
    )


def fit_values(fit: Fit) -> dict[str, Any]:
    """What a run keeps of its own fit, for readers without labctl and for replay to compare."""
    names = ("efficiencies", "total_efficiency", "shares", "p_matrix")
    values = {key: getattr(fit, key) for name in names for key in (name, f"{name}_sigma")}
    return values | {"warnings": json.dumps(plain(fit.warnings))}
