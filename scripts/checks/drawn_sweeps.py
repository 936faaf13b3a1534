"""Drawn sweeps of drawn detectors, on sound benches and rough ones in turn. Exits 1 on a miss.

Usage: python scripts/checks/drawn_sweeps.py [--first SEED] [--count N] [--keep FOLDER]
"""

import argparse
import sys
import tempfile
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import labctl
from labctl.campaign.settings import build_settings

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.app.drawn_sweeps import MOST_SIGMAS, accusations, drawn_sweep, is_sound, unwarned_pulls


def outcome(folder: Path, most_pixels: int, seed: int) -> set[str]:
    """A run that is in the folder already is only fitted again."""
    overrides, path = drawn_sweep(seed, most_pixels), folder / f"{seed}.h5"
    settings = build_settings({}, overrides)
    name = f"{seed}: {settings.detector.pixels} pixels, μ = {overrides['sweep.mu']}:"
    try:
        if path.exists():
            result = labctl.show(path)
        else:
            result = labctl.run_campaign(out=path, overrides=overrides, report=False)
    except labctl.LabctlError as error:
        print(name, "stopped.", error, flush=True)
        return {"stopped"}
    if result.fit is None or result.status != "complete":
        print(name, "no result.", result.warnings[-1].message, flush=True)
        return {"stopped"}
    found, pulls = set(), unwarned_pulls(result.fit, settings)
    said = accusations(result.fit)
    if not pulls:
        found.add("doubted")
    if max(pulls.values(), default=0) > MOST_SIGMAS:
        found.add("wrong")
    if is_sound(seed) and said:
        found.add("accused")
    if found:
        faults = [row.id for row in result.fit.health if row.status == "fault"]
        rounded = {figure: round(pull, 1) for figure, pull in pulls.items()}
        print(name, *sorted(found), rounded, said, faults, flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--most-pixels", type=int, default=32)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.count)
    with tempfile.TemporaryDirectory() as scratch, Pool(given.jobs) as pool:
        folder = given.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        outcomes = pool.map(partial(outcome, folder, given.most_pixels), seeds, chunksize=1)
    stopped, doubted, wrong, accused = (
        sum(kind in found for found in outcomes)
        for kind in ("stopped", "doubted", "wrong", "accused")
    )
    sound = sum(map(is_sound, seeds))
    print(
        f"Of {len(seeds)} sweeps, {stopped} stopped, {doubted} warn that the whole result may be "
        f"off, and {wrong} are over {MOST_SIGMAS} σ off with no such warning. {accused} of {sound} "
        "sound benches are accused of a fault."
    )
    # Stops and doubts are bounded too, or doubting everything would pass.
    sys.exit(bool(wrong or accused > 0.05 * sound or stopped + doubted > 0.15 * len(seeds)))
