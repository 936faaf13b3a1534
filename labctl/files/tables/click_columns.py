"""The click columns of a counts table, turned into pulses in each class."""

from dataclasses import dataclass

import numpy as np

from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.bare_counts import are_probabilities
from labctl.files.tables.grid import Column, Floats, Grid
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import exact_clicks
from labctl.limits import check_limit
from labctl.results import Notice

NOT_MEASURED = "-"
_PLAIN_UNITS = ("", "-", "#", "count", "counts", "cts", "events", "pulses", "clicks", "%")


@dataclass(frozen=True)
class Clicks:
    rows: list[tuple[tuple[int, ...], tuple[int, ...]]]
    """`Sample.clicks` and `Sample.levels` of each row."""
    warnings: list[Notice]


def read_clicks(
    grid: Grid, found: dict[Column, headings.Level], pulses: Floats | None, options: TableOptions
) -> Clicks:
    columns = sorted(found, key=lambda column: found[column].clicks)
    levels = [found[column].clicks for column in columns]
    if levels[-1] == 0 or len(set(levels)) < len(levels):
        raise InputError(
            f"{grid.name} needs one column for each number of clicks, and has {grid.listing()}. "
            "Correct the headings, or choose with --columns."
        )
    check_limit("pixels", levels[-1])
    blanks = ("", NOT_MEASURED)
    values = np.column_stack([_values(grid, column, blanks) for column in columns])
    kinds: list[str] = [found[column].kind for column in columns]
    cumulative = (options.clicks or _kind(grid, kinds, levels, values, pulses)) == "cumulative"
    if cumulative:
        _check_gaps(grid, columns, values)
    else:
        for column in columns:
            if any(cell in blanks for cell in column.cells):
                grid.numbers(column)  # raises, naming the cell

    warnings: list[Notice] = []
    if _are_fractions(values, cumulative, levels):
        values, warnings = _from_fractions(grid, columns, values, pulses, cumulative, levels)
    for column, counts in zip(columns, values.T, strict=True):
        grid.require_counts(column, counts)
    values = np.rint(values)
    rows = (_cumulative if cumulative else _exact)(grid, levels, values, pulses)
    for i, (clicks, _) in enumerate(rows):
        if not any(clicks):
            raise InputError(
                f"{grid.name}, {grid.row_place(i)} has no pulses at all. Leave it out with --rows "
                "or --columns."
            )
    return Clicks(rows, warnings)


def _values(grid: Grid, column: Column, blanks: tuple[str, ...]) -> Floats:
    unit = headings.bracketed(column.heading)
    if unit not in _PLAIN_UNITS:
        raise InputError(
            f"{grid.name}, {column.place} is in {unit!r}, but labctl needs numbers of pulses, or "
            "probabilities. Convert the column and take the unit out of its heading."
        )
    return grid.fractions(column, blanks=blanks)


def _kind(
    grid: Grid, kinds: list[str], levels: list[int], values: Floats, pulses: Floats | None
) -> str:
    from_zero = levels[0] == 0
    if set(kinds) <= {"cumulative", "c"} and not from_zero:
        return "cumulative"
    if set(kinds) == {"cumulative"}:
        return "cumulative"
    # The top class of exact counts is open above, and may be headed `4+`.
    below_top = set(kinds[:-1] or kinds)
    if below_top == {"exact"} or (from_zero and below_top <= {"exact", "open"}):
        return "exact"
    # Some write c0, c1… for exact counts.
    if from_zero and set(kinds) == {"c"}:
        if pulses is not None:
            return "cumulative" if np.all(values[:, 0] == pulses) else "exact"
        if np.any(np.diff(values) > 0) and np.ptp(values[:, 0]) > values[:, 0].max() / 1000:
            return "exact"
    raise InputError(
        f"The headings of {grid.name} do not say whether it counts pulses with exactly n clicks "
        "or with at least n. Say which with --clicks exact or --clicks cumulative."
    )


def _check_gaps(grid: Grid, columns: list[Column], values: Floats) -> None:
    """Each pass of a sweep measures its own levels. A row with part of another's has lost some."""
    measured = ~np.isnan(values)
    if measured.all():
        return
    blank = np.column_stack([[cell == "" for cell in column.cells] for column in columns])
    stray = blank & (~measured.any(axis=0) | ~measured.any(axis=1, keepdims=True))
    for pattern in np.unique(measured, axis=0):
        if stray.any() or not blank.any():
            break
        within = ~np.any(measured & ~pattern, axis=1, keepdims=True)
        stray = blank & within & pattern
    if stray.any():
        row, column = np.argwhere(stray)[0]
        raise grid.bad_cell(
            columns[column],
            int(row),
            f". Fill it in, write {NOT_MEASURED} if that level was not measured, or check that "
            "the file was not cut off.",
        )


def _are_fractions(values: Floats, cumulative: bool, levels: list[int]) -> bool:
    known = np.nan_to_num(values)
    return bool(known.max() <= 1 and np.any(known % 1)) or (
        not cumulative and levels[0] == 0 and are_probabilities(known)
    )


def _from_fractions(
    grid: Grid,
    columns: list[Column],
    values: Floats,
    pulses: Floats | None,
    cumulative: bool,
    levels: list[int],
) -> tuple[Floats, list[Notice]]:
    if pulses is None:
        raise InputError(
            f"{grid.name} holds probabilities, and their errors depend on how many pulses were "
            "counted. Give that number with --pulses, or in a column headed pulses."
        )
    for column, fractions in zip(columns, values.T, strict=True):
        grid.require(column, ~(fractions < 0), ", but a probability is not negative. Correct it.")
    counts = values * pulses[:, None]
    rounded = np.any(np.abs(counts - np.rint(counts)) > 1e-3)
    counts = np.rint(counts)
    if not cumulative and levels[0] == 0:
        for i, row in enumerate(values):
            if not are_probabilities(row[None]):
                raise InputError(
                    f"{grid.name}, {grid.row_place(i)} has probabilities that add up to "
                    f"{row.sum():.4g}, not 1. Check for a missing or mistyped one."
                )
        # The largest class suffers least from taking up the rounding.
        counts[np.arange(len(counts)), counts.argmax(axis=1)] += pulses - counts.sum(axis=1)
    message = (
        f"The probabilities in {grid.name} are not whole numbers of pulses, and were rounded to "
        "them. If they have few digits, errors and goodness of fit are unreliable: use raw counts."
    )
    return counts, [Notice("rounded_probabilities", message)] if rounded else []


def _no_pulses(grid: Grid) -> InputError:
    return InputError(
        f"{grid.name} does not say how many pulses gave no click. Give the number of pulses with "
        "--pulses, or in a column headed pulses."
    )


def _exact(
    grid: Grid, levels: list[int], values: Floats, pulses: Floats | None
) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    if missing := sorted(set(range(1, levels[-1])) - set(levels)):
        raise InputError(
            f"{grid.name} has no column n{missing[0]}. Exact counts need every number of clicks; "
            f"its columns are {grid.listing()}."
        )
    if pulses is not None:
        totals = values.sum(axis=1)
        wrong = totals != pulses if levels[0] == 0 else totals > pulses
        if wrong.any():
            i = int(np.argmax(wrong))
            raise InputError(
                f"{grid.name}, {grid.row_place(i)} has counts that add up to {totals[i]:,.0f}, but "
                f"{pulses[i]:,.0f} pulses. Correct them, or give --clicks cumulative if they are "
                "of at least n clicks."
            )
        if levels[0]:
            values = np.column_stack([pulses - totals, values])
    elif levels[0]:
        raise _no_pulses(grid)
    every = tuple(range(levels[-1] + 1))
    return [(tuple(row), every) for row in values.astype(np.int64).tolist()]


def _cumulative(
    grid: Grid, levels: list[int], values: Floats, pulses: Floats | None
) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    if levels[0] == 0:  # every pulse gives at least no clicks
        if np.any(values[:, 0] != (values[:, 0] if pulses is None else pulses)):
            raise InputError(
                f"In {grid.name} the count of at least 0 clicks is not the number of pulses. "
                "Correct it, or give --clicks exact."
            )
        pulses, levels, values = values[:, 0], levels[1:], values[:, 1:]
    if pulses is None:
        raise _no_pulses(grid)
    rows = []
    for i, row in enumerate(values):
        where = f"{grid.name}, {grid.row_place(i)}"
        measured = {n: int(count) for n, count in zip(levels, row, strict=True) if count >= 0}
        if not measured:
            raise InputError(f"{where} has no counts. Leave it out with --rows.")
        clicks = exact_clicks(int(pulses[i]), list(measured.values()), list(measured), where)
        rows.append((clicks, (0, *measured)))
    return rows
