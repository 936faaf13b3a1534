"""What a series has found: each member's figures of merit, against what was varied."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labctl.analysis.budget import Budget
from labctl.campaign.series_file import Member, Series, load_series
from labctl.campaign.series_names import value_text
from labctl.campaign.series_plan import name_of
from labctl.campaign.summary import RunResult, summarise
from labctl.errors import InputError
from labctl.results import SIMULATED, Notice, Result, Table, plain, with_sigma
from labctl.runs.run import Run

# Each with its title, and the factor that gives the title's unit. A step's other values that
# have an error go by their keys.
_TITLES = {
    "total_efficiency": ("Total efficiency (%)", 100),
    "dark_cps": ("Dark counts (per s)", 1),
    "sum_squared_shares": ("Sum of squared shares", 1),
    "crosstalk": ("Crosstalk (%)", 100),
    "bias.efficiency": ("Efficiency on the plateau (%)", 100),
    "bias.working_efficiency": ("Efficiency at the working point (%)", 100),
    "bias.dark_cps": ("Dark counts at the working point (per s)", 1),
    "bias.dark_unplugged_cps": ("Dark counts, unplugged (per s)", 1),
    "bias.working_ua": ("Working point (µA)", 1),
    "bias.latch_ua": ("Latches at (µA)", 1),
    "polarisation.ratio": ("Best over worst polarisation", 1),
    "recovery.t50_ns": ("Recovery to 50 % (ns)", 1),
    "recovery.t90_ns": ("Recovery to 90 % (ns)", 1),
    "recovery.full_ns": ("Recovery to 99 % (ns)", 1),
    "recovery.at_10_ns": ("Relative efficiency at 10 ns (%)", 100),
    "rate.rate_90_cps": ("Efficiency down by 10 % at (million counts/s)", 1e-6),
    "rate.rate_50_cps": ("Efficiency down by half at (million counts/s)", 1e-6),
    "rate.low_rate_efficiency": ("Efficiency at low rates (%)", 100),
    "jitter.fwhm_ps": ("Jitter as measured, FWHM (ps)", 1),
    "jitter.width_10_ps": ("Jitter as measured, at 10 % (ps)", 1),
    "jitter.width_1_ps": ("Jitter as measured, at 1 % (ps)", 1),
    "jitter.detector_fwhm_ps": ("Detector's jitter, FWHM (ps)", 1),
    "jitter.detector_width_10_ps": ("Detector's jitter, at 10 % (ps)", 1),
    "jitter.detector_width_1_ps": ("Detector's jitter, at 1 % (ps)", 1),
}
_SCALED_BY_MU = [key for key in _TITLES if key.endswith("efficiency")]
_ACROSS = 4
REPORT, TABLE = "series.html", "series.csv"
COMMON = (
    "An efficiency's first error is its run's own. The second, from the meter and K, is common to "
    "members of one wavelength and port, and cancels in their ratios. Otherwise use both."
)


@dataclass(frozen=True)
class Merit:
    value: float
    sigma: float | None
    """The whole error."""
    common_sigma: float = 0.0

    @property
    def own_sigma(self) -> float | None:
        return self.sigma and math.sqrt(max(self.sigma**2 - self.common_sigma**2, 0))

    def text(self, scale: float) -> str:
        text = with_sigma(scale * self.value, scale * (self.own_sigma or 0))
        return text + f" ± {scale * self.common_sigma:#.2g}" * bool(self.common_sigma)


@dataclass(frozen=True)
class Outcome:
    """What is kept of a member. Its histograms are not, so that a long series stays small."""

    member: Member
    path: Path
    status: str = "waiting"
    """A run's status, or waiting or unreadable."""
    warnings: tuple[Notice, ...] = ()
    figures: dict[str, Merit] = field(default_factory=dict)
    """Only of a complete run."""
    document: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def values(self) -> dict[str, Any]:
        return self.member.values

    @property
    def doubted(self) -> bool:
        return any(warning.code != SIMULATED.code for warning in self.warnings)

    def to_json(self) -> dict[str, Any]:
        unmeasured = {"run": self.path, "report": None, "fit": None}
        figures = {k: vars(m) | {"own_sigma": m.own_sigma} for k, m in self.figures.items()}
        own: dict[str, Any] = {"status": self.status, "values": self.values, "figures": figures}
        own["warnings"] = self.warnings
        return dict(plain(unmeasured | self.document | own))


@dataclass(frozen=True, eq=False)
class SeriesResult(Result):
    """What `run_series` gives, and `resume` and `show` for a folder."""

    folder: Path
    varied: tuple[str, ...]
    runs: tuple[Outcome, ...]
    """For each member its `path`, `status`, `values` and `figures`."""
    report: Path | None = None
    table: Path | None = None
    own_warnings: tuple[Notice, ...] = ()

    @property
    def status(self) -> str:
        return "complete" if all(run.status == "complete" for run in self.runs) else "partial"

    @property
    def simulated(self) -> bool:
        first = self.runs[0].member
        planned = first.settings.get("simulation") or first.by_key.get("bench.simulated")
        return bool(planned) or any(SIMULATED in run.warnings for run in self.runs)

    @property
    def warnings(self) -> tuple[Notice, ...]:  # type: ignore[override]
        whose: dict[Notice, list[str]] = {}
        for run in self.runs:
            for warning in run.warnings:
                whose.setdefault(warning, []).append(run.member.name)
        whose.pop(SIMULATED, None)
        named = [
            Notice(w.code, f"{_who(names, len(self.runs))}: {w.message}")
            for w, names in whose.items()
        ]
        return (*[SIMULATED] * self.simulated, *named, *self.own_warnings)

    @property
    def figures(self) -> list[str]:
        return list(dict.fromkeys(key for run in self.runs for key in run.figures))

    def to_json(self) -> dict[str, Any]:
        names = ("folder", "report", "table", "status", "simulated", "varied", "warnings")
        runs = [run.to_json() for run in self.runs]
        return {name: plain(getattr(self, name)) for name in names} | {"runs": runs}

    def tables(self) -> list[Table]:
        def labels(run: Outcome) -> list[str]:
            return [value_text(key, run.values[key]) for key in self.varied]

        rows = [(*labels(run), run.status, run.path.name) for run in self.runs]
        title = "Series" + " (SIMULATED)" * self.simulated
        tables = [Table(title, (*map(name_of, self.varied), "status", "file"), rows)]
        measured, figures = [run for run in self.runs if run.figures], self.figures
        for keys in (figures[i : i + _ACROSS] for i in range(0, len(figures), _ACROSS)):
            cells = [
                labels(run)
                + [run.figures[k].text(title_of(k)[1]) if k in run.figures else "-" for k in keys]
                for run in measured
            ]
            columns = (*map(name_of, self.varied), *(title_of(key)[0] for key in keys))
            note = COMMON * any(key in _SCALED_BY_MU for key in keys)
            tables.append(Table("Figures of merit", columns, cells, note))
        return tables


def title_of(figure: str) -> tuple[str, float]:
    return _TITLES.get(figure, (figure, 1))


def outcome_of(member: Member, result: RunResult) -> Outcome:
    document = result.to_json()
    figures = dict(_figures(result, document["steps"])) if result.status == "complete" else {}
    return Outcome(member, result.run.path, result.status, result.warnings, figures, document)


def look_at(series: Series, member: Member, folder: Path) -> Outcome:
    """A member as it is on disk. One that cannot be read costs no other."""
    path = folder / member.file
    try:
        run = series.run_of(member, folder)
    except InputError as error:
        return Outcome(member, path, "unreadable", (Notice("unreadable", str(error)),))
    return outcome_of(member, summarise(run)) if run else Outcome(member, path)


def show_series(folder: Path) -> SeriesResult:
    series = load_series(folder)
    runs = tuple(look_at(series, member, folder) for member in series.members)
    written = [folder / name if (folder / name).is_file() else None for name in (REPORT, TABLE)]
    return SeriesResult(folder, series.varied, runs, written[0], written[1])


def _figures(result: RunResult, steps: dict[str, Any]) -> Iterator[tuple[str, Merit]]:
    shared = _shared_error(result.run)

    def merit(key: str, value: float, sigma: float | None) -> tuple[str, Merit]:
        return key, Merit(value, sigma, abs(value) * shared * (key in _SCALED_BY_MU))

    if fit := result.fit:
        yield merit("total_efficiency", fit.total_efficiency, fit.total_efficiency_sigma)
    if dark := result.run.records.get("thresholds/dark"):
        sigma = math.sqrt(max(dark["dark_counts"], 1)) / dark["duration_s"]
        yield merit("dark_cps", dark["dark_cps"], sigma)
    if fit and fit.has_pixels and fit.pixels > 1:
        yield merit("sum_squared_shares", fit.sum_squared_shares, fit.sum_squared_shares_sigma)
    if fit and fit.crosstalk.significant:
        yield merit("crosstalk", fit.crosstalk.value, fit.crosstalk.sigma)
    for step, found in steps.items():
        for name, value in found.items():
            key, sigma = f"{step}.{name}", found.get(f"{name}_sigma")
            if isinstance(value, int | float) and (isinstance(sigma, float) or key in _TITLES):
                yield merit(key, value, sigma)


def _shared_error(run: Run) -> float:
    """The part of μ's error that the bench file states, and that no run measures anew."""
    texts = (record["budget"] for record in run.records.values() if "budget" in record.data)
    terms = (run.budget or Budget.loads(next(texts, "[]"))).terms
    stated = [t for t in terms if t.source.startswith("uncertainty.") or t.name == "K reading"]
    return Budget(tuple(term for term in stated if term.name != "laser drift")).common


def _who(names: Sequence[str], count: int) -> str:
    if len(names) == 1:
        return f"Member {names[0]}"
    numbers = ", ".join(name.partition("/")[0] for name in names)
    return "Every member" if len(names) == count else f"Members {numbers}"
