"""One small model of each kind, for the tests that every model must pass."""

from functools import cache

import numpy as np
import pandas as pd

import bayesel as bs
from builders.helpers import quiet, selection_data, short_fit

BASE = selection_data(300, seed=2)
DATA = BASE.assign(
    band=pd.cut(BASE.y, [-np.inf, 0, 2, np.inf]),
    high=(BASE.y > 1.5).astype(float).where(BASE.s),
    grade=pd.cut(BASE.y, [-np.inf, 0, 2, np.inf], labels=False) ** 2,
    count=np.floor(np.exp(BASE.y / 3)),
    amount=np.exp(BASE.y / 3),
    floored=np.maximum(BASE.y, 0),
    visits=np.floor(np.exp(BASE.y / 2) * np.resize([0.4, 1, 2.5], 300)),
    share=1 / (1 + np.exp(1 - BASE.y / 2)),
)
SELECTION = "s ~ x + z"
ZOO = {
    "continuous": lambda data=DATA, **o: bs.Heckman(SELECTION, "y ~ x", data, **o),
    "interval": lambda data=DATA, **o: bs.Heckman(SELECTION, bs.Interval("band ~ x"), data, **o),
    "probit": lambda data=DATA, **o: bs.Heckman(SELECTION, bs.Probit("high ~ x"), data, **o),
    "ordered": lambda data=DATA, **o: bs.Heckman(SELECTION, bs.Ordered("grade ~ x"), data, **o),
    "tobit": lambda data=DATA, **o: bs.Heckman(SELECTION, bs.Tobit("floored ~ x", lower=0), data, **o),
    "varying": lambda data=DATA, **o: bs.Heckman(SELECTION, bs.Continuous("y ~ x", sigma="~ x"), data, rho="~ x", **o),
    "t": lambda data=DATA, **o: bs.Heckman(SELECTION, "y ~ x", data, errors="t", fixed={"nu": 5}, **o),
    "latent": lambda data=DATA, **o: bs.Heckman(SELECTION, "y ~ latent(s)", data, **o),
    "system": lambda data=DATA, **o: bs.MixedProcess(
        [bs.Probit(SELECTION), bs.Continuous("y ~ x", where="s")], data, **o
    ),
    "bernoulli": lambda data=DATA, **o: bs.Modulated(SELECTION, "high ~ x", data, "bernoulli", **o),
    "poisson": lambda data=DATA, **o: bs.Modulated(SELECTION, "count ~ x", data, "poisson", mechanism="logit", **o),
    "gamma": lambda data=DATA, **o: bs.Modulated(SELECTION, "amount ~ x", data, "gamma", mechanism="exponential", **o),
    "sieve": lambda data=DATA, **o: bs.CopulaSieve(
        SELECTION, "y ~ x", data, "frank", {"selection": 0, "outcome": 3}, False, **o
    ),
    "count": lambda data=DATA, **o: bs.Heckman(SELECTION, bs.Count("visits ~ x"), data, **o),
    "fractional": lambda data=DATA, **o: bs.Heckman(SELECTION, bs.Fractional("share ~ x"), data, **o),
    "copula": lambda data=DATA, **o: bs.Copula(SELECTION, "amount ~ x", data, "gamma", copula="gumbel", **o),
    "copula count": lambda data=DATA, **o: bs.Copula(
        SELECTION, "visits ~ x", data, "negativebinomial", copula="frank", **o
    ),
    "truncated sieve": lambda **o: bs.CopulaSieve(
        "y2 ~ z1", "y1 ~ x", bs.simulate_truncated(400, random_seed=0), "clayton", cutoffs={"outcome": 0}, **o
    ),
}
FOUR = ["continuous", "system", "poisson", "sieve"]
FIVE = [*FOUR, "copula"]


@cache
def fitted(name):
    with quiet():
        return ZOO[name]().mle(search=False)


@cache
def sampled(name):
    return short_fit(ZOO[name](), 100, search=False)
