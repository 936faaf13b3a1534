"""What each check of the bench found, what it did to the result, and what error it leaves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from labctl.detector import Array
from labctl.inference.budget import response
from labctl.inference.evidence import Constraint, Estimate, Finding
from labctl.inference.solve import Solution
from labctl.results import Notice, Table

# Of a change or an error: less than this rounds to zero in the table.
_LEAST_SHOWN = 5e-5


@dataclass(frozen=True, eq=False)
class Health:
    """One effect of the bench. The total's figures are relative, and the shares' are absolute."""

    id: str = field(kw_only=True)
    """That of docs/model.md. Programs should go by this, and not by the title."""
    check: str
    """The effect's title."""
    status: str
    """sound, corrected, fault (which cannot be corrected) or unchecked."""
    found: str
    value: float
    """Of what it measures; docs/model.md gives the units. NaN if it has no single figure."""
    sigma: float
    total_change: float
    """Against the sweep alone, taken at face value."""
    total_sigma: float
    common_sigma: float
    """The part of `total_sigma` that is in the fit's `mu_uncertainty`."""
    shares_change: Array
    """NaN for pixels that the counts cannot tell apart."""
    shares_sigma: Array
    sizes: dict[str, float] = field(default_factory=dict, kw_only=True)
    """Further figures of `found`, by name."""
    constraints: tuple[tuple[float, float], ...] = field(default=(), kw_only=True)
    """The value and error that each of its nuisances had before the fit."""


class Assessment(NamedTuple):
    rows: tuple[Health, ...]
    statistical: Array
    """The part of each error that would be left if every effect were known."""
    warnings: list[Notice]


def assess(solution: Solution, sigma: Array) -> Assessment:
    """`sigma` is the relative error of the total, without the common one, and then each share's."""
    evidence, data, best = solution.evidence, solution.data, solution.best
    if evidence is None:
        return Assessment((), sigma, [])
    samples = data.mu.shape[1]
    whole = response(data, best)
    variances = whole.variances()
    # The Fisher information gives the proportions, and the refits the size.
    scale = sigma**2 / (variances.sum(axis=1) + whole.fixed_variance + 1e-300)

    priors = np.array([nuisance.sigma for nuisance in evidence.nuisances])
    values = [nuisance.value for nuisance in evidence.nuisances] + priors * best.pulls[samples:]
    errors = priors * np.sqrt(np.diag(whole.covariance)) * best.goodness.inflation
    estimates = list(map(Estimate, values, errors))
    changes = response(data, best, samples - len(evidence.samples)).slopes * values / priors
    for group in best.resolution.blurred:  # a slope says nothing of how such pixels would move
        changes[1:][group] = np.nan

    rows, warnings = [], []
    for constraint, own in zip(evidence.constraints, evidence.places(), strict=True):
        finding = constraint.describe(estimates[own])
        if constraint.widened > 1:
            finding = _contradicted(constraint, finding)
        change = changes[:, own].sum(axis=1)
        left = np.sqrt(scale * variances[:, own].sum(axis=1))
        rows.append(
            Health(
                id=constraint.id,
                check=constraint.title,
                status=_status(constraint, finding),
                found=finding.text,
                value=float(finding.value),
                sigma=float(finding.sigma),
                total_change=float(change[0] - constraint.log_mu),
                total_sigma=math.hypot(left[0], constraint.common),
                common_sigma=constraint.common,
                shares_change=change[1:],
                shares_sigma=left[1:],
                sizes={name: float(size) for name, size in finding.sizes.items()},
                constraints=tuple((float(n.value), float(n.sigma)) for n in constraint.nuisances),
            )
        )
        if finding.warning:
            warnings.append(Notice("bench_fault", finding.warning))
    if names := [row.check for row in rows if row.status == "corrected"]:
        text = f"The bench has faults that the result allows for: {'; '.join(names)}."
        warnings.append(
            Notice("bench_corrected", f"{text} The table of its health has their sizes.")
        )
    return Assessment(tuple(rows), np.sqrt(scale * whole.fixed_variance), warnings)


def _contradicted(constraint: Constraint, finding: Finding) -> Finding:
    expected = "its check" if constraint.measured else "its allowance"
    size = f" ({finding.text})" if finding.present else ""
    warning = (
        f"The counts contradict what was expected of one effect: {constraint.title}{size}. "
        f"Its error had to be widened {constraint.widened:,.0f} times, which the result's errors "
        "include. Either it is that large, or a fault that labctl does not know imitates it, and "
        "the result may be off beyond its errors."
    )
    text = f"the counts contradict {expected}"
    if finding.present:  # any other text says that all is well
        text += f": {finding.text}"
    return replace(finding, text=text, warning=f"{finding.warning} {warning}".strip())


def _status(constraint: Constraint, finding: Finding) -> str:
    if finding.warning:
        return "fault"
    if finding.present:
        return "corrected"
    return "sound" if constraint.measured else "unchecked"


def corrected(health: Sequence[Health], effect_id: str) -> Health | None:
    """An effect's row, if the bench has that fault and the fit allows for it."""
    found = (row for row in health if row.id == effect_id and row.status == "corrected")
    return next(found, None)


def size(health: Sequence[Health], effect_id: str, name: str = "") -> float:
    """The value of a fault that was corrected, or one of its `sizes`; 0 if there is no fault."""
    if (row := corrected(health, effect_id)) is None:
        return 0.0
    return row.sizes.get(name, 0.0) if name else row.value


def health_table(health: Sequence[Health]) -> Table:
    def effect(change: float, sigma: float, unit: str) -> str:
        if max(abs(change), sigma) < _LEAST_SHOWN:
            return "-"
        return f"{100 * change:+z.2f} ± {100 * sigma:.2f} {unit}"

    rows = []
    for row in health:
        separable = ~np.isnan(row.shares_change)
        changes, sigmas = (np.where(separable, v, 0) for v in (row.shares_change, row.shares_sigma))
        share = int(np.hypot(changes, sigmas).argmax())
        rows.append(
            (
                row.check,
                row.status if row.status in ("sound", "unchecked") else row.status.upper(),
                row.found,
                effect(row.total_change, row.total_sigma, "%"),
                effect(changes[share], sigmas[share], "pt"),
            )
        )
    note = "What allowing for each did to the total, and to the share that it moves most (points)."
    return Table("Health of the bench", ("check", "", "found", "total", "share"), rows, note)
