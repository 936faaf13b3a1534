"""Text split into lines of cells, with the delimiter that the text itself shows."""

import csv
import re
from collections.abc import Iterator, Sequence

from labctl.errors import InputError
from labctl.files.tables.cells import Line, packed
from labctl.files.tables.numbers import Cell, is_missing, is_number
from labctl.files.tables.settings_lines import SETTING, is_one_column
from labctl.limits import LIMITS, check_limit

# The first wins a tie: `0,5 123 456` is three numbers, not two.
DELIMITERS = ("\t", ";", "|", " ", ",")
# Becker & Hickl's programs write *BLOCK and *END.
_COMMENT = re.compile(r"\s*(?:#+|%+|//|\*(?=BLOCK|END))\s*")
_REMARK = re.compile(r"(?<=\d) +#(?: [^,;\t\"]*)?$")
_STRETCH = 1 << 18
_TOKEN = re.compile(r'"([^"]*)"|([^ \t]+)')


def split_text(text: str, name: str) -> tuple[list[Line], str]:
    """The lines that are not empty, and their delimiter."""
    check_limit("rows", text.count("\n") - 1)
    if declared := re.match(r'"?sep=([\t;|, ])"?(?=\n|$)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        sample = _sample(text)
        if is_one_column(sample):
            return packed(_single_cells(_texts(text))), "\t"
        candidates = [mark for mark in DELIMITERS if mark != " " or not _is_tabbed(sample)]
        delimiter = max(candidates, key=lambda candidate: _score(sample, candidate))
    if len(text) > 2 * LIMITS["cells in a table"]:  # too many are refused before the slow work
        each = (
            len(t.split()) if delimiter == " " else t.count(delimiter) + 1 for t in _texts(text)
        )
        check_limit("cells in a table", sum(each))
    return packed(_lines(_texts(text), delimiter, name)), delimiter


def _texts(text: str) -> Iterator[str]:
    """Each line, without holding them all."""
    start = 0
    while start <= len(text):
        end = text.find("\n", start + _STRETCH)
        end = len(text) if end < 0 else end
        for line in text[start:end].split("\n"):
            if len(line) > LIMITS["cells in a row"]:
                marks = [line.count(mark) for mark in DELIMITERS if mark != " "]
                gaps = sum(line.count(f" {sign}") for sign in '0123456789-+."')
                check_limit(
                    "cells in a row", max(*marks, gaps, line.count(" ") - 2 * line.count("  "))
                )
            yield line
        start = end + 1


def _sample(text: str) -> list[str]:
    """The first lines with cells, and some from all over the rest."""
    every, early, spread = text.count("\n") // 40 + 1, list[str](), list[str]()
    for number, line in enumerate(_texts(text)):
        due = len(early) < 20 or number >= every * len(spread)
        if due and line.strip() and _comment(line) is None:
            (early if len(early) < 20 else spread).append(line[:5000])
    return early + spread


def split_line(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _TOKEN.findall(text)]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [text]
    return [cell.strip() for cell in cells]


def comment_line(number: int, cells: Sequence[Cell]) -> Line:
    """A line that is already in cells, marked as a comment if it is one."""
    if isinstance(cells[0], str) and (comment := _comment(cells[0])) is not None:
        return Line(number, [comment, *cells[1:]], comment)
    return Line(number, cells)


def _comment(text: str) -> str | None:
    found = _COMMENT.match(text)
    if not found or is_missing(re.split(r"[\s,;|]", text.strip(), maxsplit=1)[0]):
        return None
    return text[found.end() :]


def _is_tabbed(sample: Sequence[str]) -> bool:
    """Whether tabs part the numbers, so that spaces belong to titles, headings and notes."""
    rows = [split_line(text, "\t") for text in sample]
    crowded = (cell for cells in rows if len(cells) > 1 for cell in cells if not is_number(cell))
    if any(cell and all(map(is_number, cell.split())) for cell in crowded):
        return False
    tabbed = sum(len(cells) > 1 and any(map(is_number, cells)) for cells in rows)
    return tabbed > sum(len(cells) == 1 and all(map(is_number, cells[0].split())) for cells in rows)


def _score(sample: Sequence[str], delimiter: str) -> tuple[int, int]:
    """The digits that end up in numbers, then the lines that are split at all."""
    rows = [cells for text in sample if len(cells := split_line(text, delimiter)) > 1]
    rows = [cells for cells in rows if delimiter != " " or {",", ";", "|"}.isdisjoint(cells)]
    numbers = (cell for cells in rows for cell in cells if _is_whole_cell(cell, delimiter))
    return sum(sum(map(str.isdigit, cell)) for cell in numbers), len(rows)


def _is_whole_cell(cell: str, delimiter: str) -> bool:
    # In `1, 2` and `1 ,2` the comma is the delimiter.
    return is_number(cell) and not (delimiter == " " and cell.strip(",") != cell)


def _lines(texts: Iterator[str], delimiter: str, name: str) -> Iterator[Line]:
    numbered = enumerate(texts, 1)
    for number, text in numbered:
        if (comment := _comment(text)) is not None:
            yield Line(number, split_line(comment, delimiter), comment)
            continue
        if "#" in text:
            text = _REMARK.sub("", text)
        if delimiter == " ":
            cells = text.split() if text.isascii() and '"' not in text else split_line(text, " ")
        elif '"' not in text:
            cells = [cell.strip() for cell in text.split(delimiter)]
        else:
            cells = _quoted(text, numbered, delimiter, f"{name}, line {number}")
        if text[:1].isdigit():
            yield Line(number, cells)
        elif any(cells):
            yield comment_line(number, cells)


def _single_cells(texts: Iterator[str]) -> Iterator[Line]:
    for number, text in enumerate(map(str.strip, texts), 1):
        if SETTING.fullmatch(text):
            yield Line(number, [text], text)
        elif text:
            yield comment_line(number, [text])


def _quoted(text: str, rest: Iterator[tuple[int, str]], delimiter: str, where: str) -> list[str]:
    """One record, which takes further lines from `rest` while a quotation is open."""

    def pieces() -> Iterator[str]:
        yield text + "\n"
        yield from (more + "\n" for _, more in rest)
        raise csv.Error

    try:
        cells = next(csv.reader(pieces(), delimiter=delimiter, skipinitialspace=True))
        # Two stray quotation marks would swallow every row between them.
        swallowed = (row for cell in cells for row in cell.split("\n")[1:])
        if any(sum(map(is_number, row.split(delimiter))) > 1 for row in swallowed):
            raise csv.Error
    except csv.Error:
        raise InputError(
            f"{where} opens a quotation that is not closed. Remove the quotation mark, or check "
            "that the file was not cut off."
        ) from None
    return [cell.strip() for cell in cells]
