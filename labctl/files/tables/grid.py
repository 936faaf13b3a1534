"""Any table file as columns of cells that can say where they came from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.delimited import Line, split_text
from labctl.files.tables.layout import as_text, header_and_rows
from labctl.files.tables.numbers import (
    Cell,
    decimal_mark,
    is_missing,
    is_number,
    parse,
    reads_two_ways,
)
from labctl.files.tables.table_options import TableOptions
from labctl.files.tables.typed_tables import json_lines, workbook_lines
from labctl.files.text import decode, is_foreign, read_bytes
from labctl.limits import LIMITS, check_limit
from labctl.results import Notice

Floats = NDArray[np.float64]
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{])')


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    """From 1, as in the file."""
    heading: str
    cells: Sequence[Cell]
    place: str
    """How messages name it."""

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it is meant to hold numbers, even if some cells are bad."""
        filled = [cell for cell in self.cells if cell != ""][:200]
        good = sum(is_number(cell) or is_missing(cell) for cell in filled)
        return bool(filled) and 2 * good >= len(filled)


@dataclass(frozen=True)
class Grid:
    name: str
    columns: Sequence[Column]
    has_header: bool
    row_place: Callable[[int], str]
    decimal: str
    decimal_is_sure: bool
    ends_mid_line: bool = False
    warnings: tuple[Notice, ...] = ()

    @property
    def length(self) -> int:
        return len(self.columns[0].cells)

    def bad_cell(self, column: Column, row: int, problem: str) -> InputError:
        text = as_text(column.cells[row])
        holds = f"holds {text[:40]!r}" if text else "is empty"
        places = sorted([self.row_place(row), column.place], reverse=True)  # row, then column
        return InputError(f"{self.name}, {', '.join(places)} {holds}{problem}")

    def numbers(self, column: Column, *, blanks: Sequence[str] = ()) -> Floats:
        """The column's values, with NaN for the cells in `blanks`."""
        values = []
        for row, cell in enumerate(column.cells):
            if not self.decimal_is_sure and reads_two_ways(cell):
                raise self.bad_cell(
                    column,
                    row,
                    f", which is {parse(cell, 'point'):g} with --decimal point and "
                    f"{parse(cell, 'comma'):g} with --decimal comma. Give one of the two.",
                )
            value = np.nan if cell in blanks else parse(cell, self.decimal)
            if value is None:
                raise self.bad_cell(column, row, self._not_a_number(cell, row))
            values.append(value)
        return np.array(values, dtype=float)

    def fractions(self, column: Column, *, blanks: Sequence[str] = ()) -> Floats:
        """As `numbers`, with a % in the heading applied to the cells that have none."""
        values = self.numbers(column, blanks=blanks)
        if "%" in column.heading:
            values[[not str(cell).endswith("%") for cell in column.cells]] /= 100
        return values

    def require(self, column: Column, good: NDArray[np.bool_], problem: str) -> None:
        if not good.all():
            raise self.bad_cell(column, int(np.argmin(good)), problem)

    def require_counts(self, column: Column, values: Floats) -> None:
        self.require(
            column,
            np.isnan(values) | (is_whole(values) & (values >= 0) & (values <= 2**53)),
            ", but a count is a whole number from 0 to 9e15. Correct it or, if its mark "
            "separates thousands, give --decimal.",
        )

    def find(self, wanted: str, flag: str) -> list[Column]:
        """The columns named in a list of headings, starts of headings, numbers and ranges."""
        parts = [wanted] if self._named(wanted) else wanted.split(",")
        found = [column for part in parts for column in self._find(part.strip(), flag)]
        return list(dict.fromkeys(found))

    def pick(self, wanted: str | None, always: Callable[[Column], bool]) -> "Grid":
        """Only the wanted columns, and those that cannot be done without."""
        if wanted is None:
            return self
        picked = self.find(str(wanted), "--columns")
        kept = [column for column in self.columns if column not in picked and always(column)]
        return replace(self, columns=kept + picked)

    def transposed(self, names: Sequence[str] | None, columns: Sequence[Column]) -> "Grid":
        """The given columns as rows, under the headings `names`."""
        turned = [
            Column(i + 1, names[i] if names else "", cells, self.row_place(i))
            for i, cells in enumerate(zip(*(column.cells for column in columns), strict=True))
        ]
        return replace(
            self, columns=turned, has_header=bool(names), row_place=lambda i: columns[i].place
        )

    def listing(self) -> str:
        names = [column.heading[:40] or str(column.number) for column in self.columns[:30]]
        return ", ".join(names) + (", ..." if len(self.columns) > 30 else "")

    def _named(self, name: str) -> list[Column]:
        if name.isdigit():
            return []
        return [c for c in self.columns if name and c.heading.casefold() == name.casefold()]

    def _find(self, part: str, flag: str) -> list[Column]:
        last = max(column.number for column in self.columns)
        found = self._named(part)
        if not found and (span := _span(part, last)) is not None:
            found = [column for column in self.columns if column.number in span]
        elif not found and (start := headings.words(part)):
            found = [c for c in self.columns if headings.words(c.heading)[: len(start)] == start]
            found = found or [c for c in self.columns if c.heading.lower().startswith(part.lower())]
        if not found:
            raise InputError(
                f"{flag}: {self.name} has no column {part!r}. Its columns are {self.listing()}."
            )
        return found

    def _not_a_number(self, cell: Cell, row: int) -> str:
        if is_number(cell):
            return (
                f", which is not a number with a decimal {self.decimal}. Use one decimal mark "
                "throughout, or check --decimal."
            )
        if cell == "" and row == self.length - 1:
            return ". Check that the file was not cut off, or leave the row out with --rows."
        return ", where a number should be. Correct it, or leave the row out with --rows."


def is_whole(values: Floats) -> NDArray[np.bool_]:
    """Allows for the rounding in counts that were once divided and multiplied."""
    return np.abs(values - np.rint(values)) <= 1e-6


def read_grid(path: StrPath, options: TableOptions, row_limit: str) -> Grid:
    """The table in a text, JSON or .xlsx file, cut to `options.rows`."""
    name = Path(path).name
    data = read_bytes(path)
    delimiter, line_word, ends_mid_line = "", "line", False
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or locked Excel file. Save it as plain .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        lines, line_word = workbook_lines(data, name, options.sheet), "sheet row"
    elif options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    elif _JSON.match(text := decode(data, name)) or name.lower().endswith(".json"):
        lines = json_lines(text, name)
    else:
        if options.rows is None and text.count("\n") > 1.1 * LIMITS[row_limit]:
            # Far too many rows are refused before the slow work of splitting them.
            check_limit(row_limit, len(re.findall(r'(?m)^[ \t"+-]*\d', text)))
        lines, delimiter = split_text(text, name)
        ends_mid_line = text[-1].isdigit()

    header, rows = header_and_rows(lines, delimiter, name)
    kept = _row_numbers(options.rows, len(rows), name)
    check_limit(row_limit, len(kept))
    rows = [rows[number - 1] for number in kept]
    columns = _columns(header, rows, name)
    line_numbers = [row.number for row in rows]

    def row_place(i: int) -> str:
        same = kept[i] == line_numbers[i]
        return f"row {kept[i]}" + ("" if same else f" ({line_word} {line_numbers[i]})")

    decimal, sure = (
        (options.decimal, True)
        if options.decimal
        else decimal_mark([column.cells for column in columns if column.is_numeric], delimiter)
    )
    grid = Grid(name, columns, header is not None, row_place, decimal, sure, ends_mid_line)
    if line_word == "line" and is_foreign(data):
        message = (
            f"{name} was read as Windows-1252, but seems to be in another code page. Its numbers "
            "are right and its words are garbled. Save it as UTF-8."
        )
        grid = replace(grid, warnings=(Notice("assumed_encoding", message),))
    if header is not None and options.columns is None:
        _refuse_overflow(grid)
    if header is None and delimiter in (",", " "):
        _refuse_split_thousands(grid)
    return grid


def _columns(header: list[str] | None, rows: Sequence[Line], name: str) -> list[Column]:
    names = header or []
    width = max(len(names), *(len(row.cells) for row in rows))
    if width * len(rows) > LIMITS["bytes in a table"] // 4:
        raise InputError(
            f"{name} has {len(rows):,} rows of up to {width:,} cells, past labctl's limit of "
            f"{LIMITS['bytes in a table'] // 4:,} cells."
        )
    cells = [[row.cells[i] if i < len(row.cells) else "" for row in rows] for i in range(width)]
    if len(names) == width - 1 and len(rows) > 1 and is_index(cells[0]) and "" not in cells[-1]:
        names = ["", *names]  # R and pandas can leave out the heading of the index
    names = names + [""] * (width - len(names))
    return [
        Column(n, heading, column, f"column {n}" + (f" ({heading[:40]})" if heading else ""))
        for n, (heading, column) in enumerate(zip(names, cells, strict=True), 1)
        if heading or any(cell != "" for cell in column)
    ]


def is_index(cells: Sequence[Cell]) -> bool:
    """Whether the cells count 0, 1, 2… or 1, 2, 3…"""
    return any(
        all(parse(cell, "point") == n for n, cell in enumerate(cells, first)) for first in (0, 1)
    )


def _refuse_overflow(grid: Grid) -> None:
    last = grid.columns[-1]
    if not last.heading and last.is_numeric:
        raise grid.bad_cell(
            last,
            next(i for i, cell in enumerate(last.cells) if cell != ""),
            " but has no heading. If commas separate the cells, a number with a comma in it needs "
            "quotation marks. Otherwise add a heading, or choose with --columns.",
        )


def _refuse_split_thousands(grid: Grid) -> None:
    for before, column in pairwise(grid.columns):
        for row, cell in enumerate(map(str, column.cells)):
            if len(cell) == 3 and re.fullmatch(
                r"[1-9]\d{0,2} 0\d\d", f"{before.cells[row]} {cell}"
            ):
                raise grid.bad_cell(
                    column,
                    row,
                    ", which looks like the end of the number before it. Save the table without "
                    "thousands separators, or give it headings.",
                )


def _span(text: str, last: int) -> range | None:
    """`3`, `3-7` or `3-`. Empty if it does not lie within 1 to `last`."""
    found = re.fullmatch(r"(\d{1,9})(?:\s*([-–])\s*(\d{1,9})?)?", text)
    if not found:
        return None
    low = int(found[1])
    high = int(found[3] or last) if found[2] else low
    return range(low, high + 1) if 1 <= low <= high <= last else range(0)


def _row_numbers(wanted: str | None, last: int, name: str) -> Sequence[int]:
    if wanted is None:
        return range(1, last + 1)
    numbers: set[int] = set()
    for part in str(wanted).split(","):
        if not (span := _span(part.strip(), last)):
            raise InputError(
                f"--rows takes numbers and ranges such as 1-5,8, not {part!r}: {name} has rows 1 "
                f"to {last}, counted from its first row of numbers."
            )
        numbers.update(span)
    return sorted(numbers)
