"""The fit's precision against the Cramér–Rao bound, and its refits against a least-squares loop."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from labctl.analysis.fitting.fit import fit_counts
from labctl.inference.best_fit import best_fit
from labctl.inference.data import fit_data
from labctl.inference.model import PIXELS
from labctl.inference.monte_carlo import likelihood_replicas
from labctl.inference.paper_method import paper_fits

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.app.analysis.made_counts import PAPER, SWEEP, click_chances, made_counts, share_bound

PULSES, SCATTER = 1e7, 0.0021


def precision(trials: int) -> bool:
    found: dict[str, list[np.ndarray]] = {"likelihood": [], "paper": []}
    for seed in range(trials):
        data = fit_data(made_counts(pulses=PULSES, scatter=SCATTER, seed=seed))
        best, _ = best_fit(data, 0.0)
        found["likelihood"].append(best.parameters[PIXELS])
        found["paper"].append(paper_fits(data, best.parameters, 9)[0].mean(axis=0)[PIXELS])
    truth = PAPER / PAPER.sum()
    errors = {"Cramer-Rao bound": share_bound(PAPER, SWEEP, PULSES, SCATTER) / truth}
    for method, rows in found.items():
        shares = np.array(rows) / np.sum(rows, axis=1, keepdims=True)
        errors[method] = np.sqrt(((shares / truth - 1) ** 2).mean(axis=0))
    ratio = errors["likelihood"] / errors["Cramer-Rao bound"]
    print(f"Relative RMS error of the four shares in %, over {trials} trials")
    for name, values in errors.items():
        print(f"  {name:20}" + "".join(f"{100 * value:8.3f}" for value in values))
    print(f"  {'likelihood / bound':20}" + "".join(f"{r:8.3f}" for r in ratio) + "  (0.9 to 1.1)")
    return bool((np.abs(ratio - 1) < 0.1).all())


def refit_with_scipy(mu: np.ndarray, clicks: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The same estimator, scale factors included, from the same start."""

    def residuals(x: np.ndarray) -> np.ndarray:
        chances = [click_chances(x[:4], true_mu) for true_mu in mu * np.exp(SCATTER * x[4:])]
        expected = np.maximum(PULSES * np.array(chances), 1e-100)
        excess = clicks - expected
        deviance = 2 * (clicks * np.log1p(np.maximum(excess / expected, -1 + 1e-16)) - excess)
        return np.append(np.sign(excess) * np.sqrt(np.maximum(deviance, 0)), x[4:])

    return np.sort(least_squares(residuals, start, x_scale="jac").x[:4])


def speed(replicas: int, looped: int) -> bool:
    data = fit_data(made_counts(pulses=PULSES, scatter=SCATTER))
    best, _ = best_fit(data, 0.0)
    began = time.process_time()
    ours, converged = likelihood_replicas(data, best, replicas, np.random.default_rng(1))
    batched_s = (time.process_time() - began) / replicas

    same = data.redrawn(replicas, np.random.default_rng(1))
    start = np.append(best.parameters[PIXELS], best.pulls)
    began = time.process_time()
    theirs = [refit_with_scipy(same.mu[i], same.clicks[i], start) for i in range(looped)]
    loop_s = (time.process_time() - began) / looped
    apart = np.abs((ours[:looped, PIXELS] - theirs) / ours[:, PIXELS].std(axis=0)).max()
    print(f"One refit: {1e6 * batched_s:.0f} us batched, {1e6 * loop_s:.0f} us by least_squares")
    print(f"  {loop_s / batched_s:.0f} times as fast (target 100); at most {apart:.3f} sigma apart")
    return bool(loop_s > 100 * batched_s and apart < 0.1 and converged.all())


def whole_fits() -> None:
    cases = {
        "default campaign": made_counts(),
        "5,000 rows": made_counts(mus=np.linspace(0.05, 3, 5000), pulses=1e4),
    }
    for pixels in 8, 28, 100:
        efficiencies = 0.85 / pixels * np.linspace(0.75, 1.25, pixels)
        cases[f"{pixels} pixels"] = made_counts(efficiencies, np.geomspace(0.5, 2 * pixels, 8))
    for name, counts in cases.items():
        began = time.process_time()
        fit_counts(counts)
        print(f"Whole fit, {name}: {time.process_time() - began:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    met = [speed(replicas=10_000, looped=200), precision(trials)]
    whole_fits()
    sys.exit(0 if all(met) else 1)
