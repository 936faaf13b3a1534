"""Default campaigns on benches with the faults of a lab, and a true meter. Exits 1 on a miss.

Usage: python scripts/checks/rough_campaigns.py [each|drawn|kind|crosstalk ...] [--seeds N]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import labctl
from labctl.campaign.settings import build_settings

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.app.rough_benches import CAUSES, EFFECTS, TRUE_METER, drawn, pulls

RELEASED_SIGMAS = np.array([0.00012, 0.00014, 0.00030, 0.00028])  # of the shares, at 71ff25d


def campaign(overrides: dict[str, object]) -> tuple[labctl.Fit | None, str, np.ndarray]:
    """The fit, all that was said, and how many σ the total and each share are off."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = labctl.run_campaign(
                out=Path(folder, "r.h5"), overrides=overrides, report=False
            )
        except labctl.LabctlError as error:
            return None, str(error), np.array([np.inf])
    said = " ".join(warning.message for warning in result.warnings[1:])
    off = pulls(result.fit, build_settings({}, overrides)) if result.fit else np.array([np.inf])
    return result.fit, said, off


def each(_: int) -> bool:
    met = True
    for name, overrides in EFFECTS.items():
        fit, said, off = campaign(overrides | TRUE_METER)
        worst, named = np.abs(off).max(), CAUSES.get(name, "\0") in said
        met &= (good := worst < 3.5 or named)
        outcome = f"{worst:.1f} σ off at worst" if fit else "stopped"
        print(
            f"{'ok  ' if good else 'MISS'} {name}: {outcome}{', cause named' * named}", flush=True
        )
    return met


def all_at_once(seeds: int) -> bool:
    done = [(fit, off) for fit, _, off in map(campaign, map(drawn, range(seeds))) if fit]
    off = np.abs([off for _, off in done])
    held, far = (off < 1).mean(axis=0), int((off.max(axis=1) > 4).sum())
    total = np.median([fit.total_efficiency_sigma / fit.total_efficiency for fit, _ in done])
    shares = np.median([fit.shares_sigma for fit, _ in done], axis=0)
    rejected = sum(fit.goodness.rejected or fit.crosstalk.significant for fit, _ in done)
    print(
        f"{len(done)} of {seeds} finish; 68 % intervals hold the total and the shares in "
        f"{np.round(100 * held, 1)} %; {far} over 4 σ; {rejected} rejected or with crosstalk; "
        f"median errors {total:.2%} and {np.round(100 * shares, 3)} points"
    )
    p_values = np.array([fit.goodness.p_value for fit, _ in done])
    tails = np.array([np.mean(p_values < 0.1), np.mean(p_values > 0.9)])
    print(f"The test of the model gives p < 0.1 and p > 0.9 in {np.round(100 * tails, 1)} %")
    uniform = 0.05 <= tails.min() <= tails.max() <= 0.16
    sharp = total < 0.01 and shares.max() < 0.002
    covered = 0.6 <= held.min() <= held.max() <= 0.85 and far <= seeds / 100
    return bool(len(done) >= 0.95 * seeds and covered and sharp and uniform)


def kind(seeds: int) -> bool:
    done = [campaign(TRUE_METER | {"simulation.seed": seed}) for seed in range(seeds // 2)]
    alarms = sum(bool(said) for _, said, _ in done)
    growth = np.median([fit.shares_sigma for fit, _, _ in done], axis=0) / RELEASED_SIGMAS
    held = (np.abs([off for _, _, off in done]) < 1).mean(axis=0)
    print(
        f"Sound benches: {alarms} of {len(done)} raise an alarm; the shares' errors are "
        f"{growth.round(2)} times those with no checks; intervals hold in {np.round(100 * held)} %"
    )
    return bool(alarms <= 0.02 * len(done) and growth[0] <= 1 and growth.max() <= 3)


def crosstalk(seeds: int) -> bool:
    fits = [
        campaign(drawn(seed) | {"simulation.crosstalk": 0.005})[0] for seed in range(seeds // 20)
    ]
    found = [fit.crosstalk.value for fit in fits if fit and fit.crosstalk.significant]
    print(f"0.5 % crosstalk is found on {len(found)} of {len(fits)} benches: {np.round(found, 4)}")
    return len(found) == len(fits)


if __name__ == "__main__":
    parts = {"each": each, "drawn": all_at_once, "kind": kind, "crosstalk": crosstalk}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=200)
    given = parser.parse_args()
    met = [parts[name](given.seeds) for name in given.parts]
    sys.exit(not all(met))
