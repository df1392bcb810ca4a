"""The same models as a careful PyMC user would write them: standardised columns, stable logs, no wasted rows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.common import EDGES, REGRESSORS


def standardised(data, terms):
    x = data[terms.split(" + ")].to_numpy(float)
    return np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])


def log_phi(x):
    return pm.logcdf(pm.Normal.dist(), x)


def bivariate_cdf(h, k, rho):
    """Owen (1956)."""
    s = pt.sqrt(1 - rho**2)
    owen = pt.owens_t(h, (k - rho * h) / (h * s)) + pt.owens_t(k, (h - rho * k) / (k * s))
    return 0.5 * (pm.math.invprobit(h) + pm.math.invprobit(k)) - owen - pt.where(h * k < 0, 0.5, 0.0)


def heckman(data, interval=False):
    seen = data.s.to_numpy() == 1
    z, x = standardised(data, REGRESSORS["selection"]), standardised(data[seen], REGRESSORS["outcome"])
    centre, scale = data.y.mean(), data.y.std()
    with pm.Model() as model:
        gamma, beta = pm.Normal("gamma", 0, 2.5, shape=z.shape[1]), pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        sigma, rho = pm.HalfStudentT("sigma", nu=4, sigma=2.5), pm.Uniform("rho", -1, 1)
        index, mean = z[seen] @ gamma, x @ beta
        pm.Potential("unselected", log_phi(-z[~seen] @ gamma).sum())
        if interval:
            codes, edges = data.band.cat.codes[seen].to_numpy(), (np.array(EDGES) - centre) / scale
            top, bottom = codes == len(EDGES) - 2, codes == 0

            def below(rows, edge):
                return bivariate_cdf((edges[codes[rows] + edge] - mean[rows]) / sigma, index[rows], -rho)

            upper = pm.math.invprobit(index)[~top].set(below(~top, 1))
            pm.Potential("selected", pt.log(upper[~bottom].inc(-below(~bottom, 0))).sum())
        else:
            error = ((data.y[seen].to_numpy() - centre) / scale - mean) / sigma
            pm.Potential(
                "selected",
                (-0.5 * error**2 - pt.log(sigma) + log_phi((index + rho * error) / pt.sqrt(1 - rho**2))).sum(),
            )
    return model
