"""Which lines of a file are the title, the header and the rows."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from statistics import median_low
from typing import NamedTuple

from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.cells import MOST_TITLE, Line
from labctl.files.tables.delimited import DELIMITERS, split_line
from labctl.files.tables.numbers import Cell, is_mangled, is_missing, is_number
from labctl.files.tables.settings_lines import SETTING, is_named_setting

# Rigol's oscilloscopes write `Sequence` where they number the samples.
_UNIT = re.compile(
    r"[(\[].*[)\]]|[munpfµμk]?(a|s|v|hz|cps)|(second|volt|ampere)s?|sequence|1/s|counts(/s)?|%|-|",
    re.IGNORECASE,
)
# A last heading that stands for all further cells, as in the lists of CAEN's CoMPASS.
_SPANNING = re.compile(r"samples|wave(form)?|trace", re.IGNORECASE)
# The words of one heading, in a header whose only delimiter is the space.
_PHRASE = re.compile(
    r"(?:(?:mean|average) photon (?:number|no\S*)|number of pulses|bin cent\w+|bias current"
    r"|(?:dark )?count rate|dark counts?|trigger level\S*|bias voltage|counts per bin"
    r"|time differences?|histogram \d+|(?:at least |exactly )?\d+ clicks?|\S+)"
    r"(?: [(\[][^)\]]*[)\]])?",
    re.IGNORECASE,
)
# What stands before the headings in a comment: `Cols:`, or `BLOCK 1 Decay (` with its bracket.
_LABELLED = re.compile(
    r"(?:(?:data )?(?:col(?:umn)?s?(?: names| headers| labels)?|fields|head(?:er|ing)s?|format"
    r"|labels|legend|names|data) ?[:=][\s,;]*(.+)|BLOCK\W+\d+[^(]*\((.+)\)\W*)",
    re.IGNORECASE,
)
_ONE_COLUMN = re.compile(r"col(?:umn)?\.? ?#?(\d+) ?[:=-]\s*(.*[^\s,;])[\s,;]*", re.IGNORECASE)


class Layout(NamedTuple):
    preamble: list[str]
    """The text of the lines before the rows."""
    headers: dict[int, list[str] | None]
    """By the number of the first line that each heads. Stacked tables may have several."""
    rows: list[Line]


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def lay_out(lines: Sequence[Line], delimiter: str, name: str) -> Layout:
    """A line that may be a damaged row stays a row, so that it is refused and not passed over."""
    lines = _settings_as_comments(lines)
    numeric, usual, width = _shape(lines, name)

    def numbers_in(line: Line) -> int:
        return sum(is_number(cell) for i, cell in enumerate(line.cells) if i in numeric)

    def is_row(line: Line) -> bool:
        filled = [cell for i, cell in enumerate(line.cells) if i in numeric and cell != ""]
        numbers = 2 * len(filled) > usual and all(map(is_number, filled))
        return line.comment is None and (numbers or line.pack is not None)

    def may_be_row(line: Line) -> bool:
        damaged = any(is_missing(cell) or is_mangled(cell) for cell in line.cells)
        return line.comment is None and (numbers_in(line) > 0 or damaged)

    start = next((i for i, line in enumerate(lines) if is_row(line)), len(lines))
    header, at, best = None, -1, 0
    title = range(max(start - MOST_TITLE, 0), start)
    for i in title:
        try:
            cells = _as_header(line := lines[i], delimiter, numeric, width, name)
        except InputError:
            if not any(_heads_rows(later, width) for later in lines[i + 1 : start][-1:]):
                raise
            continue
        if header is not None and i == at + 1 and (units := _units(line, cells)):
            units += [""] * len(header)
            named = zip(header, units, strict=False)
            header, at = [f"{h} ({u})".strip() if u else h for h, u in named], i
        elif cells is not None:
            score = 2 * sum(map(headings.is_known, cells)) + (line.comment is None)
            if score >= best or (i == start - 1 > at + 1 and _heads_rows(line, width)):
                header, at, best = cells, i, score

    if header is None:
        header = _listed_header([lines[i] for i in title], width)
    above = lines[at + 1 : start]
    if sum(map(is_named_setting, above)) > 2:
        above = [line for line in above if not is_named_setting(line)]
    early = [line for line in above if may_be_row(line)]
    if header is None:
        early = [line for line in early if _is_damaged_row(line, numbers_in(line), usual, width)]
    rows, headers = early, {0: header}
    for i in range(start, len(lines)):
        line = lines[i]
        if line.pack is not None or (line.comment is None and is_number(line.cells[0])):
            rows.append(line)
        elif header and (again := _header_again(line, header, delimiter, numeric, width)):
            headers[line.number] = again
        elif line.comment is None and not _is_block_title(lines[i - 1 : i + 2], header, usual):
            rows.append(line)
    while rows and not may_be_row(rows[-1]) and _is_remark(rows[-1], delimiter):
        rows.pop()
    if not rows:
        raise _no_numbers(name)
    if header is None and len(rows) > 1 and not rows[0].pack and _counts_from_zero(rows[0].cells):
        rows = rows[1:]  # the header that pandas gives to columns without names
    # The first lines name the instrument and its settings, however many follow.
    told = [*range(min(title.start, 20)), *title]
    texts = (lines[i].comment or " ".join(map(as_text, lines[i].cells)) for i in told)
    return Layout([text[:1000].strip(" \t,;") for text in texts], headers, rows)


def _heads_rows(line: Line, width: int) -> bool:
    """Right above the rows, such a line overrules others: an oscilloscope's table of triggers."""
    known = any(headings.is_known(as_text(cell)) for cell in line.cells)
    return known and line.comment is None and len(line.cells) == width


def _units(line: Line, as_header: list[str] | None) -> list[str] | None:
    """The line as a row of units. Numbers after two or more of them are settings."""
    cells = as_header
    if cells is None and line.comment is None:
        cells = [as_text(cell) for cell in takewhile(lambda cell: not is_number(cell), line.cells)]
        if sum(cell.isalpha() for cell in cells) < 2:
            return None
    if cells is None or not all(map(_UNIT.fullmatch, cells)):
        return None
    return [cell.strip("()[]-") for cell in cells]


def _settings_as_comments(lines: Sequence[Line]) -> Sequence[Line]:
    """PicoQuant's programs put each setting on a line below its name, and end with `#counts`."""
    names = [str(line.cells[0]).lower() if line.comment else "" for line in lines[:MOST_TITLE]]
    if "counts" not in names or not any(re.fullmatch(r"ns/\w+", name) for name in names):
        return lines
    end, settings = names.index("counts"), list[str]()
    for line in lines[:end]:
        text = " ".join(as_text(cell) for cell in line.cells if cell != "")
        if line.comment is None and settings:
            settings[-1] += f": {text}"
        else:
            settings.append(text)
    return [*(Line(0, [""], f"({text})") for text in settings), *lines[end + 1 :]]


def _listed_header(title: Sequence[Line], width: int) -> list[str] | None:
    """From a comment for each column: `Column 1: bias (V)`."""
    found = (_ONE_COLUMN.fullmatch(line.comment or "") for line in title)
    listed = {int(each[1]): each[2] for each in found if each}
    whole = sorted(listed) in (list(range(width)), list(range(1, width + 1)))
    return [listed[number] for number in sorted(listed)] if whole else None


def _header_again(
    line: Line, header: list[str], delimiter: str, numeric: set[int], width: int
) -> list[str] | None:
    """The header of a further block: the first one, or another with the same kind of start."""
    if [as_text(cell) for cell in line.cells] == header:
        return header
    if any(map(is_number, line.cells)) and line.comment is None:
        return None
    try:
        cells = _as_header(line, delimiter, numeric, width, "")
    except InputError:
        return None
    if not cells or len(cells) != len(header):
        return None
    # A row of units under the first header may not have been repeated.
    if all(
        whole.startswith(f"{cell} (") or whole == cell
        for cell, whole in zip(cells, header, strict=True)
    ):
        return header
    first, other = ((headings.role(h[0]), headings.quantity(h[0])) for h in (header, cells))
    return cells if first == other and any(first) else None


def _is_block_title(around: Sequence[Line], header: list[str] | None, usual: int) -> bool:
    """Words such as `Setting 2` between blocks: after an empty line, or above the header."""
    if len(around) < 3:
        return False
    before, line, after = around
    filled = [as_text(cell) for cell in line.cells if cell != ""]
    words = re.match(r"[^\W\d]{3}", filled[0]) and not any(map(is_missing, filled))
    if not words or headings.level(filled[0]) or sum(map(is_number, filled)) >= max(usual - 1, 2):
        return False
    return line.number > before.number + 1 or [as_text(cell) for cell in after.cells] == header


def _no_numbers(name: str) -> InputError:
    return InputError(f"{name} has no rows of numbers. Check that it is a table, and is whole.")


def _shape(lines: Sequence[Line], name: str) -> tuple[set[int], int, int]:
    """The columns that hold numbers, the numbers in a usual row, and its width."""
    found: list[tuple[Line, list[int]]] = []
    for line in reversed(lines):
        places = [i for i, cell in enumerate(line.cells) if is_number(cell)]
        if places and line.comment is None:
            found += [(line, places)] * (25 if line.pack else 1)
            if len(found) >= 50:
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
    text = " ".join(cells) if line.comment is None else line.comment
    if labelled := (line.comment or spaced) and _LABELLED.fullmatch(text):
        listed = _split_header((labelled[1] or labelled[2]).strip(" \t,;"), width)
        if listed and any(map(headings.is_known, listed)) and not all(map(is_number, listed)):
            return listed
    if is_named_setting(line) or (width == 1 and line.comment and SETTING.fullmatch(text)):
        return None
    if line.comment is None and 1 < len(cells) < width - 1 and _SPANNING.fullmatch(cells[-1]):
        return [*cells[:-1], *(f"{cells[-1]}_{i}" for i in range(width - len(cells) + 1))]
    if (spaced or line.comment is not None or len(cells) == 1) and len(cells) != width:
        cells = _split_header(text, width) or cells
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
    has_words = any(sign.isalpha() for sign in text)
    damaged = any(map(is_missing, cells)) or (not has_words and any(map(is_mangled, cells)))
    return None if damaged else cells


def _split_header(text: str, width: int) -> list[str] | None:
    """NumPy writes whatever header it is given, with any delimiter or none."""
    ways = [split_line(text, mark) for mark in DELIMITERS if mark != " "]
    ways += [_PHRASE.findall(text), re.split(r"\s{2,}", text.strip()), split_line(text, " ")]
    return next((way for way in ways if len(way) == width), None)


def _is_damaged_row(line: Line, numbers: int, usual: int, width: int) -> bool:
    filled = [cell for cell in line.cells if cell != ""]
    if all(is_number(cell) or is_missing(cell) or is_mangled(cell) for cell in filled):
        return True
    return len(line.cells) == width and 2 * numbers >= usual


def _is_remark(line: Line, delimiter: str) -> bool:
    """A closing line such as `End of data`."""
    filled = [as_text(cell) for cell in line.cells if cell != ""]
    return (delimiter == " " or len(filled) == 1) and not filled[0][0].isdigit()


def _counts_from_zero(cells: Sequence[Cell]) -> bool:
    filled = [as_text(cell) for cell in cells if cell != ""]
    return len(filled) > 2 and filled == [str(i) for i in range(len(filled))]
