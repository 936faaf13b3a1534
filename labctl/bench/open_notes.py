"""A note on disk for each open bench. One that outlives its process tells of an unsafe bench.

The note is a bench file, so `labctl safe` needs nothing else. Its first line says what happened.
Every command looks for notes, so importing this must stay quick.
"""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from labctl.bench import shared_folder
from labctl.disk import home, patiently, write_text

if TYPE_CHECKING:
    from labctl.bench.bench import Bench
    from labctl_drivers.roles import Identity

_GLANCE_S = 0.06  # outlasts another reader's glance at a lock
_HOLD_S = 5.0  # outlasts those of several


@contextmanager
def noted(bench: "Bench", left_undone: list[str]) -> Iterator[Path]:
    """The note goes at the block's end, unless `left_undone` then lists something."""
    import tomli_w

    settings = bench.settings
    wanted = {"bench", "optics", "limits", "uncertainty", *settings.instruments}
    sections = settings.model_dump(mode="json", include=wanted, exclude_none=True)
    # An emulated bench endangers nothing, so other users need not hear of it.
    shared = None if settings.simulated else shared_folder.usable(shared_folder.NOTES)
    note = (shared or _own_folder()) / f"{_mark(bench)}-{secrets.token_hex(4)}.toml"
    note.parent.mkdir(parents=True, exist_ok=True)
    with held(note):
        _write(
            note,
            f"labctl opened it on {datetime.now():%Y-%m-%d at %H:%M}, and was killed or lost "
            "power. Light and bias may be on.",
            tomli_w.dumps({"format_version": 1} | sections),
        )
        try:
            yield note
        finally:
            settle(note, left_undone)


@contextmanager
def held(note: Path) -> Iterator[None]:
    """While a process holds a note, its bench is in good hands."""
    from labctl_drivers.transports.locks import lock_for_all_users

    with lock_for_all_users(_lock_of(note)).acquire(timeout=_HOLD_S):
        try:
            yield
        finally:
            with suppress(OSError):
                _lock_of(note).unlink()


def is_held(note: Path) -> bool:
    from labctl_drivers.transports.locks import lock_for_all_users

    if not _lock_of(note).exists():
        return False
    try:
        with lock_for_all_users(_lock_of(note)).acquire(timeout=_GLANCE_S):
            return False
    except OSError as error:  # a reminder too many is better than one too few
        return isinstance(error, TimeoutError)


def settle(note: Path, left_undone: list[str]) -> None:
    """Remove the note, or have it say what the clean-up could not do."""
    with suppress(OSError):
        if left_undone:
            what = ", nor ".join(left_undone)
            rest = note.read_text(encoding="utf-8").partition("\n")[2]
            _write(note, f"On {datetime.now():%Y-%m-%d at %H:%M}, labctl could not {what}.", rest)
        else:
            patiently(note.unlink)


def forget(bench: "Bench") -> None:
    """This bench is safe now, whatever earlier notes say."""
    if bench.real:
        for note in abandoned():
            if is_of(note, bench):
                settle(note, [])
                with suppress(OSError):
                    _lock_of(note).unlink()


def is_of(note: Path, bench: "Bench", channel: "Identity | None" = None) -> bool:
    """Whether the note had just this laser, these attenuators, and this bias or else `channel`."""
    return note.name.startswith(f"{_mark(bench, channel)}-")


def abandoned() -> Iterator[Path]:
    for folder in sorted({_own_folder(), shared_folder.shared_folder() / shared_folder.NOTES}):
        with suppress(OSError):
            yield from (note for note in sorted(folder.glob("*.toml")) if not is_held(note))


def reminders() -> Iterator[str]:
    for note in abandoned():
        with suppress(OSError):
            what = note.read_text(encoding="utf-8", errors="replace").partition("\n")[0]
            yield (
                f"A BENCH WAS LEFT UNSAFE. {_one_line(what.removeprefix('# '))} To make it safe:\n"
                f'  labctl safe --bench "{note}"\n'
                "If you have seen to it by hand, or it is gone, delete that file."
            )


def _write(note: Path, what_happened: str, bench_file: str) -> None:
    write_text(note, f"# {_one_line(what_happened)}\n{bench_file}")
    with suppress(OSError):  # some file systems have no modes
        note.chmod(0o644)


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _lock_of(note: Path) -> Path:
    return note.with_name(f"{note.name}.lock")


def _own_folder() -> Path:
    return home().absolute() / shared_folder.NOTES


def _mark(bench: "Bench", channel: "Identity | None" = None) -> str:
    """Not by address, which a restart may change."""
    laser, bias, *attenuators = bench.hazard_identities()
    text = repr(sorted((who.model, who.serial) for who in (laser, channel or bias, *attenuators)))
    return hashlib.sha256(text.encode()).hexdigest()[:8]
