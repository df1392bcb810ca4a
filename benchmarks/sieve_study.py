"""Table I of the copula-sieve paper, repeated: ``python -m benchmarks.sieve_study [samples]``."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import bayesel as bs
from bayesel.parallel import map_tasks
from benchmarks.common import hardware, timed

NAMES = ["outcome[Intercept]", "outcome[x]", "outcome[D]", "selection[Intercept]", "selection[z1]", "theta"]
TRUTH = [-12.5, 6, 2, -14, 3, 8]


def paper_model(setup, n, seed, **options):
    selection, unit = ("y2 ~ z1", None) if setup == "continuous" else ("~ z1 + z2", "z2")
    data = bs.simulate_truncated(n, setup, seed)
    return bs.CopulaSieve(selection, "y1 ~ x + D", data, "clayton", cutoffs={"outcome": 0}, unit=unit, **options)


def replicate(task):
    with warnings.catch_warnings(action="ignore", category=bs.BayeselWarning):
        seconds, estimate = timed(paper_model(*task).mle)
    return {**estimate.params[NAMES], "converged": estimate.converged, "seconds": seconds}


def main(samples, executor):
    print(hardware())
    for setup in ("continuous", "binary"):
        for n in (1000, 5000):
            fits = pd.DataFrame(
                map_tasks(replicate, [(setup, n, seed) for seed in range(samples)], executor, True, f"{setup}, {n}")
            )
            values = fits[NAMES]  # Fits that did not converge stay in.
            table = {"truth": TRUTH, "mean": values.mean(), "median": values.median(), "sd": values.std()}
            print(
                f"\n{setup}, N = {n}: {(~fits.converged).sum()} of {samples} fits did not converge; "
                f"median {fits.seconds.median():.1f} s"
            )
            print(pd.DataFrame(table).assign(mc_error=values.std() / np.sqrt(samples)).round(3), flush=True)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        main(int(sys.argv[1]) if sys.argv[1:] else 100, pool)
