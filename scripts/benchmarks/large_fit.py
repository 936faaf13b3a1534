"""The fit of 1,024 pixels against that of another checkout: processor time, and the results."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

# Each value with its error. The errors come from 400 draws, so they scatter by about 5 %.
COMPARED = {
    "total_efficiency": "total_efficiency_statistical_sigma",
    "sum_squared_shares": "sum_squared_shares_sigma",
    "shares": "shares_sigma",
    "p_matrix": "p_matrix_sigma",
}


def timed_fit(pixels: int) -> dict:
    from labctl.analysis.fitting.fit import fit_counts
    from labctl.detector import click_distribution
    from labctl.inference.counts import Counts, Sample

    rng, mus = np.random.default_rng(1), np.geomspace(1, pixels, 8)
    weights = rng.uniform(0.7, 1.3, pixels)
    chances = click_distribution(0.9 * weights / weights.sum(), mus * rng.normal(1, 0.002, 8))
    clicks = rng.multinomial(10**7, chances / chances.sum(axis=1, keepdims=True)).tolist()
    levels = tuple(range(pixels + 1))
    samples = (Sample(mu, tuple(row), levels, 0.002) for mu, row in zip(mus, clicks, strict=True))
    began_s = time.process_time()
    fit = fit_counts(Counts(tuple(samples), mu_uncertainty=0.02))
    return {"took_s": time.process_time() - began_s} | fit.to_json()


def fit_in(checkout: Path, pixels: int) -> dict:
    paths = os.pathsep.join(map(str, (checkout, checkout / "drivers")))
    settings = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--pixels", str(pixels)]
    return json.loads(subprocess.check_output(command, env=settings))


def compare(ours: dict, theirs: dict) -> bool:
    ratio = theirs["took_s"] / ours["took_s"]
    print(f"{ours['took_s']:.1f} s against {theirs['took_s']:.1f} s: {ratio:.1f} times (target 5)")
    met = ratio >= 5
    for name, error in COMPARED.items():
        sigma = np.array(theirs[error]) + 1e-12
        apart = (np.abs(np.subtract(ours[name], theirs[name])) / sigma).max()
        wider = np.linalg.norm(ours[error]) / np.linalg.norm(sigma)
        print(f"  {name}: at most {apart:.2g} sigma apart, errors {wider:.2f} times as large")
        met &= apart < 0.1 and abs(wider - 1) < 0.2
    codes = [[warning["code"] for warning in fit["warnings"]] for fit in (ours, theirs)]
    print(f"  warnings: {codes[0]} against {codes[1]}")
    return bool(met and codes[0] == codes[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", type=Path, nargs="?", help="without one, print this fit as JSON")
    parser.add_argument("--pixels", type=int, default=1024)
    given = parser.parse_args()
    if given.peer is None:
        print(json.dumps(timed_fit(given.pixels)))
    else:
        here = Path(__file__).resolve().parents[2]
        sys.exit(not compare(fit_in(here, given.pixels), fit_in(given.peer, given.pixels)))
