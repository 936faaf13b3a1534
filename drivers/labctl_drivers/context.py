"""What a driver is handed when it is opened."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labctl_drivers.clock import Clock
from labctl_drivers.roles import Operator


@dataclass
class Context:
    """One for each open bench."""

    clock: Clock
    operator: Operator
    lock_folder: Path
    cleanup: ExitStack
    """Closes connections and frees locks when the bench is closed."""
    links: dict[str, Any] = field(default_factory=dict)
    """Open connections by address, so that the modules of a frame share one."""
    tap: Callable[[Callable[[], Any]], Any] = lambda open_: open_()
    """Open a connection or a maker's library through this, so that it can be traced."""
    shared_lock_folder: Path | None = None
    """One that all users of this computer have in common. Each lock is held there too."""
    emulated: bool = False
    """Every emulated bench has the same serial numbers, so only its addresses tell it apart."""
