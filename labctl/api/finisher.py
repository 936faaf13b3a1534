"""Finishes the clean-up of a labctl whose console was closed. `labctl.bench.windows` starts it."""

import sys
import time
from pathlib import Path

from labctl.bench import open_notes
from labctl.bench.connect import connect
from labctl.campaign.settings import load_settings

_TRIES, _PAUSE_S = 3, 1.0  # a port may be freed a little after its process has gone


def finish(note: Path) -> None:
    while open_notes.is_held(note):
        time.sleep(0.1)
    if not note.exists():
        return
    with open_notes.held(note):
        for _ in range(_TRIES):
            with connect(load_settings(bench=note), tolerant=True) as bench:
                if not (failures := bench.guard.make_safe(emergency=True)):
                    break
            time.sleep(_PAUSE_S)
        open_notes.settle(note, failures)


if __name__ == "__main__":
    finish(Path(sys.argv[1]))
