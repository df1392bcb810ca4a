"""Timing, simulated data and reporting for the benchmarks. Run them from the repository's root."""

import os
import platform
import sys
import time
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

import bayesel as bs

REGRESSORS = {"selection": "x1 + x2 + x3 + x4 + z", "outcome": "x1 + x2 + x3 + x4 + x5"}
EDGES = [-np.inf, -1, 0.5, 2, 3.5, np.inf]


def timed(function, repeats=1):
    """The shortest time, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def selection_data(n, seed=0):
    """Five correlated regressors in each equation, rho 0.5, and about 60% selected."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        rng.normal(size=(n, 6)) + 0.5 * rng.normal(size=(n, 1)), columns=["x1", "x2", "x3", "x4", "x5", "z"]
    )
    u, v = rng.normal(size=(2, n))
    latent = 1 + data.to_numpy() @ [0.8, -0.5, 0.3, 0, 0.5, 0] + 2 * (0.5 * u + 0.75**0.5 * v)
    selected = 0.3 + data.to_numpy() @ [0.4, 0.2, -0.3, 0.1, 0, 0.6] + u > 0
    data = data.assign(s=1 * selected, y=np.where(selected, latent, np.nan), b=1 * (latent > 1))
    return data.assign(band=pd.cut(data.y, EDGES))


def heckman(data, interval=False, **options):
    outcome = bs.Interval(f"band ~ {REGRESSORS['outcome']}") if interval else f"y ~ {REGRESSORS['outcome']}"
    return bs.Heckman(f"s ~ {REGRESSORS['selection']}", outcome, data, **options)


def biprobit(data):
    return bs.MixedProcess(
        [bs.Probit(f"s ~ {REGRESSORS['selection']}"), bs.Probit(f"b ~ {REGRESSORS['outcome']}")], data
    )


def hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("pymc", "pytensor", "numba"))
    return (
        f"{(names or [platform.machine()])[0]}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
    )


def run_sections(sections):
    """Run the functions that the command line names, or all. Each yields lines of results."""
    warnings.simplefilter("ignore", bs.BayeselWarning)
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {list(by_name)}.")
    print(hardware())
    for name in sys.argv[1:] or by_name:
        print(f"\n{name}", flush=True)
        for line in by_name[name]():
            print(f"  {line}", flush=True)
