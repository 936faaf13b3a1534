"""The command that resumes a run or a series, with all that it needs in order to work."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

# Never stored in a run: opening someone's data must not suggest running their code.
_FLAGS: ContextVar[tuple[str, ...] | None] = ContextVar("flags", default=None)


@contextmanager
def repeating_flags(plugins: Sequence[Path] | None, bench: Path | None = None) -> Iterator[None]:
    """For a command, whose `resume` needs the same plugins and the same new addresses."""
    flags = [f'--plugin "{plugin}"' for plugin in plugins or ()]
    if bench:
        flags.append(f'--bench "{bench}"')
    token = _FLAGS.set(tuple(flags))
    try:
        yield
    finally:
        _FLAGS.reset(token)


def resume_command(path: Path, *, own_steps: bool = False) -> str:
    flags = _FLAGS.get()
    if flags is None and own_steps:  # as a plugin, the caller's script would start a new run
        return f"labctl.resume({str(path)!r})  # in Python, once your own steps are defined"
    return " ".join([f'labctl resume "{path}"', *(flags or ())])
