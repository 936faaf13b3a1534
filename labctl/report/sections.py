"""What a report holds, and in which order."""

from collections.abc import Sequence

from labctl.analysis.detector import matrix_table
from labctl.analysis.fitting.fit import Fit
from labctl.analysis.fitting.sample_checks import DROOP_SIGMAS
from labctl.errors import InputError
from labctl.report import datasheet, fit_plots, imported, run_sections, statistics
from labctl.report.section import Plot, Section
from labctl.results import Table
from labctl.runs.run import Run
from labctl.runs.summary import RunResult

# A longer row fits neither a screen nor a sheet of paper.
_MOST_CHARACTERS = 110
# So few are taken in at a glance from their table.
_FEW_PIXELS = 8


def title_of(source: Run | Fit) -> str:
    name = source.name if isinstance(source, Fit) else source.name or source.path.name
    return f"Characterisation of {name or 'a detector'}"


def sections_of(result: RunResult | Fit) -> list[Section]:
    """Every section that the result has something for. No figure is drawn yet."""
    if isinstance(result, Fit):
        fitted = _fit_sections(result, [], [])
        return [*datasheet.sections(result), *fitted, *statistics.sections(result)]
    run, counts = result.run, _counts(result)
    budget = [run.budget.table()] if run.budget else []
    if result.fit:
        sweep = _fit_sections(result.fit, counts, budget)
    else:
        sweep = [Section("Click counts", counts), Section("Error budget", budget)]
    sections = [
        *datasheet.sections(result),
        *sweep,
        *statistics.sections(result),
        run_sections.readout_section(run),
        *imported.sections(result),
        *run_sections.own_step_sections(run),
        run_sections.provenance_section(run, result.run_table()),
    ]
    return [section for section in sections if section.items]


def plots_in(sections: Sequence[Section]) -> dict[str, Plot]:
    return {item.name: item for s in sections for item in s.items if isinstance(item, Plot)}


def _fit_sections(
    fit: Fit, counts: Sequence[Table | str], budget: Sequence[Table]
) -> list[Section]:
    result: list[Table | Plot] = [fit.summary_table(), fit_plots.click_plot(fit), fit.pixel_table()]
    result += [fit_plots.pixel_plot(fit)] * (fit.pixels > _FEW_PIXELS)
    rows = fit_plots.filled_rows(fit)
    matrices: list[Table | str] = [
        *["The rows for more clicks round to zero, and are left out."] * (rows <= fit.pixels),
        matrix_table("P(clicks | photons)", fit.p_matrix[:rows]),
        matrix_table("Standard deviation of P", fit.p_matrix_sigma[:rows]),
    ]
    agreement = [_verdicts(fit), *fit_plots.agreement_plots(fit), fit.sample_table(), *counts]
    return [
        Section("Result", result),
        Section("Response matrix", [*fit_plots.matrix_plots(fit), *matrices]),
        Section("Each μ on its own", agreement),
        Section("Error budget", [*budget, fit.budget_table()]),
    ]


def _verdicts(fit: Fit) -> str:
    if not fit.agreement.dof:
        return "Fewer than two values of μ give an efficiency, so their agreement is untested."
    verdict = "DISAGREE" if fit.agreement.rejected else "agree within their errors"
    text = f"The total efficiencies from the separate values of μ {verdict}."
    if fit.droop.significant:
        return f"{text} The efficiency DROOPS as the click rate rises."
    if fit.droop.value < -DROOP_SIGMAS * fit.droop.sigma:
        return f"{text} The efficiency does not droop, but RISES with the click rate."
    if fit.droop.sigma > 0:
        return f"{text} No droop with click rate is found."
    return f"{text} The click rates are too alike to show a droop."


def _counts(result: RunResult) -> list[Table | str]:
    if not result.run.points:
        return []
    try:
        table = result.point_table()
    except InputError as error:
        return [f"The pulses cannot be sorted by their number of clicks. {error}"]
    if len(table.text().splitlines()[1]) <= _MOST_CHARACTERS:
        return [table]
    heads = [head.replace(" clicks", "").replace(" click", "") for head in table.columns[2:]]
    rows = [
        (
            *row[:2],
            "; ".join(f"{n}: {cell}" for n, cell in zip(heads, row[2:], strict=True) if cell),
        )
        for row in table.rows
    ]
    return [Table(table.title, (*table.columns[:2], "clicks: pulses"), rows, table.note)]
