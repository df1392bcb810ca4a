"""bayesel beside each installed peer, on the same data in the same run: ``make bench``."""

import logging
import os
import subprocess
import sys
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayesel as bs
from benchmarks import by_hand, common, peers
from benchmarks.common import REGRESSORS, run_sections, selection_data, timed
from tests import cases


def against(work, ours, value, peer, theirs, target=None):
    if theirs is None:
        return f"{work}: {ours:.3g} s; {peer} is not installed"
    if not abs(value - theirs[1]) <= 1e-3 + 1e-8 * abs(value):
        raise SystemExit(f"{work}: bayesel gives {value} but {peer} gives {theirs[1]}")
    return (
        f"{work}: {ours:.3g} s, {peer} {theirs[0]:.3g} s, ratio {theirs[0] / ours:.1f} (target {target}); answers agree"
    )


def bivariate():
    inputs = [*pt.dvectors(2), pt.dscalar()]
    value = bs.ops.bvn_logcdf(*inputs).sum()
    function = pytensor.function(inputs, [value, *pt.grad(value, inputs)])
    h, k = np.random.default_rng(0).normal(size=(2, 200_000))
    for rho in (0.5, 0.95, -0.5):
        # In calls of 10,000 points, the size of a typical model.
        pieces = list(zip(np.split(h, 20), np.split(k, 20), strict=True))
        ours, total = timed(lambda rho=rho, pieces=pieces: sum(function(*piece, rho)[0] for piece in pieces), 100)
        theirs = peers.pbivnorm(pd.DataFrame({"h": h, "k": k}), rho)
        yield against(f"200,000 points, rho {rho}", ours, total, "pbivnorm", theirs, 10)


def mle():
    smoke, data = bs.load_data("smoke"), selection_data(100_000).drop(columns="band")
    ours, fit = timed(lambda: bs.Heckman("smoker ~ educ + age", bs.Interval("band ~ educ"), smoke).mle(), 3)
    yield against("Smoke interval", ours, fit.loglik, "sampleSelection", peers.sample_selection(smoke), 30)
    z, x = (f"const {terms.replace('+', '')}" for terms in REGRESSORS.values())
    ours, fit = timed(lambda: common.heckman(data).mle(), 5)
    yield against("Heckman, 100,000 rows", ours, fit.loglik, "gretl", peers.gretl(f"heckit y {x} ; s {z}", data), 1.5)
    ours, fit = timed(lambda: common.biprobit(data).mle(), 5)
    yield against(
        "Bivariate probit, 100,000 rows", ours, fit.loglik, "gretl", peers.gretl(f"biprobit s b {z} ; {x}", data), 3
    )
    formula = f"s ~ {REGRESSORS['selection']}"
    ours, fit = timed(lambda: bs.MixedProcess([bs.Probit(formula)], data).mle(), 3)
    yield against("Probit, 100,000 rows", ours, fit.loglik, "statsmodels", statsmodels_probit(formula, data))


def statsmodels_probit(formula, data):
    try:
        from statsmodels.formula.api import probit
    except ImportError:
        return None
    seconds, fit = timed(lambda: probit(formula, data).fit(disp=0), 3)
    return seconds, fit.llf


def against_pymc(work, ours, theirs, name, target, chains=4):
    """Both run the same number of chains with their default tuning, from the data frame to the draws."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    our_time, posterior = timed(lambda: ours().fit(chains=chains, random_seed=1, progressbar=False))
    their_time, tree = timed(
        lambda: pm.sample(model=theirs(), chains=chains, cores=os.cpu_count(), random_seed=1, progressbar=False)
    )
    mine, other = posterior.summary(), az.summary(tree, round_to="none")
    if abs(mine.loc[name, "mean"] - other.loc[name, "mean"]) > 0.3 * mine.loc[name, "sd"]:
        raise SystemExit(f"{work}: the posteriors of {name} differ\n{mine}\n{other}")
    rates = mine.ess_bulk.min() / our_time, other.ess_bulk.min() / their_time
    return (
        f"{work}: {rates[0]:.0f} effective draws a second ({our_time:.0f} s), "
        f"by hand {rates[1]:.1f} ({their_time:.0f} s), "
        f"ratio {rates[0] / rates[1]:.1f} (target {target}); answers agree"
    )


def heckman_nuts(n, interval):
    data, work = selection_data(n), f"{'Interval' if interval else 'Continuous'}, {n:,} rows"
    models = lambda: common.heckman(data, interval), lambda: by_hand.heckman(data, interval)
    return against_pymc(work, *models, "rho", 30 if interval else 5, chains=4 if n < 10_000 else 2)


def nuts_small():
    yield from (heckman_nuts(1000, interval) for interval in (True, False))


def nuts_large():
    yield from (heckman_nuts(10_000, interval) for interval in (True, False))


def nuts_health():
    if "BAYESEL_REFERENCE_DATA" not in os.environ:
        yield "Set BAYESEL_REFERENCE_DATA to a folder with health.csv."
        return
    yield against_pymc(
        "Health", cases.modulated_health_probit, lambda: by_hand.health(cases.read("health")), "alpha", 5
    )


def second_fit():
    """A fit of one step is all of the waiting before sampling starts, and a little after."""
    options = {"draws": 1, "tune": 0, "progressbar": False}
    common.heckman(selection_data(1000), True, priors={"rho": bs.Prior("Normal", sigma=0.5)}).fit(**options)
    data, priors = selection_data(1200, seed=1), {"rho": bs.Prior("Normal", sigma=0.3)}
    seconds = timed(lambda: common.heckman(data, True, priors=priors).fit(**options))[0]
    yield f"New data and prior: {seconds:.2f} s (target 1)"


SCALING = """
import resource, sys
from benchmarks import common
for n in (10**5, 10**6):
    data = common.selection_data(n)
    print(common.timed(lambda: getattr(common, sys.argv[1])(data).mle(), 2)[0])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))
"""
ANSWERS = """
import resource, sys
from benchmarks import common
posterior = common.heckman(common.selection_data(500)).fit(random_seed=1, progressbar=False)
data = common.selection_data(100_000)
print(common.timed(lambda: posterior.predict("selected", data))[0])
print(common.timed(lambda: posterior.effects("selected", "x1", data=data))[0])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))
"""


def python(*arguments):
    """In a process of its own, so that its time and its peak memory are its own."""
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout


def scaling():
    for model in ("heckman", "biprobit"):
        small, large, peak = map(float, python("-c", SCALING, model).split())
        yield f"{model}, 1,000,000 rows: {large:.2f} s, {large / small:.1f} times 100,000 (target 12), {peak:.2f} GB"


def answers():
    predict, effect, peak = map(float, python("-c", ANSWERS).split())
    yield f"100,000 rows, 4,000 draws: predict {predict:.0f} s, one effect {effect:.0f} s, {peak:.2f} GB (target 2)"


def waiting():
    for arguments, repeats in [(("-c", "import pymc"), 3), (("-c", "import bayesel"), 3), (("-m", "bayesel"), 1)]:
        yield f"python {' '.join(arguments)}: {timed(partial(python, *arguments), repeats)[0]:.1f} s"


if __name__ == "__main__":
    common.heckman(selection_data(200), interval=True).mle()  # Load the kernels, as any earlier fit would have.
    run_sections([bivariate, mle, second_fit, scaling, answers, waiting, nuts_small, nuts_health, nuts_large])
