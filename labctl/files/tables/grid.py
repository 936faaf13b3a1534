"""Any table file as columns of cells that can say where they came from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, islice, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.formats import refuse_known
from labctl.files.screen import OVERLOAD, refuse_channels
from labctl.files.tables import headings
from labctl.files.tables.array_tables import array_lines, holds_arrays
from labctl.files.tables.cells import (
    MOST_TITLE,
    Cells,
    Line,
    Piece,
    column_of,
    line_numbers,
    unpacked,
)
from labctl.files.tables.delimited import split_text
from labctl.files.tables.layout import Layout, as_text, lay_out
from labctl.files.tables.numbers import (
    Cell,
    decimal_mark,
    infinity,
    is_missing,
    is_number,
    parse,
    reads_two_ways,
)
from labctl.files.tables.spans import span_of, wanted_rows
from labctl.files.tables.table_options import TableOptions
from labctl.files.tables.typed_tables import json_lines, workbook_lines
from labctl.files.text import decode, is_foreign, read_bytes
from labctl.limits import LIMITS, check_limit
from labctl.results import Notice

Floats = NDArray[np.float64]
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{])')
_UNIT = re.compile(r"[pnuµμmkM]?(V|A|s|W|Hz|cps)")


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
        filled = list(islice((cell for cell in self.cells if cell != ""), 200))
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
    preamble: Sequence[str] = ()
    """The text of the lines before the rows, and of the single values beside arrays."""
    breaks: Sequence[int] = ()
    """The rows that have an empty line, a comment or a header above them."""
    kept: NDArray[np.int32] | None = None
    """Which rows of the file these are, from 0; None once the table is turned or cut up."""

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
        values = self.readings(column, blanks=blanks)
        overloaded = (values >= OVERLOAD) | (values <= -OVERLOAD)
        if overloaded.any():
            raise self._overload(column, overloaded)
        return values

    def readings(self, column: Column, *, blanks: Sequence[str] = ()) -> Floats:
        """As `numbers`, but an instrument's overloads are left in, for a caller that sifts them."""
        cells, values, start = column.cells, np.empty(len(column.cells)), 0
        for piece in cells.pieces if isinstance(cells, Cells) else [cells]:
            found = self._plain(piece)
            if found is None:
                each = enumerate(unpacked(piece), start)
                found = np.array([self._number(column, row, cell, blanks) for row, cell in each])
            values[start : (start := start + len(found))] = found
        return values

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
        good = np.isnan(values) | (is_whole(values) & (values >= 0) & (values <= 2**53))
        if not good.all():
            other = parse(column.cells[int(np.argmin(good))], self._other_mark)
            helps = other is not None and other % 1 == 0 and 0 <= other <= 2**53
            advice = f" or, if its mark separates thousands, give --decimal {self._other_mark}"
            advice *= helps and self._reads_with_other_mark()
            self.require(
                column, good, f", but a count is a whole number from 0 to 9e15. Correct it{advice}."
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
        chosen = set(picked)
        kept = [column for column in self.columns if column not in chosen and always(column)]
        return replace(self, columns=kept + picked)

    def transposed(self, names: Sequence[str] | None, columns: Sequence[Column]) -> "Grid":
        """The given columns as rows, under the headings `names`."""
        turned = [
            Column(i + 1, names[i] if names else "", cells, self.row_place(i))
            for i, cells in enumerate(zip(*(column.cells for column in columns), strict=True))
        ]
        places = [column.place for column in columns]
        return replace(
            self,
            columns=turned,
            has_header=bool(names),
            row_place=places.__getitem__,
            breaks=(),
            kept=None,
        )

    def only_rows(self, rows: Sequence[int]) -> "Grid":
        """Those rows, which rise, without the columns that then hold nothing."""
        wanted = np.zeros(self.length, bool)
        wanted[rows] = True
        columns = [replace(c, cells=_chosen(c.cells, wanted)) for c in self.columns]
        return replace(
            self,
            columns=[c for c in columns if c.heading or any(cell != "" for cell in c.cells)],
            row_place=lambda i: self.row_place(rows[i]),
            kept=None if self.kept is None else self.kept[wanted],
            breaks=[
                i
                for i in np.unique(np.searchsorted(rows, self.breaks)).tolist()
                if 0 < i < len(rows)
            ],
        )

    def blocks(self, starts: Sequence[int]) -> list["Grid"]:
        """The table cut before each of those rows."""
        check_limit("blocks", len(starts) + 1)
        rests = [iter(column.cells) for column in self.columns]
        found = []
        for start, stop in pairwise([0, *starts, self.length]):
            cut = [
                replace(c, cells=list(islice(rest, stop - start)))
                for c, rest in zip(self.columns, rests, strict=True)
            ]
            filled = [c for c in cut if any(cell != "" for cell in c.cells)] or cut
            place = partial(lambda first, i: self.row_place(first + i), start)
            found.append(replace(self, columns=filled, row_place=place, breaks=(), kept=None))
        return found

    def where(self, name: str, value: str) -> "Grid":
        """The rows that have this value in that column, without the column."""
        column, *others = self.find(name, "--where")
        if others:
            raise InputError(f"--where: {name} fits several columns. Give a whole heading.")
        number = parse(value, "point")
        texts = dict.fromkeys(column.cells)
        same = {c for c in texts if c == value or number == parse(c, self.decimal) is not None}
        if not same:
            found = ", ".join(map(as_text, islice(texts, 8)))
            raise InputError(f"--where: {column.place} is never {value}. It holds {found}.")
        rows = [row for row, cell in enumerate(column.cells) if cell in same]
        others = [other for other in self.columns if other is not column] or [column]
        return replace(replace(self, columns=others).only_rows(rows), breaks=(), kept=None)

    def require_one_channel(self, used: Sequence[Column] = ()) -> None:
        """`used` are columns that hold data, whatever their headings."""
        for column in self.columns:
            if column not in used and headings.names_channels(column.heading):
                channels = [as_text(cell) for cell in dict.fromkeys(column.cells) if cell != ""]
                refuse_channels(channels, column.heading, self.name, self.length)

    def noting(self, code: str, message: str) -> "Grid":
        return replace(self, warnings=(*self.warnings, Notice(code, message)))

    def listing(self) -> str:
        names = [column.heading[:40] or str(column.number) for column in self.columns[:30]]
        return ", ".join(names) + (", ..." if len(self.columns) > 30 else "")

    def _overload(self, column: Column, overloaded: NDArray[np.bool_]) -> InputError:
        advice = "Take such rows out"
        if self.kept is not None and (good := self.kept[~overloaded] + 1).size:
            runs = np.split(good, np.flatnonzero(np.diff(good) > 1) + 1)
            if len(runs) <= 20:
                spans = ",".join(f"{run[0]}-{run[-1]}" for run in runs)
                advice = f"Leave such rows out with --rows {spans}"
        problem = f", an instrument's mark for an overload or a failed reading. {advice}."
        return self.bad_cell(column, int(overloaded.argmax()), problem)

    def _named(self, name: str) -> list[Column]:
        if name.isdigit():
            return []
        return [c for c in self.columns if name and c.heading.casefold() == name.casefold()]

    def _find(self, part: str, flag: str) -> list[Column]:
        last = max(column.number for column in self.columns)
        found = self._named(part)
        if not found and (span := span_of(part, last)) is not None:
            found = [column for column in self.columns if column.number in span]
        elif not found and (start := headings.words(part)):
            found = [c for c in self.columns if headings.words(c.heading)[: len(start)] == start]
            found = found or [c for c in self.columns if c.heading.lower().startswith(part.lower())]
        if not found:
            raise InputError(
                f"{flag}: {self.name} has no column {part!r}. Its columns are {self.listing()}."
            )
        return found

    @property
    def _other_mark(self) -> str:
        return "comma" if self.decimal == "point" else "point"

    def _reads_with_other_mark(self) -> bool:
        cells = (cell for column in self.columns if column.is_numeric for cell in column.cells)
        return all(parse(c, self._other_mark) is not None or not is_number(c) for c in cells)

    def _plain(self, piece: Piece) -> Floats | None:
        """The quick way, for packed cells that are all numbers and leave nothing open."""
        if isinstance(piece, str):
            mark = {"point": ".", "comma": ","}[self.decimal] * self.decimal_is_sure
            if re.search(rf"[^\0\deE+{mark}-]", piece, re.ASCII):
                return None
            try:
                piece = np.array(unpacked(piece.replace(",", ".")), dtype=float)
            except ValueError:
                return None
        return piece if isinstance(piece, np.ndarray) and np.isfinite(piece).all() else None

    def _number(self, column: Column, row: int, cell: Cell, blanks: Sequence[str]) -> float:
        if not self.decimal_is_sure and reads_two_ways(cell):
            ways = f", which is {parse(cell, 'point'):g} with --decimal point and "
            ways += f"{parse(cell, 'comma'):g} with --decimal comma. Give one of the two."
            mixed = ", and the table has both decimal marks. Use one throughout."
            helps = (
                self._reads_with_other_mark()
                or replace(self, decimal=self._other_mark)._reads_with_other_mark()
            )
            raise self.bad_cell(column, row, ways if helps else mixed)
        value = np.nan if cell in blanks else parse(cell, self.decimal)
        if value is None and (value := infinity(cell)) is None:
            raise self.bad_cell(column, row, self._not_a_number(cell, row))
        return value

    def _not_a_number(self, cell: Cell, row: int) -> str:
        if is_number(cell):
            advice = "Use one decimal mark throughout"
            advice = (
                f"Give --decimal {self._other_mark}" if self._reads_with_other_mark() else advice
            )
            return f", which is not a number with a decimal {self.decimal}. {advice}."
        if cell == "" and row == self.length - 1:
            return ". Check that the file was not cut off, or leave the row out with --rows."
        return ", where a number should be. Correct it, or leave the row out with --rows."


def is_whole(values: Floats) -> NDArray[np.bool_]:
    """Allows for the rounding in counts that were once divided and multiplied."""
    return np.abs(values - np.rint(values)) <= 1e-6


def read_grid(path: StrPath, options: TableOptions, row_limit: str) -> Grid:
    """The table in a text, JSON, .xlsx, .mat, .npz or HDF5 file, cut to `options.rows`."""
    name = Path(path).name
    refuse_known(path)
    data = read_bytes(path)
    delimiter, line_word, ends_mid_line, foreign = "", "line", False, False
    if holds_arrays(data, name):
        lines = array_lines(data, name, options.sheet)
    elif data.startswith(b"PK\x03\x04"):
        lines, line_word = workbook_lines(data, name, options.sheet), "sheet row"
    elif options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    elif _JSON.match(text := decode(data, name)) or name.lower().endswith(".json"):
        lines, foreign = json_lines(text, name), is_foreign(data)
    else:
        if options.rows is None and text.count("\n") > 1.1 * LIMITS[row_limit]:
            # Far too many rows are refused before the slow work of splitting them.
            check_limit(row_limit, len(re.findall(r'(?m)^[ \t"+-]*\d', text)))
        foreign, data = is_foreign(data), b""
        lines, delimiter = split_text(text, name)
        ends_mid_line, text = text[-1].isdigit(), ""

    layout = lay_out(lines, delimiter, name)
    numbers = line_numbers(layout.rows)
    wanted = wanted_rows(options.rows, len(numbers), name)
    kept = np.flatnonzero(wanted).astype(np.int32)
    check_limit(row_limit, len(kept))
    header = _header_of(layout, numbers, kept, name)
    columns = _columns(header, layout.rows, wanted)
    beside: list[str] = []
    if header is None:
        columns, beside = _without_settings(columns)

    def row_place(i: int) -> str:
        row, line = kept[i] + 1, numbers[kept[i]]
        return f"row {row}" + ("" if row == line else f" ({line_word} {line})")

    decimal, sure = (
        (options.decimal, True)
        if options.decimal
        else decimal_mark([column.cells for column in columns if column.is_numeric], delimiter)
    )
    grid = Grid(name, columns, header is not None, row_place, decimal, sure, ends_mid_line)
    preamble = layout.preamble + beside
    grid = replace(grid, preamble=preamble, breaks=_breaks(numbers, kept), kept=kept)
    if foreign:
        message = (
            f"{name} was read as Windows-1252, but seems to be in another code page. Its numbers "
            "are right and its words are garbled. Save it as UTF-8."
        )
        grid = grid.noting("assumed_encoding", message)
    if header is not None and options.columns is None:
        _refuse_overflow(grid)
    if header is None and delimiter in (",", " "):
        _refuse_split_thousands(grid)
    if options.where is not None:
        grid = grid.where(*options.condition())
    _refuse_mixed_units(grid)
    return grid


def _refuse_mixed_units(grid: Grid) -> None:
    """As where each number has its unit behind it: `950 mV`, `1.02 V`."""
    for column in grid.columns:
        if not (first := _UNIT.fullmatch(str(column.cells[0]))):
            continue
        for row, cell in enumerate(column.cells):
            other = cell != first[0] and _UNIT.fullmatch(str(cell))
            if other and other[1] == first[1]:
                problem = f", and the first row {first[0]!r}. Convert the numbers to one unit."
                raise grid.bad_cell(column, row, problem)


def _without_settings(columns: list[Column]) -> tuple[list[Column], list[str]]:
    """Tektronix's oscilloscopes list their settings to the left of the first rows."""
    if len(columns) < 4 or columns[0].is_numeric or columns[-2].number != 4:
        return columns, []
    *left, times, _ = columns
    if times.cells[-1] == "" or any(column.cells[-1] != "" for column in left):
        return columns, []
    rows = islice(zip(*(column.cells for column in left), strict=True), MOST_TITLE)
    return columns[-2:], [" ".join(map(as_text, row)) for row in rows if row[0] != ""]


def _breaks(numbers: NDArray[np.int32], kept: NDArray[np.int32]) -> list[int]:
    gaps = np.diff(numbers)
    # Some programs leave every other line empty.
    starts = np.searchsorted(kept, np.flatnonzero(gaps > gaps.min(initial=2)) + 1)
    return [row for row in np.unique(starts).tolist() if 0 < row < len(kept)]


def _header_of(
    layout: Layout, numbers: NDArray[np.int32], kept: NDArray[np.int32], name: str
) -> list[str] | None:
    first, last = numbers[kept[[0, -1]]]
    header = layout.headers[max(line for line in layout.headers if line <= first)]
    for line, other in layout.headers.items():
        if first < line < last and other != header:
            raise InputError(
                f"{name}, line {line} begins another table, with other headings. Choose one, as "
                f"with --rows {kept[0] + 1}-{np.searchsorted(numbers, line)}."
            )
    return header


def _chosen(cells: Sequence[Cell], wanted: NDArray[np.bool_]) -> Sequence[Cell]:
    if wanted.all():
        return cells
    return (Cells.of if isinstance(cells, Cells) else list)(compress(cells, wanted))


def _columns(
    header: list[str] | None, rows: Sequence[Line], wanted: NDArray[np.bool_]
) -> list[Column]:
    names = header or []
    width = max(len(names), *(len(row.cells) for row in rows))
    check_limit("cells in a row", width)
    check_limit("cells in a table", width * len(wanted))
    cells = [_chosen(column_of(rows, i, len(wanted)), wanted) for i in range(width)]
    if not wanted.all():
        while len(cells) > len(names) and all(cell == "" for cell in cells[-1]):
            cells.pop()
        width = len(cells)
    if len(names) == width - 1 and len(cells[0]) > 1 and is_index(cells[0]) and "" not in cells[-1]:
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
        for row, (left, cell) in enumerate(zip(before.cells, column.cells, strict=True)):
            if str(cell)[:1] == "0" and re.fullmatch(r"[1-9]\d{0,2} 0\d\d", f"{left} {cell}"):
                raise grid.bad_cell(
                    column,
                    row,
                    ", which looks like the end of the number before it. Save the table without "
                    "thousands separators, or give it headings.",
                )
