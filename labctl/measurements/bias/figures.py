"""Efficiency against bias in the report."""

from matplotlib.axes import Axes

from labctl.analysis.curves.histogram import shown
from labctl.analysis.fitting.fit import Fit
from labctl.figures.drawing import ALARM, BLUE, GREEN, INK, RED
from labctl.figures.section import Section, Sheet, panel
from labctl.measurements.bias.analysis import turned_later
from labctl.measurements.bias.cross_check import cross_check
from labctl.measurements.bias.curve import BiasCurve
from labctl.measurements.bias.efficiency import EfficiencyCurve
from labctl.measurements.findings import Findings
from labctl.runs.run import Run


def sections(found: Findings) -> list[Section | Sheet]:
    if (bias := found.steps.get("bias")) is None:
        return []
    texts = _comparison(found.run, found.fit, bias) if found.run and found.fit else []
    note = "The polarisation was left as it was found." * ("polarisation" not in found.steps)
    curve = panel("efficiency", "Efficiency and dark counts against bias.", _efficiency, bias)
    raw = panel("bias_rates", "Count rates in light and dark.", draw_rates, bias.curve)
    behind = Section("Efficiency against bias", [*bias.tables(), raw])
    return [Sheet(_bias_rows(bias), [*texts, curve], note), behind]


def _bias_rows(bias: EfficiencyCurve) -> list[tuple[str, str, str]]:
    where, curve = f"{bias.photons_per_s:,.0f} photons/s", bias.curve
    if bias.plateau:
        value, where = shown(bias.plateau, "%", 100), f"plateau, {curve.plateau_text()}; {where}"
    else:
        value, where = shown(bias.at_working_point, "%", 100), f"NO PLATEAU; {where}"
    rows = [("System detection efficiency", value, where)]
    if bias.working_ua is not None:
        rows.append(("Working point", f"{bias.working_ua:g} µA", f"latching: {curve.latch_text()}"))
        notes = [bias.leak_text] if bias.leak_text else []
        if bias.unplugged_cps:
            notes.append(f"fibre unplugged: {shown(bias.unplugged_cps, '/s')}")
        rows.append(("Dark counts", shown(bias.dark_cps, "/s"), "; ".join(notes)))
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


def draw_curve(left: Axes, right: Axes, curve: BiasCurve) -> None:
    draw_plateau(left, curve, "counts/s" + ", less dark counts" * (curve.dark_cps is not None))
    draw_rates(right, curve)


def _efficiency(axes: Axes, found: EfficiencyCurve) -> None:
    curve = found.curve
    draw_plateau(axes, curve, "efficiency (%)", 100 / found.photons_per_s)
    if curve.dark_cps is not None and (seen := curve.dark_cps > 0).any():
        right = axes.twinx()
        right.semilogy(curve.bias_ua[seen], curve.dark_cps[seen], "s", ms=2, color=RED)
        right.set_ylabel("dark counts/s", color=RED)
        right.set_ylim(0.5, max(1e6, 10 * curve.dark_cps.max()))  # keeps them under the plateau
        right.spines.right.set_visible(True)


def draw_plateau(axes: Axes, curve: BiasCurve, label: str, scale: float = 1.0) -> None:
    axes.plot(curve.bias_ua, scale * curve.net_cps, "o-", color=BLUE, ms=2.5, lw=0.6)
    if plateau := curve.plateau:
        ends_ua, level = (plateau.start_ua, plateau.end_ua), scale * plateau.level
        axes.axvspan(*ends_ua, color=GREEN, alpha=0.12, lw=0, label="plateau")
        axes.plot(ends_ua, [level] * 2, color=INK, label="its level")
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.6 * level))
    else:
        axes.plot([], [], " ", label="no plateau")
    _mark_biases(axes, curve, labelled=True)
    axes.set_ylim(bottom=0)
    axes.set(xlabel="bias (µA)", ylabel=label)
    axes.legend(loc="upper left")


def draw_rates(axes: Axes, curve: BiasCurve) -> None:
    for rates_cps, name, colour in (
        (curve.counts_cps, "light", BLUE),
        (curve.dark_cps, "dark", INK),
    ):
        if rates_cps is not None and (seen := rates_cps > 0).any():
            axes.semilogy(curve.bias_ua[seen], rates_cps[seen], "o", ms=2, color=colour, label=name)
    _mark_biases(axes, curve, labelled=False)
    axes.set(xlabel="bias (µA)", ylabel="counts/s")
    if curve.counts_cps.any():
        axes.legend(loc="upper left")


def _mark_biases(axes: Axes, curve: BiasCurve, *, labelled: bool) -> None:
    marks = ((curve.working_ua, "working point", GREEN), (curve.latch_ua, "latched", ALARM))
    for bias_ua, name, colour in marks:
        if bias_ua is not None:
            axes.axvline(bias_ua, color=colour, ls="--", lw=0.8, label=name * labelled)
