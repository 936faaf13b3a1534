"""Starter files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.results import Notice, Result, Table, plain

_PACKAGE = Path(__file__).resolve().parents[1]
_STARTERS = {"simulated-bench.toml": "bench.toml", "paper-campaign.toml": "campaign.toml"}


@dataclass(frozen=True)
class StarterFiles(Result):
    files: tuple[Path, ...]
    warnings: tuple[Notice, ...] = ()

    def to_json(self) -> dict[str, Any]:
        return dict(plain(vars(self)))

    def tables(self) -> list[Table]:
        bench, campaign = self.files[:2]
        note = f"Try them: labctl run {campaign} --bench {bench}"
        return [Table("Written", ("",), [(str(file),) for file in self.files], note)]


def init(folder: StrPath = ".") -> StarterFiles:
    """Write a commented `bench.toml` and `campaign.toml`, and more of each in `examples/`."""
    # A wheel has the files inside the package; a checkout has them beside it.
    config = _PACKAGE / "config" if (_PACKAGE / "config").is_dir() else _PACKAGE.parent / "config"
    targets = {config / source: Path(folder, name) for source, name in _STARTERS.items()}
    for source in sorted(config.glob("*.toml")):
        targets.setdefault(source, Path(folder, "examples", source.name))
    if taken := [target for target in targets.values() if target.exists()]:
        raise InputError(f"{taken[0]} exists already, so nothing was written. Name a new folder.")
    for source, target in targets.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(source.read_bytes())
    return StarterFiles(tuple(targets.values()))
