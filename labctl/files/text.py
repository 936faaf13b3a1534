"""Users' files as text, whichever program saved them."""

import codecs
import re
from pathlib import Path
from typing import TextIO

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.limits import LIMITS, check_limit

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: StrPath, limit: str = "bytes in a table") -> str:
    """The text of a UTF-8, UTF-16 or cp1252 file, with `\\n` for every line ending."""
    return decode(read_bytes(path, limit), Path(path).name)


def open_text(path: Path) -> TextIO:
    """For a file of numbers that is too long for memory. Only its start is checked to be text."""
    with path.open("rb") as file:
        start = file.read(4000)
    encoding = _encodings(start)[0].replace("utf-8", "utf-8-sig")
    if _CONTROL.search(start.decode(encoding, "replace")):
        raise _binary(path.name)
    return path.open(encoding=encoding, errors="replace")


def read_bytes(path: StrPath, limit: str = "bytes in a table") -> bytes:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    try:
        check_limit(limit, size := path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(size or LIMITS[limit] + 1)  # a pipe does not say how long it is
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check that you may read it, and that no "
            "other program holds it open."
        ) from None
    check_limit(limit, len(data))
    return data


def decode(data: bytes, name: str) -> str:
    for encoding in _encodings(data):
        try:
            # DOS programs end a file with Ctrl-Z.
            text = data.decode(encoding).replace("\ufeff", "").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if _CONTROL.search(text):
            raise _binary(name)
        if not text.strip():
            raise InputError(f"{name} is empty. Check that it was saved or copied in full.")
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if _CONTROL.search(data.decode(_encodings(data)[0], "replace")):
        raise _binary(name)
    raise InputError(
        f"{name} is not a text file that labctl can read: it is damaged, or in an encoding other "
        "than UTF-8, UTF-16 and Windows-1252. Save it again as UTF-8 text."
    )


def is_foreign(data: bytes) -> bool:
    """Whether `decode` falls back on cp1252 for what looks like another script's code page."""
    if "cp1252" not in _encodings(data) or data.isascii():
        return False
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return bool(re.search(rb"[\x80-\x9f\xa1-\xff]{4}", data))
    return False


def _binary(name: str) -> InputError:
    return InputError(
        f"{name} is not a text file: it is damaged, or in a binary format that labctl does not "
        "know. Export it as CSV with the program that wrote it, or read it in Python and save its "
        "numbers as .npy, with a row for each trace."
    )


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[0:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > len(data[:4000]) / 4:
        return ("utf-16-le" if odd > even else "utf-16-be",)
    return ("utf-8", "cp1252")
