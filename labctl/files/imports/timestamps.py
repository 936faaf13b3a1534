"""One channel's timestamps, binary or text, in stretches."""

import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.files.imports.tags import Listener
from labctl.files.text import open_text
from labctl.limits import check_limit
from labctl.runs.imported import Integers

_BLOCK_BYTES = 1 << 20
_LAYOUTS = (
    "--layout delays (ps since the latest sync), indexed (each followed by the number of that "
    "sync), absolute (ps since the start, with no sync) or absolute-indexed (the same, each "
    "followed by an unused index)"
)
# A line that may be a damaged row is no title, so that it is refused and not passed over.
_ROW = r"[ \t\"']*([-+]?\d|nan|-?inf|n/a|#[A-Z/0]+[!?])|[^#\n]*[;\t][ \t\"]*\d+\"?[ \t]*\n"
_TITLE = re.compile(rf"(?:(?!{_ROW}).*\n)*", re.IGNORECASE)


def timestamps(
    path: Path, layout: str | None, listener: Listener
) -> Iterator[tuple[str, Integers, Integers | None]]:
    """Delays, indexed or absolute; times in ps; and, if indexed, the numbers of their syncs."""
    size = path.stat().st_size
    check_limit("bytes of time tags", size)
    read = _binary if path.suffix.lower() == ".bin" else _text
    done, latest = 0, 0
    for values, position in read(path, layout) if size else ():
        paired = values.shape[1] == 2
        if (named := layout or ("indexed" if paired else None)) is None:
            raise InputError(f"{path.name} does not say what its numbers are. Give {_LAYOUTS}.")
        if paired != _is_paired(named):
            raise _misfit(path, named, f"it has {'two numbers' if paired else 'one number'} a line")
        kind, times = named.partition("-")[0], values[:, 0]
        pulses = values[:, 1] if kind == "indexed" else None
        if values.min() < 0:
            entry = done + 1 + values.min(axis=1).argmin()
            raise _misfit(path, named, f"entry {entry:,} is negative")
        if (order := times if kind == "absolute" else pulses) is not None:
            if (falls := np.diff(order, prepend=latest) < 0).any():
                entry = done + 1 + falls.argmax()
                raise _misfit(path, named, f"it goes back in time at entry {entry:,}")
            latest = int(order[-1])
        if kind != "absolute" and times.min() > 10**13:
            raise _misfit(path, named, "its delays are above 10 s")
        if kind != "absolute" and not done and (_rises(times[::2]) or _rises(times[1::2])):
            raise _misfit(path, named, "its numbers keep rising, as delays do not")
        yield kind, times, pulses
        done += len(values)
        listener(path, position, size)


def _is_paired(layout: str | None) -> bool:
    return layout in ("indexed", "absolute-indexed")


def _rises(values: Integers) -> bool:
    steps = np.diff(values)
    return bool(steps.min(initial=0) >= 0 and np.count_nonzero(steps) >= 20)


def _misfit(path: Path, layout: str, sign: str) -> InputError:
    return InputError(
        f"{path.name} does not read as {layout}: {sign}. It is damaged, or needs another of "
        f"{_LAYOUTS}."
    )


def _binary(path: Path, layout: str | None) -> Iterator[tuple[Integers, int]]:
    width = 2 if _is_paired(layout) else 1
    if path.stat().st_size % (8 * width):
        raise InputError(
            f"{path.name} is cut off, or holds no timestamps: its length is not a multiple of "
            f"{8 * width} bytes. Copy it again, and check --layout."
        )
    with path.open("rb") as file:
        while data := file.read(_BLOCK_BYTES):
            yield np.frombuffer(data, "<i8").reshape(-1, width), file.tell()


def _text(path: Path, layout: str | None) -> Iterator[tuple[Integers, int]]:
    # A comma or a space could also be inside one number, so only --layout makes it a separator.
    marks = ";\t, " if _is_paired(layout) else ";\t"
    separators = str.maketrans(dict.fromkeys(marks, ";") | {'"': None})
    line, width = 1, None
    with open_text(path) as file:
        while text := file.read(_BLOCK_BYTES):
            text += file.readline(1000)
            if width is None and (title := _TITLE.match(text)):
                text, line = text[title.end() :], line + title[0].count("\n")
            lines = text.translate(separators).split("\n")
            if (values := _parse(lines, width)) is None:
                values = _parse_slowly(lines, width, path.name, line)
            line += len(lines) - 1
            if values.size:
                width = values.shape[1]
                yield values, file.buffer.tell()
    if width is None and line > 1:
        raise InputError(f"{path.name} has no line of timestamps. Check that it is the right file.")


def _parse(lines: list[str], width: int | None) -> Integers | None:
    if any(lines):
        with suppress(ValueError):
            values = np.loadtxt(lines, np.int64, delimiter=";", comments=None, ndmin=2)
            return values if values.shape[1] in ((width,) if width else (1, 2)) else None
    return None


def _parse_slowly(lines: list[str], width: int | None, name: str, first: int) -> Integers:
    """Allows for empty cells and comments, and names a bad line."""
    rows = []
    for place, line in enumerate(lines, first):
        cells = [cell.strip() for cell in line.partition("#")[0].split(";") if cell.strip()]
        if not cells:
            continue
        width = width or min(len(cells), 2)
        whole = [number for cell in cells if (number := _whole(cell)) is not None]
        if not len(cells) == len(whole) == width:
            wanted = "two whole numbers" if width == 2 else "a whole number"
            raise InputError(
                f"{name}, line {place:,} holds {line[:40]!r}, where {wanted} should be. Correct "
                "it, and check that the file was not cut off. If commas or spaces part each "
                "timestamp from an index, give --layout indexed."
            )
        rows.append(whole)
    return np.array(rows, np.int64)


def _whole(cell: str) -> int | None:
    """Also as NumPy writes it, 2.010000e+04, unless digits were lost. 20.000 may be thousands."""
    if not re.fullmatch(r"\+?[0-9]{1,18}(\.00?)?|\+?[0-9]\.[0-9]{1,20}[eE]\+?[01]?[0-9]", cell):
        return None
    value = Decimal(cell)
    exact = value < 10**18 and value == int(value) and int(value.as_tuple().exponent) <= 0
    return int(value) if exact else None
