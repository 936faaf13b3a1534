"""One channel's timestamps, binary or text, in stretches."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.files.tags import Listener
from labctl.files.text import open_text
from labctl.limits import check_limit
from labctl.runs.imported import Integers

_BLOCK_BYTES = 1 << 20
_LAYOUTS = (
    "--layout delays (ps since the latest sync), --layout indexed (each followed by the number of "
    "that sync) or --layout absolute (ps since the start, with no sync)"
)
_TITLE = re.compile(r"(?:(?![ \t\"']*[-+]?\d).*\n)*")


def timestamps(
    path: Path, layout: str | None, listener: Listener
) -> Iterator[tuple[str, Integers, Integers | None]]:
    """The layout, times in ps and, if the file has them, the numbers of their syncs."""
    size = path.stat().st_size
    check_limit("bytes of time tags", size)
    read = _binary if path.suffix.lower() == ".bin" else _text
    done, latest = 0, 0
    for values, position in read(path, layout) if size else ():
        indexed = values.shape[1] == 2
        kind = layout or ("indexed" if indexed else None)
        if kind is None:
            raise InputError(f"{path.name} does not say what its numbers are. Give {_LAYOUTS}.")
        if indexed != (kind == "indexed"):
            raise _misfit(path, kind, f"it has {'two numbers' if indexed else 'one number'} a line")
        if values.min() < 0:
            raise _misfit(
                path, kind, f"entry {done + 1 + values.min(axis=1).argmin():,} is no time"
            )
        if kind != "delays":
            if (falls := np.diff(values[:, -1], prepend=latest) < 0).any():
                raise _misfit(
                    path, kind, f"it goes back in time at entry {done + 1 + falls.argmax():,}"
                )
            latest = int(values[-1, -1])
        if not done and kind != "absolute" and (_rises(values[:, 0]) or _rises(values[1::2, 0])):
            raise _misfit(path, kind, "its numbers keep rising, as delays do not")
        yield kind, values[:, 0], values[:, 1] if indexed else None
        done += len(values)
        listener(path, position, size)


def _rises(values: Integers) -> bool:
    steps = np.diff(values)
    return bool(steps.min(initial=0) >= 0 and np.count_nonzero(steps) >= 20)


def _misfit(path: Path, layout: str, sign: str) -> InputError:
    return InputError(
        f"{path.name} does not read as {layout}: {sign}. It is damaged, or needs another of "
        f"{_LAYOUTS}."
    )


def _binary(path: Path, layout: str | None) -> Iterator[tuple[Integers, int]]:
    width = 2 if layout == "indexed" else 1
    if path.stat().st_size % (8 * width):
        raise InputError(
            f"{path.name} is cut off, or holds no timestamps: its length is not a multiple of "
            f"{8 * width} bytes. Copy it again, and check --layout."
        )
    with path.open("rb") as file:
        while data := file.read(_BLOCK_BYTES):
            values = np.frombuffer(data, "<i8").reshape(-1, width)
            if layout not in (None, "absolute") and values[:, 0].min() > 10**13:
                raise _misfit(path, str(layout), "every delay is above 10 s")
            yield values, file.tell()


def _text(path: Path, layout: str | None) -> Iterator[tuple[Integers, int]]:
    # A comma or a space could also be inside one number, so only --layout makes it a separator.
    marks = ";\t, " if layout == "indexed" else ";\t"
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
    for number, line in enumerate(lines, first):
        cells = [cell.strip() for cell in line.partition("#")[0].split(";") if cell.strip()]
        if not cells:
            continue
        width = width or min(len(cells), 2)
        whole = [re.fullmatch(r"\+?([0-9]{1,18})(\.0|\.00)?", cell) for cell in cells]
        if len(cells) != width or not all(whole):
            wanted = "a timestamp;index pair of whole numbers" if width == 2 else "a whole number"
            raise InputError(
                f"{name}, line {number:,} holds {line[:40]!r}, where {wanted} should be. Correct "
                "it, and check that the file was not cut off."
            )
        rows.append([int(found[1]) for found in whole if found])
    return np.array(rows, np.int64)
