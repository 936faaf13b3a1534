"""The folder that all users of a computer have in common, whatever their LABCTL_HOME."""

import os
import sys
from contextlib import suppress
from pathlib import Path

LOCKS, NOTES = "locks", "open-benches"


def shared_folder() -> Path:
    """Where everyone may write, and files outlast a restart."""
    if sys.platform == "win32":
        # Not ProgramData: there, only its maker may change or delete a file.
        return Path(os.environ.get("PUBLIC") or "C:/Users/Public", "labctl")
    return Path("/var/tmp/labctl")


def usable(name: str) -> Path | None:
    """A folder in it, made if need be. None if this user may not write there."""
    folder = shared_folder() / name
    try:
        for each in (folder.parent, folder):
            with suppress(FileExistsError):
                each.mkdir()
                # Not sticky: whoever makes a bench safe removes another user's note of it.
                each.chmod(0o777)
    except OSError:
        return None
    return folder if folder.is_dir() and os.access(folder, os.W_OK | os.X_OK) else None
