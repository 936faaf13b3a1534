"""What a replay or a resimulation has found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labctl.analysis.consistency import Consistency
from labctl.campaign.summary import RunResult
from labctl.results import Notice, Result, Table, plain


@dataclass(frozen=True, eq=False)
class Replay(Result):
    result: RunResult
    """The new run and its analysis."""
    agrees: bool
    differences: tuple[str, ...]
    """The first comes first."""
    out: Path | None
    """Where the new run is stored, if it is."""
    warnings: tuple[Notice, ...]
    aspects: dict[str, bool] = field(default_factory=dict)
    """Of a replay from the recording: whether thresholds, mu, counts and fit each agree."""
    consistency: Consistency | None = None
    """Of a resimulation: the test of the stored counts against the new ones."""
    followed: tuple[str, ...] = ()
    """The records of an older run that were taken as stored, since today's procedure differs."""
    fit_changes: tuple[str, ...] = ()
    """Where today's analysis gives other numbers than an older run's. That is no disagreement."""

    def to_json(self) -> dict[str, Any]:
        names = (
            "agrees",
            "differences",
            "aspects",
            "consistency",
            "followed",
            "fit_changes",
            "warnings",
        )
        own = {name: plain(getattr(self, name)) for name in names}
        return self.result.to_json() | own | {"run": plain(self.out)}

    def tables(self) -> list[Table]:
        fit = self.result.fit
        tables = fit.tables()[: 2 + bool(fit.health)] if fit else []
        if self.consistency:
            tables.append(self.consistency.table())
        rows = [(name, "agree" if same else "DIFFER") for name, same in self.aspects.items()]
        rows += [("Followed as stored", ", ".join(self.followed))] * bool(self.followed)
        rows += [("Today's analysis", text) for text in self.fit_changes]
        rows.append(("Verdict", "agrees with the stored run" if self.agrees else "DISAGREES"))
        rows += [("First difference", text) for text in self.differences[:1]]
        return [*tables, Table("Replay", ("", ""), rows)]
