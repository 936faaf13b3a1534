"""The data sheet, and the sections of the steps behind it."""

from labctl.analysis.curves.cross_check import cross_check
from labctl.analysis.curves.efficiency import EfficiencyCurve
from labctl.analysis.curves.histogram import Measured, shown
from labctl.analysis.curves.jitter import Jitter
from labctl.analysis.curves.polarisation import Polarisation
from labctl.analysis.curves.recovery import Recovery
from labctl.analysis.fitting.fit import Fit
from labctl.report.datasheet_plots import response_plot, step_plots
from labctl.report.section import Plot, Section
from labctl.results import Result, Table
from labctl.runs.datasheet import turned_later
from labctl.runs.run import Run
from labctl.runs.summary import RunResult

_TITLES = {
    "bias": "Efficiency against bias",
    "polarisation": "Polarisation",
    "recovery": "Recovery",
    "jitter": "Jitter",
}
_MOST_FIDELITIES = 3

Row = tuple[str, str, str]
"""A figure's name, its value, and its conditions."""


def sections(result: RunResult | Fit) -> list[Section]:
    """Empty if there is nothing yet to put on a data sheet."""
    fit, found = (result, {}) if isinstance(result, Fit) else (result.fit, result.steps)
    steps = {name: found[name] for name in _TITLES if name in found}
    rows = [row for step in steps.values() for row in _step_rows(step)]
    if not (rows := rows + (_fit_rows(fit) if fit else [])):
        return []
    plots = {name: step_plots(step) for name, step in steps.items()}
    note = "Errors are one standard deviation."
    if "bias" in steps and "polarisation" not in steps:
        note += " The polarisation was left as it was found."
    if isinstance(jitter := steps.get("jitter"), Jitter) and jitter.shares.known:
        note += f" Taken out of the jitter in quadrature: {jitter.shares}."
    texts = []
    if isinstance(result, RunResult):
        note = f"{_conditions(result.run)} {note}"
        if fit and isinstance(bias := steps.get("bias"), EfficiencyCurve):
            texts = _comparison(result.run, fit, bias)
    sheet: list[Table | Plot | str] = [
        Table("Measured figures", ("Figure", "Value", "Conditions"), rows, note),
        *texts,
        *(plot for plot, _ in plots.values() if plot),
        *([response_plot(fit)] if fit else []),
    ]
    behind = [Section(_TITLES[name], [*steps[name].tables(), plots[name][1]]) for name in steps]
    return [Section("Data sheet", sheet), *behind]


def _conditions(run: Run) -> str:
    text = f"Run {run.path.name}, begun on {run.records['campaign'].time_utc[:10]}"
    # An imported run's settings are only defaults.
    if run.instruments:
        optics = run.settings["optics"]
        text += f", at {optics['wavelength_nm']:g} nm with {optics['rate_hz'] / 1e6:g} MHz pulses"
        if run.points and (bias_ua := run.points[0].data.get("bias_ua")):
            text += f" and a bias of {bias_ua:g} µA"
    return f"{text}."


def _step_rows(step: Result) -> list[Row]:
    if isinstance(step, EfficiencyCurve):
        return _bias_rows(step)
    if isinstance(step, Polarisation):
        return [("Polarisation ratio", shown(step.ratio), "best state over worst")]
    if isinstance(step, Recovery):
        t50, t90, full = (shown(time, "ns") for time in step.times_ns)
        return [
            ("Recovery to 50 %", t50, f"{shown(step.at_10_ns, '%', 100)} at 10 ns"),
            ("Recovery to 90 %", t90, f"full (99 %): {full}"),
        ]
    assert isinstance(step, Jitter)
    if (peak := step.main) is None:
        return [("Jitter", "no peak", "")]

    def row(name: str, widths: tuple[Measured | None, ...]) -> Row:
        fwhm, tenth, hundredth = (shown(width, "ps") for width in widths)
        return name, fwhm, f"at 10 %: {tenth}; at 1 %: {hundredth}"

    rows = [row("Jitter (FWHM), as measured", peak.widths)]
    if step.shares.known:
        rows.append(row(f"Less the {' and '.join(step.shares.known)}", peak.detector_widths))
    return rows


def _bias_rows(bias: EfficiencyCurve) -> list[Row]:
    where, curve = f"{bias.photons_per_s:,.0f} photons/s", bias.curve
    if bias.plateau:
        value, where = shown(bias.plateau, "%", 100), f"plateau, {curve.plateau_text()}; {where}"
    else:
        value, where = shown(bias.at_working_point, "%", 100), f"NO PLATEAU; {where}"
    rows = [("System detection efficiency", value, where)]
    if bias.working_ua is not None:
        rows.append(("Working point", f"{bias.working_ua:g} µA", f"latching: {curve.latch_text()}"))
        unplugged = f"fibre unplugged: {shown(bias.unplugged_cps, '/s')}"
        rows.append(
            ("Dark counts", shown(bias.dark_cps, "/s"), unplugged * bool(bias.unplugged_cps))
        )
    return rows


def _fit_rows(fit: Fit) -> list[Row]:
    def fidelity(n: int) -> str:
        return shown(Measured(fit.p_matrix[n, n], fit.p_matrix_sigma[n, n]), "%", 100)

    total = shown(Measured(fit.total_efficiency, fit.total_efficiency_sigma), "%", 100)
    pixels = f"{fit.pixels} pixel{'s' * (fit.pixels > 1)}"
    rows = [
        (
            "Total efficiency, from the fit",
            total,
            pixels + "; MODEL REJECTED" * fit.goodness.rejected,
        )
    ]
    if numbers := range(1, min(*fit.p_matrix.shape, _MOST_FIDELITIES + 1)):
        higher = "; ".join(f"P({n}|{n}) = {fidelity(n)}" for n in numbers[1:])
        rows.append(("P(1|1)", fidelity(1), higher))
    if fit.crosstalk.significant:
        crosstalk = Measured(fit.crosstalk.value, fit.crosstalk.sigma)
        rows.append(("Crosstalk", shown(crosstalk, "%", 100), "from a firing pixel to an idle one"))
    return rows


def _comparison(run: Run, fit: Fit, bias: EfficiencyCurve) -> list[str]:
    if turned_later(run):
        return ["P(1|1) and the bias sweep are at different polarisations, and are not compared."]
    if (check := cross_check(fit, bias)) is None:
        return []
    own = "P(1|1) with the clicks that crosstalk adds" if fit.crosstalk.significant else "P(1|1)"
    return [
        f"{own}, {100 * check.single_photon:.2f} %, {'agrees' if check.agrees else 'DISAGREES'} "
        f"with the bias sweep's {100 * check.efficiency:.2f} % "
        f"{'on the plateau' if check.on_plateau else 'at the working point'}. They differ by "
        f"{shown(check.difference, 'points', 100)}: both rest on one meter, whose error cancels."
    ]
