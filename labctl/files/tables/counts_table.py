"""Tables of click counts, in and out."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from labctl.disk import StrPath, replacing
from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.bare_counts import add_headings
from labctl.files.tables.click_columns import NOT_MEASURED, read_clicks
from labctl.files.tables.grid import Column, Floats, Grid, is_index, read_grid
from labctl.files.tables.layout import as_text
from labctl.files.tables.numbers import is_number, parse
from labctl.files.tables.stacked_states import stacked_blocks
from labctl.files.tables.table_options import TableOptions
from labctl.files.tables.totals import without_totals
from labctl.inference.counts import Counts, Sample
from labctl.limits import check_limit
from labctl.results import SIMULATED, Notice

_YES, _NO = ("1", "true", "yes", "wahr", "vrai"), ("", "0", "false", "no", "falsch", "faux")
# Text that a spreadsheet would run as a formula is written behind an apostrophe.
_ACTIVE = re.compile(r"['=+\-@\s]")


def read_counts(
    path: StrPath, options: TableOptions | None = None, *, need_mu: bool = True
) -> Counts:
    """Read a counts table in any of the forms in docs/tables.md."""
    options = options or TableOptions()
    grid = read_grid(path, options, "points").pick(options.columns, _is_essential)
    if not (blocks := stacked_blocks(grid, options)):
        return _counts(grid, options, need_mu)
    each = [_counts(block, replace(options, states_in="columns"), need_mu) for block in blocks]
    about = {replace(counts, samples=each[0].samples, warnings=()) for counts in each}
    if len(about) > 1:
        raise InputError(
            f"The blocks of {grid.name} are of different detectors. Choose with --rows."
        )
    samples = tuple(
        replace(sample, label=f"block {number}, {sample.label}")
        for number, counts in enumerate(each, 1)
        for sample in counts.samples
    )
    check_limit("points", len(samples))
    warnings = dict.fromkeys(warning for counts in each for warning in counts.warnings)
    return replace(each[0], samples=samples, warnings=tuple(warnings))


def _counts(grid: Grid, options: TableOptions, need_mu: bool) -> Counts:
    grid = _states_in_rows(grid, options)
    check_limit("points", grid.length)
    warnings: list[Notice] = []
    if not grid.has_header:
        grid, warnings = add_headings(grid, options, need_mu)
    else:
        grid = without_totals(grid)
    grid.require_one_channel()
    roles = _roles(grid)
    levels = {c: level for c in grid.columns if (level := headings.level(c.heading))}
    if not levels:
        raise InputError(
            f"{grid.name} has no columns of click counts, only {grid.listing()}. Head them "
            "mu,n0,n1,... (exactly n clicks) or mu,pulses,c1,... (at least n). If each column is "
            "a light state, give --states-in columns."
        )
    mu = _mu(grid, roles.get("mu"), need_mu)
    clicks = read_clicks(grid, levels, _pulses(grid, roles.get("pulses"), options), options)
    scatter = _scatter(grid, roles, mu)
    labels = _texts(roles.get("label")) or [""] * grid.length
    samples = tuple(
        Sample(_known(mu[i]), *row, _known(scatter[i]), labels[i] or grid.row_place(i))
        for i, row in enumerate(clicks.rows)
    )
    warnings += clicks.warnings + _ignored(grid, levels) + _cut_off(grid, samples)
    return Counts(
        samples,
        pixels=_pixels(grid, roles.get("pixels"), max(level.clicks for level in levels.values())),
        dark_probability=_shared(grid, roles.get("dark_probability")) or 0.0,
        mu_uncertainty=_shared(grid, roles.get("mu_uncertainty")),
        name=next(filter(None, _texts(roles.get("detector"))), grid.name),
        warnings=(*_carried(grid, roles.get("simulated")), *grid.warnings, *warnings),
    )


def write_counts(counts: Counts, path: StrPath) -> None:
    """Write the CSV file from which `read_counts` gives `counts` back."""
    samples = counts.samples
    levels = sorted({level for sample in samples for level in sample.levels})
    table: dict[str, Sequence[object]] = {"mu": [sample.mu for sample in samples]}
    if all(list(sample.levels) == list(range(len(levels))) for sample in samples):
        table |= {f"n{n}": [sample.clicks[n] for sample in samples] for n in levels}
    else:
        passes = {frozenset(sample.levels) for sample in samples}
        gap = NOT_MEASURED if any(a < b for a in passes for b in passes) else None
        tails = [
            dict(zip(s.levels[::-1], accumulate(s.clicks[::-1]), strict=True)) for s in samples
        ]
        table |= {f"c{n}" if n else "pulses": [t.get(n, gap) for t in tails] for n in levels}
    table["mu_scatter"] = [sample.mu_scatter for sample in samples]
    shared = {
        "mu_uncertainty": counts.mu_uncertainty,
        "dark_probability": counts.dark_probability or None,
        "pixels": counts.pixels,
        "simulated": "yes" if SIMULATED in counts.warnings else None,
        "detector": inert(counts.name),
    }
    shared |= {
        f"{headings.WARNING}{i}:{warning.code}": inert(warning.message)
        for i, warning in enumerate(counts.warnings)
        if warning != SIMULATED
    }
    table["label"] = [inert(sample.label) for sample in samples]
    table |= {heading: [value] * len(samples) for heading, value in shared.items()}
    table = {name: cells for name, cells in table.items() if set(cells) != {None}}
    # Excel needs the byte-order mark to know UTF-8.
    with replacing(Path(path)) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as f:
        csv.writer(f).writerows([list(table), *zip(*table.values(), strict=True)])


def inert(text: str) -> str | None:
    return f"'{text}" if _ACTIVE.match(text) or is_number(text) else text or None


def _texts(column: Column | None) -> list[str]:
    return [as_text(cell).removeprefix("'") for cell in column.cells] if column else []


def _names_rows(column: Column) -> bool:
    """Whether it runs `n0`, `n1`… down the side of a table with states in columns."""
    if column.is_numeric:
        return headings.role(column.heading) == "click_number" and is_index(column.cells)
    cells = [as_text(cell) for cell in column.cells[:2000]]
    return 2 * sum(headings.level(cell) is not None for cell in cells) >= max(len(cells) - 6, 3)


def _is_essential(column: Column) -> bool:
    about = headings.role(column.heading) in headings.ABOUT_DETECTOR
    return about or column.heading.startswith(headings.WARNING) or _names_rows(column)


def _states_in_rows(grid: Grid, options: TableOptions) -> Grid:
    """Turn a table that names its rows. One with no names at all is left to `add_headings`."""
    first, states = grid.columns[0], [column for column in grid.columns[1:] if column.is_numeric]
    across = [level.clicks for c in grid.columns if (level := headings.level(c.heading))]
    if any(is_number(c.heading) and not c.heading.isdigit() for c in states):
        across = []  # the 2 of `mu,0.5,2` is no number of clicks
    numbered = headings.role(first.heading) == "click_number"
    # Rows named p0, p1... are states if the headings are those of a whole counts table.
    headed = len(across) > 1 and (
        any(headings.role(column.heading) in ("mu", "pulses") for column in states)
        or (headings.role(first.heading) == "label" and 0 in across)
    )
    by_headings = bool(across) and (headed or not _names_rows(first))
    if options.states_in == "rows" or (by_headings and not options.states_in):
        return grid
    if not (states and (_names_rows(first) or (grid.has_header and is_index(first.cells)))):
        # Headings such as `vacuum, thermal` name states, and say nothing about the rows.
        return replace(grid, has_header=False) if options.states_in == "columns" else grid
    given = [re.sub(r"(?i)^\s*(mu|μ|µ)\s*[=:_ ]\s*", "", column.heading) for column in states]
    are_mu = all(map(is_number, given)) and (
        headings.role(first.heading) == "mu"
        or given != [column.heading for column in states]
        or not is_index(given)
    )
    if not (_names_rows(first) or numbered or are_mu or options.states_in):
        return grid
    turned = grid.transposed([as_text(cell) for cell in first.cells], states)
    if not grid.has_header:
        return turned
    heading = "mu" if are_mu else "label"
    if any(headings.role(column.heading) == heading for column in turned.columns):
        return turned
    top = Column(0, heading, given, "row of headings")
    if are_mu and any(parse(cell, grid.decimal) is None for cell in given) and not options.decimal:
        turned = replace(turned, decimal="comma", decimal_is_sure=False)
    return replace(turned, columns=[top, *turned.columns])


def _roles(grid: Grid) -> dict[str, Column]:
    roles: dict[str, Column] = {}
    for column in grid.columns:
        role = headings.role(column.heading)
        if role in roles and role not in ("index", "label", "click_number"):
            raise InputError(
                f"In {grid.name} both {roles[role].place} and {column.place} are headed as {role}. "
                "Rename one, or choose with --columns."
            )
        if role:
            roles.setdefault(role, column)
    return roles


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _mu(grid: Grid, column: Column | None, needed: bool) -> Floats:
    if column is None:
        if needed:
            raise InputError(
                f"{grid.name} gives no mean photon number μ: it reads as {grid.listing()}. Add a "
                "column headed mu. For a table without headings, see --has-mu and --states-in."
            )
        return np.full(grid.length, np.nan)
    unit = headings.bracketed(column.heading)
    if not re.fullmatch(
        r"(ph(otons?)?\.?|1)?( ?(/|per) ?pulse)?|-|measured|μ|mu|mean photon number", unit
    ):
        raise InputError(
            f"{grid.name}, {column.place} is in {unit!r}, but μ is in photons per pulse. Convert "
            "the column and take the unit out of its heading."
        )
    mu = grid.numbers(column, blanks=() if needed else ("",))
    grid.require(column, ~(mu < 0), ", but μ cannot be negative. Correct it.")
    return mu


def _pulses(grid: Grid, column: Column | None, options: TableOptions) -> Floats | None:
    if column is None:
        return None if options.pulses is None else np.full(grid.length, float(options.pulses))
    pulses = grid.numbers(column)
    grid.require_counts(column, pulses)
    if options.pulses is not None:
        grid.require(column, pulses == options.pulses, ", which is not --pulses. Drop the flag.")
    return np.rint(pulses)


def _fractions(grid: Grid, column: Column) -> Floats:
    values = grid.fractions(column, blanks=("",))
    good = ~((values < 0) | (values > 1))
    grid.require(column, good, ", but this is a fraction from 0 to 1 (0.025 is 2.5 %).")
    return values


def _scatter(grid: Grid, roles: dict[str, Column], mu: Floats) -> Floats:
    column = roles.get("mu_scatter") or roles.get("mu_sigma")
    if column is None:
        return np.full(grid.length, np.nan)
    if "mu_scatter" in roles or "%" in column.heading:
        return _fractions(grid, column)
    sigma = grid.numbers(column, blanks=("",))
    scatter = sigma / np.where(mu > 0, mu, np.nan)
    good = ~((sigma < 0) | (scatter > 1))
    grid.require(column, good, ", but the standard deviation of μ lies from 0 to μ. Correct it.")
    return scatter


def _one_value(grid: Grid, column: Column, values: Floats) -> float | None:
    given = values[~np.isnan(values)]
    if not given.size:
        return None
    same = np.isnan(values) | (values == given[0])
    grid.require(column, same, f", but an earlier one {given[0]:g}. Give one value for the table.")
    return float(given[0])


def _shared(grid: Grid, column: Column | None) -> float | None:
    return None if column is None else _one_value(grid, column, _fractions(grid, column))


def _pixels(grid: Grid, column: Column | None, most_clicks: int) -> int | None:
    if column is None:
        return None
    values = grid.numbers(column, blanks=("",))
    grid.require_counts(column, values)
    grid.require(column, ~(values < most_clicks), f", but the table goes to {most_clicks} clicks.")
    pixels = _one_value(grid, column, values)
    check_limit("pixels", pixels or 0)
    return None if pixels is None else round(pixels)


def _carried(grid: Grid, simulated: Column | None) -> list[Notice]:
    """The warnings that the table itself holds."""
    notices = []
    if simulated is not None:
        answers = [text.casefold().removesuffix(".0") for text in _texts(simulated)]
        grid.require(simulated, np.isin(answers, _YES + _NO), ", where yes or no should be.")
        notices += [SIMULATED] if set(answers) & set(_YES) else []
    for column in grid.columns:
        if column.heading.startswith(headings.WARNING):
            message = next(filter(None, _texts(column)), "")
            notices.append(Notice(column.heading.rpartition(":")[2], message))
    return notices


def _ignored(grid: Grid, levels: dict[Column, headings.Level]) -> list[Notice]:
    """A misspelt heading must not cost a class of clicks in silence."""
    unused = [
        column.place
        for column in grid.columns
        if column not in levels
        and headings.role(column.heading) in (None, "click_number")
        and column.is_numeric
        and not is_index(column.cells)
    ]
    message = (
        f"Numbers in {grid.name} were not used, as their heading is unknown: "
        f"{', '.join(unused[:10])}. Rename it if they are counts, or choose with --columns."
    )
    return [Notice("ignored_columns", message)] if unused else []


def _cut_off(grid: Grid, samples: Sequence[Sample]) -> list[Notice]:
    """A file cut inside its last number shows only in that state's total."""
    others = {sample.pulses for sample in samples[:-1]}
    if grid.ends_mid_line and len(samples) > 2 and len(others) == 1:
        short = others.pop() - samples[-1].pulses
        if short > 0:
            message = (
                f"{grid.name} may be cut off: it has no final line ending, and "
                f"{samples[-1].label} has {short:,} pulses fewer than all the others."
            )
            return [Notice("cut_off", message)]
    return []
