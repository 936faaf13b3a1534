"""Numbers as people write them. Nothing here looks at the machine's locale."""

import math
import re
import unicodedata
from collections.abc import Sequence

Cell = str | float
"""Text as typed, or a number from a format that stores numbers."""


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '’_\u00a0\u2009\u202f])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(
        rf"[-+−]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+−]?\d+)?(?: ?%)?",
        re.ASCII,
    )


_GAPS = dict.fromkeys(" '’_\u00a0\u2009\u202f") | {"−": "-"}
_READINGS = {
    "point": (_pattern(".", ","), str.maketrans(_GAPS | {",": None})),
    "comma": (_pattern(",", "."), str.maketrans(_GAPS | {".": None, ",": "."})),
}
_TWO_WAYS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}(?: ?%)?", re.ASCII)
_MISSING = re.compile(
    r"NA|(?i:nan|n/a|null|none|[-+]?(inf|infinity|∞)|#{3,}|#(n/a|nv|[a-z/0]+[!?]))"
)
_INFINITY = re.compile(r"(?i)([-+]?)(?:inf|infinity|∞)")


def parse(cell: Cell, decimal: str) -> float | None:
    """The cell's finite value with that decimal mark, `point` or `comma`, if it has one."""
    if isinstance(cell, str):
        if not (cell.isascii() and cell.isdigit()):
            pattern, plain = _READINGS[decimal]
            if not pattern.fullmatch(cell):
                return None
            text = cell.translate(plain)
            cell = float(text[:-1]) / 100 if text.endswith("%") else text
        cell = float(cell)
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return parse(cell, "point") is not None or parse(cell, "comma") is not None


def is_missing(cell: Cell) -> bool:
    """What programs print where a number should be: `NaN`, `#DIV/0!`."""
    return bool(_MISSING.fullmatch(str(cell)))


def is_mangled(cell: Cell) -> bool:
    """A number in a form that labctl does not read, such as `(0.5)` or `0.5-`."""
    if not isinstance(cell, str) or is_number(cell):
        return False
    plain = unicodedata.normalize("NFKC", cell).strip("()-")
    return is_number(plain) and (not cell.isascii() or not plain.isdigit())


def infinity(cell: Cell) -> float | None:
    """What a PicoScope, among others, writes for a sample beyond its range."""
    found = _INFINITY.fullmatch(str(cell))
    return float(f"{found[1]}inf") if found else None


def reads_two_ways(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_TWO_WAYS.fullmatch(cell))


def decimal_mark(columns: Sequence[Sequence[Cell]], delimiter: str) -> tuple[str, bool]:
    """The mark that a table's own cells show, and whether it is sure enough to settle `1,234`."""
    votes = {"point": 0, "comma": 0}
    open_cells = set()
    for column in columns:
        marked = [cell for cell in column if isinstance(cell, str) and ("." in cell or "," in cell)]
        for cell in marked:
            if votes["point"] > 100 and "," not in cell:  # the quick way through a long table
                votes["point"] += 1
            elif votes["comma"] > 100 and "." not in cell:
                votes["comma"] += 1
            elif reads_two_ways(cell):
                open_cells.add(("." in cell, len(marked) == len(column)))
            elif parse(cell, "point") is not None:
                votes["point"] += 1
            elif parse(cell, "comma") is not None:
                votes["comma"] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__), not all(votes.values())
    # Those who group digits with points do not put commas or spaces between cells. They do use
    # tabs, but so does every program that prints a whole column to three decimals.
    return "point", all(
        is_point and (delimiter in (",", " ") or (delimiter == "\t" and whole_column))
        for is_point, whole_column in open_cells
    )
