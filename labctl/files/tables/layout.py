"""Which lines of a file are the title, the header and the rows."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median_low

from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.delimited import DELIMITERS, Line, split_line
from labctl.files.tables.numbers import Cell, is_missing, is_number

_UNIT = re.compile(r"[(\[].*[)\]]|[munpfµμk]?(a|s|v|hz|cps)|1/s|counts(/s)?|%|-|", re.IGNORECASE)
# The words of one heading, in a header whose only delimiter is the space.
_PHRASE = re.compile(
    r"(?:(?:mean|average) photon (?:number|no\S*)|number of pulses|bin cent\w+|bias current"
    r"|(?:dark )?count rate|dark counts?|histogram \d+|(?:at least |exactly )?\d+ clicks?|\S+)"
    r"(?: [(\[][^)\]]*[)\]])?",
    re.IGNORECASE,
)


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def header_and_rows(
    lines: Sequence[Line], delimiter: str, name: str
) -> tuple[list[str] | None, list[Line]]:
    """A line that may be a damaged row stays a row, so that it is refused and not passed over."""
    numeric, usual, width = _shape(lines, name)

    def numbers_in(line: Line) -> int:
        return sum(is_number(cell) for i, cell in enumerate(line.cells) if i in numeric)

    def is_row(line: Line) -> bool:
        filled = [cell for i, cell in enumerate(line.cells) if i in numeric and cell != ""]
        return line.comment is None and 2 * len(filled) > usual and all(map(is_number, filled))

    def may_be_row(line: Line) -> bool:
        return line.comment is None and (numbers_in(line) > 0 or any(map(is_missing, line.cells)))

    start = next((i for i, line in enumerate(lines) if is_row(line)), len(lines))
    header, at, best = None, -1, 0
    for i, line in enumerate(lines[:start]):
        cells = _as_header(line, delimiter, numeric, width, name)
        if cells is None:
            continue
        if header is not None and i == at + 1 and all(map(_UNIT.fullmatch, cells)):
            units = [cell.strip("()[]-") for cell in cells] + [""] * len(header)
            header, at = [f"{h} ({u})" if u else h for h, u in zip(header, units, strict=False)], i
        elif (score := 2 * sum(map(headings.is_known, cells)) + (line.comment is None)) >= best:
            header, at, best = cells, i, score

    early = [line for line in lines[at + 1 : start] if may_be_row(line)]
    if header is None:
        early = [line for line in early if _is_damaged_row(line, numbers_in(line), usual, width)]
    rows = early + [line for line in lines[start:] if line.comment is None]
    while rows and not may_be_row(rows[-1]) and _is_remark(rows[-1], delimiter):
        rows.pop()
    if not rows:
        raise _no_numbers(name)
    if header is None and len(rows) > 1 and _counts_from_zero(rows[0].cells):
        rows = rows[1:]  # the header that pandas gives to columns without names
    return header, rows


def _no_numbers(name: str) -> InputError:
    return InputError(f"{name} has no rows of numbers. Check that it is a table, and is whole.")


def _shape(lines: Sequence[Line], name: str) -> tuple[set[int], int, int]:
    """The columns that hold numbers, the numbers in a usual row, and its width."""
    found: list[tuple[Line, list[int]]] = []
    for line in reversed(lines):
        places = [i for i, cell in enumerate(line.cells) if is_number(cell)]
        if places and line.comment is None:
            found.append((line, places))
            if len(found) == 50:
                break
    if not found:
        raise _no_numbers(name)
    # Lines such as `wavelength,1550` may outnumber the rows of a short table.
    most = max(len(places) for _, places in found)
    found = [(line, places) for line, places in found if len(places) >= min(most, 2)]
    numbers = Counter(i for _, places in found for i in places)
    filled = Counter(i for line, _ in found for i, cell in enumerate(line.cells) if cell != "")
    return (
        {i for i, count in numbers.items() if 2 * count >= filled[i]},
        median_low(len(places) for _, places in found),
        median_low(len(line.cells) for line, _ in found),
    )


def _as_header(
    line: Line, delimiter: str, numeric: set[int], width: int, name: str
) -> list[str] | None:
    cells = [as_text(cell) for cell in line.cells]
    spaced = delimiter == " "
    if (spaced or line.comment is not None or len(cells) == 1) and len(cells) != width:
        text = " ".join(cells) if line.comment is None else line.comment
        # NumPy writes whatever header it is given, with any delimiter or none.
        ways = [_PHRASE.findall(text), re.split(r"\s{2,}", text.strip())]
        ways += [split_line(text, other) for other in DELIMITERS]
        cells = next((way for way in ways if len(way) == width), cells)
    known = sum(map(headings.is_known, cells))
    numbers = [cell for cell in cells if is_number(cell)]
    if line.comment is not None or len(line.cells) == 1 < width:
        fits = len(cells) == width and (
            2 * known > width or (known and not spaced and len(line.cells) == width)
        )
        if not fits and (known < 2 or 2 * known <= len(cells)):
            return None
    if spaced and len(cells) != width:
        if known > 1 and 2 * known >= len(cells) and not numbers:
            if len(cells) == width - 1 and headings.role(cells[0]) == "mu":
                return cells
            raise InputError(
                f"{name}, line {line.number} has {len(cells)} headings over {width} columns. Give "
                "each column one heading without spaces, or put commas between the cells."
            )
        return None
    filled = sum(bool(cell) for i, cell in enumerate(cells) if i in numeric)
    index_unnamed = known > 0 or cells[:1] == [""]
    if known < 2 and filled < max(len(numeric) - index_unnamed, min(len(numeric), 2)):
        return None
    # Numbers in a header are clicks (`mu,0,1,2`) or states (`clicks,0.5,2`), not a title's.
    if numbers and not _counts_from_zero(numbers):
        words = sum(map(bool, cells)) - len(numbers)
        if not known or (words > known and (spaced or known < 2)):
            return None
    return None if any(map(is_missing, cells)) else cells


def _is_damaged_row(line: Line, numbers: int, usual: int, width: int) -> bool:
    filled = [cell for cell in line.cells if cell != ""]
    if all(is_number(cell) or is_missing(cell) for cell in filled):
        return True
    return len(line.cells) == width and 2 * numbers >= usual


def _is_remark(line: Line, delimiter: str) -> bool:
    """A closing line such as `End of data`."""
    filled = [as_text(cell) for cell in line.cells if cell != ""]
    return (delimiter == " " or len(filled) == 1) and not filled[0][0].isdigit()


def _counts_from_zero(cells: Sequence[Cell]) -> bool:
    filled = [as_text(cell) for cell in cells if cell != ""]
    return len(filled) > 2 and filled == [str(i) for i in range(len(filled))]
