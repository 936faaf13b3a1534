"""Efficiency against bias, from a run's records or a table."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labctl.analysis.budget import Budget
from labctl.analysis.curves.curve_analysis import CurveAnalysis
from labctl.analysis.curves.histogram import Measured
from labctl.disk import StrPath
from labctl.errors import InputError, MeasurementError
from labctl.files.formats import is_run
from labctl.files.tables.bias_table import read_bias
from labctl.files.tables.table_options import TableOptions
from labctl.measurements.bias.cross_check import cross_check, uncorrected
from labctl.measurements.bias.curve import BiasCurve, analyse_bias
from labctl.measurements.bias.efficiency import Efficiency, EfficiencyCurve
from labctl.measurements.count_rates import efficiency_of, rate_of, saturated
from labctl.measurements.findings import Findings
from labctl.measurements.histogram_tables import run_with
from labctl.results import Notice
from labctl.runs.record import Record
from labctl.runs.run import Run

_FIBRE_CHANGE = 0.01


def bias_curve(records: Mapping[str, Record], rate_hz: float) -> BiasCurve:
    """The sweep's points, scaled to the wanted photon rate. Dark counts may be still to come."""
    lit = [record for key, record in records.items() if key.startswith("bias/light/")]
    rows = []
    for record in lit:
        dark = records.get(record.key.replace("light", "dark"))
        if record["latched"] or not dark or dark["latched"]:
            continue
        dark_cps, photons_per_s = _dark_rate(dark).value, record["mu_target"] * rate_hz
        if not saturated(max(rate_of(dark, "dark").value, rate_of(record, "lit").value), rate_hz):
            found = efficiency_of(record, dark, rate_hz)
            net_cps, sigma_cps = found.value * photons_per_s, found.sigma * photons_per_s
            rows.append((record["bias_ua"], net_cps + dark_cps, dark_cps, sigma_cps))
    if not rows:
        raise MeasurementError("No bias has both its counts and its dark counts yet.")
    bias_ua, counts_cps, darks_cps, sigmas_cps = np.array(rows).T
    # The dark sweep comes second, and may not have got as far as the latch.
    whole = len(lit) > 1 and lit[-2].key.replace("light", "dark") in records
    latch_ua = lit[-1]["bias_ua"] if lit[-1]["latched"] and whole else None
    return analyse_bias(bias_ua, counts_cps, darks_cps, sigma_cps=sigmas_cps, latch_ua=latch_ua)


def of_run(run: Run, found: Findings) -> EfficiencyCurve:
    rate_hz, lit = run.settings["optics"]["rate_hz"], run.below("bias/light")
    curve = bias_curve(run.records, rate_hz)
    photons_per_s, notices = lit[0]["mu_target"] * rate_hz, list(curve.warnings)
    plateau = None
    if flat := curve.plateau:
        on = [record for record in lit if flat.covers(record["bias_ua"])]
        level = Measured(flat.level / photons_per_s, flat.level_sigma / photons_per_s)
        # One setting of the attenuators serves all points, so its error does not average down.
        plateau = _with_budget(level, on[len(on) // 2])
        if ratio := run.records.get("polarisation/ratio"):  # the best state may have been missed
            missed = plateau.value * ratio["best_doubt"]
            plateau = replace(plateau, sigma=math.hypot(plateau.sigma, missed))
        if plateau.value > 1 + 2 * plateau.sigma:
            text = (
                f"An efficiency of {plateau.value:.1%} is impossible. Check the ratio K and the "
                "meter, and that one pulse does not cross the threshold twice."
            )
            notices.append(Notice("efficiency_above_one", text))
        if any(record["height_v"] < 1.6 * record["threshold_v"] for record in on[len(on) // 2 :]):
            text = (
                "On the plateau the pulses are not seen to stand clear of the electrical noise, "
                "so the efficiency may read low. Check the amplifier."
            )
            notices.append(Notice("pulses_near_noise", text))

    if turned_later(run):
        text = (
            "The bias sweep came before the polarisation step, so its efficiency is not that of "
            "the best polarisation. List the polarisation step first."
        )
        notices.append(Notice("polarisation_later", text))

    working, unplugged, back = (
        run.records.get(f"bias/{n}") for n in ("working", "unplugged", "back")
    )
    there = _with_budget(efficiency_of(working, working, rate_hz), working) if working else None
    if working and not (flat and flat.covers(working["bias_ua"])):
        text = (
            f"The working point, {working['bias_ua']:g} µA, is not on a plateau: the efficiency "
            "there depends on the bias."
        )
        notices.append(Notice("off_plateau", text))
    if working and there and back:
        after = _with_budget(efficiency_of(back, working, rate_hz), back)
        allowed = _FIBRE_CHANGE * there.value + 3 * math.hypot(there.own_sigma, after.own_sigma)
        if abs(after.value - there.value) > allowed:
            text = (
                f"Plugging the fibre back in changed the efficiency from {there.value:.1%} to "
                f"{after.value:.1%}, and later steps share that change. Clean the connector."
            )
            notices.append(Notice("fibre_changed", text))
    result = EfficiencyCurve(
        replace(curve, working_ua=working["bias_ua"] if working else None),
        photons_per_s,
        plateau,
        there,
        _dark_rate(working) if working else None,
        _dark_rate(unplugged) if unplugged else None,
        tuple(notices),
        _leak_cps(working) if working else None,
    )
    if found.fit:
        part = uncorrected(found.fit, result)
        plateau, there = (
            each and replace(each, sigma=math.hypot(each.sigma, part * each.value))
            for each in (plateau, there)
        )
        result = replace(result, plateau=plateau, at_working_point=there)
    check = found.fit and not turned_later(run) and cross_check(found.fit, result)
    if not check or check.agrees:
        return result
    text = (
        f"P(1|1) is {check.single_photon:.1%}, but the bias sweep gave {check.efficiency:.1%}. "
        "Look for drift of the polarisation or a fibre, and check the attenuators and the windows."
    )
    return replace(result, warnings=(*notices, Notice("efficiencies_disagree", text)))


def of_table(
    file: StrPath,
    table: TableOptions,
    *,
    bias: str | None,
    counts: str | None,
    dark: str | None,
    resistance_ohm: float | None,
) -> CurveAnalysis:
    if run := run_with("bias", file, table, bias, counts, dark, resistance_ohm):
        curve = bias_curve(run.records, run.settings["optics"]["rate_hz"])
        return CurveAnalysis({"counts": curve}, run.warnings, by_column=False)
    if is_run(file):
        raise InputError(f"{file} has no bias sweep. `labctl show` gives what it holds.")
    read = read_bias(
        file, table, bias=bias, counts=counts, dark=dark, resistance_ohm=resistance_ohm
    )
    curve = analyse_bias(read.bias_ua, read.counts_cps, read.dark_cps)
    if read.is_net:
        doubts = tuple(notice for notice in curve.warnings if notice.code != "no_dark_counts")
        curve = replace(curve, warnings=doubts)
    return CurveAnalysis({"counts": curve}, read.warnings, by_column=False, read_as=read.text())


def turned_later(run: Run) -> bool:
    """Whether the polarisation is changed between the bias sweep and the steps after it."""
    steps = list(run.settings["campaign"]["steps"])
    return "polarisation" in steps[steps.index("bias") :]


def _dark_rate(record: Record) -> Measured:
    """Without the clicks in step with the laser, which runs up to 0.2.0 did not tell apart."""
    return rate_of(record, "quiet" if "quiet_counts" in record.data else "dark")


def _leak_cps(record: Record) -> float | None:
    if "quiet_counts" not in record.data:
        return None
    return rate_of(record, "dark").value - rate_of(record, "quiet").value


def _with_budget(found: Measured, record: Record) -> Efficiency:
    budget = Budget.loads(record["budget"])
    own_sigma = math.hypot(found.sigma, found.value * budget.scatter)
    return Efficiency(found.value, math.hypot(own_sigma, found.value * budget.common), own_sigma)
