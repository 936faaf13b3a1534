"""Files that appear whole or not at all, though other programs hold them; the data folder."""

import atexit
import errno
import glob
import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from labctl.errors import InputError, MeasurementError

StrPath = str | os.PathLike[str]
T = TypeVar("T")

PATIENCE_S = 3.0
HELD_ADVICE = (
    "If it is open in another program, such as Excel, close it there. Otherwise check that you "
    "may use it, or choose a folder that no scanner or sync client watches."
)
_PAUSE_S = 0.05
_litter: set[Path] = set()
"""Scratch files that another program held when they were to go."""
_folders_in_use: list[Path] = []


class HeldError(InputError, PermissionError):
    """A file is in use or protected. Windows does not say which."""


class MovedError(MeasurementError):
    """A file or a folder lost its name while labctl was writing there."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} was moved, renamed or deleted while labctl was writing there. Give its new "
            "name to `labctl resume`. A run needs its .journal file beside it, named alike."
        )


def home() -> Path:
    """Where the calibration history lives, and the locks and notes that are this user's alone."""
    from platformdirs import user_data_path  # `labctl --help` does without

    return Path(os.environ.get("LABCTL_HOME") or user_data_path("labctl", appauthor=False))


def expand(path: Path) -> list[Path]:
    """The files that `*` and `?` stand for, in order of name. Windows leaves this to programs."""
    if not {"*", "?"} & set(str(path)) or path.is_file():
        return [path]
    names = glob.glob(str(path).replace("[", "[[]"))  # noqa: PTH207
    if not (found := sorted(filter(Path.is_file, map(Path, names)))):
        raise InputError(f"{path} does not exist: no file matches. Check the name and the folder.")
    return found


def behind_link(path: Path) -> Path:
    """The file that a symbolic link leads to. Any other path stays as it was given."""
    return Path(os.path.realpath(path)) if path.is_symlink() and path.is_file() else path


@contextmanager
def using_folder(folder: Path) -> Iterator[None]:
    """If someone renames the folder during this block, no second one is made in its place."""
    make_folder(folder)
    _folders_in_use.append(whole_path := folder.absolute())
    try:
        yield
    finally:
        _folders_in_use.remove(whole_path)


def make_folder(folder: Path) -> None:
    if folder.absolute() not in _folders_in_use:
        folder.mkdir(parents=True, exist_ok=True)
    elif not folder.is_dir():
        raise MovedError(folder)


def copy_access(source: Path, target: Path) -> None:
    """Give `target` the owner, group and permissions of `source`, as far as that is allowed."""
    if sys.platform != "win32":  # there a new file takes them from its folder
        with suppress(OSError):
            os.chown(target, -1, source.stat().st_gid)
            os.chown(target, source.stat().st_uid, -1)  # which only root may do
        with suppress(OSError):
            shutil.copystat(source, target)  # unlike copymode, with the access control list
            os.utime(target)


def patiently(action: Callable[[], T], patience_s: float | None = None) -> T:
    """Try again while a file is held: scanners and sync clients open each new one for a moment."""
    for _ in range(round((PATIENCE_S if patience_s is None else patience_s) / _PAUSE_S)):
        with suppress(PermissionError):
            return action()
        time.sleep(_PAUSE_S)
    return action()


def wait_for(paths: list[Path]) -> None:
    """Until these files can be read. If one cannot, it is left to its reader to say so."""
    with suppress(OSError):
        for path in filter(Path.is_file, paths):
            patiently(partial(path.open, "rb")).close()


def sync_name(path: Path, patience_s: float | None = None) -> None:
    """Make a file's new name durable, or raise."""
    if sys.platform == "win32":  # no folder can be synced, but a file takes its name with it
        _sync(path, os.O_RDWR, patience_s)
    else:
        try:
            _sync(path.parent, os.O_RDONLY, 0)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):  # some shares
                raise


@contextmanager
def replacing(
    path: Path, *, patience_s: float | None = None, surely: bool = False
) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it is complete and on disk.

    A symbolic link stays, and the file behind it is replaced. That file's permissions stay too.
    With `surely`, it is also an error if a power cut might still bring the old file back.
    """
    path = behind_link(path)
    make_folder(path.parent)
    scratch = path.with_name(f"{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield scratch
        _sync(scratch, os.O_RDWR, patience_s)
        copy_access(path, scratch)
        patiently(lambda: scratch.replace(path), patience_s)
        with suppress(*() if surely else (OSError,)):
            sync_name(path, patience_s)
    except OSError as error:
        if error.filename not in (None, str(scratch), str(path)):
            raise
        if isinstance(error, PermissionError):
            raise HeldError(f"{path} cannot be written. {HELD_ADVICE}") from error
        if error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        _litter.add(scratch)
        _sweep(0)


def write_bytes(path: Path, content: bytes) -> None:
    try:
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    except HeldError as error:
        # If only the scratch file is held, a new file is better written in place than lost.
        try:
            file = path.open("xb")
        except OSError:
            raise error from error.__cause__
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.replace("\n", os.linesep).encode())


def _sync(path: Path, flags: int, patience_s: float | None) -> None:
    descriptor = patiently(lambda: os.open(path, flags), patience_s)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@atexit.register
def _sweep(patience_s: float | None = None) -> None:
    def remove() -> None:
        for scratch in list(_litter):
            with suppress(OSError):
                scratch.unlink()
            if not os.path.lexists(scratch):
                _litter.discard(scratch)
        if _litter:
            raise PermissionError

    with suppress(PermissionError):
        patiently(remove, patience_s)
