"""The live page in a process of its own, where drawing can neither slow nor stop a campaign."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from labctl.errors import InputError, LabctlError

_PARTING_S = 12.0

# Out of reach of the terminal's Ctrl-C, so that the page can still say that the run was stopped.
if sys.platform == "win32":
    _APART: dict[str, Any] = {
        "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP
        | subprocess.BELOW_NORMAL_PRIORITY_CLASS
    }
else:
    _APART: dict[str, Any] = {"start_new_session": True}


@contextmanager
def serving(run: Path, port: int) -> Iterator[str]:
    """Yield the page's address. The server ends when its input closes, also if we are killed."""
    if not 0 <= port <= 65535:
        raise InputError(f"There is no port {port}. Give one up to 65535, or 0 for any free one.")
    # -P: a lab's own bottle.py or random.py in this folder is not to be imported.
    command = [sys.executable, "-P", "-m", "labctl.report.server", str(run.absolute()), str(port)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **_APART
    ) as child:
        assert child.stdin
        assert child.stdout
        try:
            answer = json.loads(child.stdout.readline() or "{}")
            if "error" in answer:
                raise InputError(
                    f"The live page cannot use port {port}: {answer['error']}. Choose another, or "
                    "0 for any free one."
                )
            if "port" not in answer:
                raise LabctlError("The live page's server did not start; its own error is above.")
            yield f"http://127.0.0.1:{answer['port']}/"
        finally:
            try:
                child.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_PARTING_S)
            finally:
                child.kill()
