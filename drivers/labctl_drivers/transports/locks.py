"""One user for each instrument. The system frees a lock when its holder dies."""

import hashlib
import re
import socket
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from labctl_drivers.context import Context
from labctl_drivers.errors import InstrumentError

_NETWORKED = re.compile(r"(?:\w+://|TCPIP\d*::)([\w.-]+):+(.+?)(?:::SOCKET)?")


def places(address: str) -> list[str]:
    """What a canonical address leads to, by whatever name or protocol its host is given."""
    if not (found := _NETWORKED.fullmatch(address)):
        return [address]
    try:
        hosts = socket.gethostbyname_ex(found[1])[2]
    except (OSError, UnicodeError):  # connecting will say so
        hosts = [found[1].lower()]
    return [f"{host}:{found[2]}" for host in sorted(set(hosts))]


def lock_for_all_users(path: Path) -> BaseFileLock:
    """Its file outlives it, and the next user must be able to write to that."""
    return FileLock(path, mode=0o666, thread_local=False)


def claim(context: Context, key: str, name: str, *, shared: bool = False) -> None:
    """Hold the lock called `key` until the bench is closed; if `shared`, against all users."""
    _claim_in(context.lock_folder, context, key, name)
    folder = context.shared_lock_folder if shared else None
    if folder and not folder.samefile(context.lock_folder):  # LABCTL_HOME may be that very folder
        _claim_in(folder, context, key, name)


def _claim_in(folder: Path, context: Context, key: str, name: str) -> None:
    lock = lock_for_all_users(folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InstrumentError(
            f"{name} is in use by another labctl, which may be another user's, or is named twice "
            "in the bench file. Let the other one finish, or give each entry its own instrument."
        ) from None
    except OSError as error:
        raise InstrumentError(
            f"{name} cannot be locked ({error}). Make {folder} writable."
        ) from error
    context.cleanup.callback(lock.release)
