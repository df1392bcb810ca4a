import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayesel as bs
from bayesel.ops.interpreter import interpret
from builders.cases import REFERENCE
from builders.helpers import FIND_MAP, with_gradient

INF = np.inf
logprob = with_gradient(bs.ops.bvn_logprob, 1, 1, 1, 1, 1)
TABLE = pd.read_csv(REFERENCE / "normal" / "bivariate.csv").to_numpy().T


def one(*arguments):
    return np.ravel(logprob(*np.array(arguments, dtype=float)[:, None]))


def test_matches_the_reference_table():
    value, *gradients = logprob(*TABLE[:5])
    assert (np.abs(value - TABLE[5]) <= 1e-10 * np.maximum(1, np.abs(TABLE[5]))).all()
    assert np.isfinite(gradients).all()


def test_the_distribution_function_matches_the_table_and_the_rectangles_gradients():
    h, k, rho = (grid.ravel() for grid in np.meshgrid(*2 * [[-40, -7, -3, 0, 1.5, 50, INF]], np.unique(TABLE[4])))
    logcdf, open_end = with_gradient(bs.ops.bvn_logcdf, 1, 1, 1), np.full(len(h), -INF)
    expected = np.array(logprob(open_end, h, open_end, k, rho))[[0, 2, 4, 5]]
    np.testing.assert_allclose(logcdf(h, k, rho), expected, rtol=1e-9, atol=1e-10)
    orthants = TABLE[:, (TABLE[[0, 2]] == -INF).all(axis=0)]
    assert orthants[5].min() < -100
    np.testing.assert_allclose(logcdf(*orthants[[1, 3, 4]])[0], orthants[5], rtol=1e-10, atol=1e-10)
    np.testing.assert_equal(logcdf([-INF, np.nan, 0], [0, 0, 0], [0.3, 0.3, 1.2])[0], [-INF, np.nan, np.nan])


def test_shared_correlation_gives_the_same_as_one_for_each_row():
    alone = np.array([one(*row) for row in TABLE[:5, ::5].T]).T
    np.testing.assert_allclose(alone, logprob(*TABLE[:5, ::5]), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("argument", range(5))
def test_gradients_match_differences_on_the_table(argument):
    lower1, upper1, lower2, upper2, rho = TABLE[:5]
    room = [upper1 - lower1, upper2 - lower2, 1 - np.abs(rho)][argument // 2]
    step = 1e-3 * np.minimum(room, np.sqrt(1 - rho**2))
    values = [logprob(*(TABLE[:5] + k * step * np.eye(5)[:, [argument]]))[0] for k in (-2, -1, 1, 2)]
    numeric = np.dot([1, -8, 8, -1], values) / (12 * step)
    analytic = logprob(*TABLE[:5])[1 + argument]
    assert (np.abs(analytic - numeric) <= 1e-6 * np.abs(numeric) + 1e-10 * np.maximum(1, -TABLE[5]) / step).all()


@pytest.mark.parametrize("rho", [-0.95, -0.3, 0.5, 0.9])
def test_the_two_paths_meet_without_a_step(rho):
    h = np.linspace(0, -6, 30001)
    value, _, slope, *_ = logprob(h - INF, h, h - INF, 0 * h + 0.5, 0 * h + rho)
    assert value[0] > np.log(1e-5) > value[-1]
    by_slope = (h[2] - h[0]) * (slope[:-2] + 4 * slope[1:-1] + slope[2:]) / 6
    assert np.abs(value[2:] - value[:-2] - by_slope).max() < 5e-10


def test_every_pattern_of_infinite_limits_through_the_compiled_graph():
    limits = np.array(list(itertools.product([-INF, -0.4], [0.7, INF], [-INF, -1.1], [0.2, INF]))).T
    inputs = [*pt.dvectors(4), pt.dscalar()]
    value = bs.ops.bvn_logprob(*inputs)
    found, *gradients = pytensor.function(inputs, [value, *pt.grad(value.sum(), inputs)], mode="NUMBA")(*limits, 0.6)
    normal = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    np.testing.assert_allclose(np.exp(found), normal.cdf(limits[[1, 3]].T, lower_limit=limits[[0, 2]].T), rtol=1e-12)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    assert (np.array(gradients[:4])[np.isinf(limits)] == 0).all()


def test_independent_tails_at_forty():
    value, _, d_h, d_k, _, _ = one(-INF, -40, 40, INF, 0)
    assert value == pytest.approx(2 * special.log_ndtr(-40), rel=1e-13)
    assert d_h == pytest.approx(np.exp(stats.norm.logpdf(40) - special.log_ndtr(-40)), rel=1e-9) == -d_k


def test_a_very_narrow_band_is_its_density_times_its_width():
    lower, upper, rho = 1.0, 1.0 + 1e-12, 0.6
    given = (0.3 - rho) / 0.8
    value, _, d_upper, _, d_k, d_rho = one(lower, upper, -INF, 0.3, rho)
    hazard = np.exp(stats.norm.logpdf(given) - stats.norm.logcdf(given))
    assert value == pytest.approx(np.log(upper - lower) + stats.norm.logpdf(1) + stats.norm.logcdf(given), abs=1e-10)
    assert [d_upper, d_k, d_rho] == pytest.approx(
        [1 / (upper - lower), hazard / 0.8, hazard * (0.3 * rho - 1) / 0.8**3]
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_correlation_at_atanh_ten(sign):
    rho = sign * np.tanh(10)
    assert one(-INF, 0, -INF, 0, rho)[0] == pytest.approx(np.log(np.arccos(-rho) / (2 * np.pi)), abs=1e-10)
    far = one(2, 3, *sorted([-sign * 1.0, -sign * 2.0]), rho)
    assert np.isfinite(far).all()
    assert far[0] == pytest.approx(-9 / (2 * (1 - rho**2)), rel=1e-6)


def test_impossible_arguments_are_not_hidden():
    assert one(1, 1, 0, 1, 0.2)[0] == -INF
    assert np.isnan([one(*bad)[0] for bad in [(1, 0, 0, 1, 0.2), (0, 1, 0, 1, 1.2), (np.nan, 1, 0, 1, 0)]]).all()


def test_arguments_broadcast_and_so_do_gradients():
    cdf = with_gradient(lambda h, k, rho: bs.ops.bvn_logcdf(h[:, None], k, rho), 1, 1, 0)
    value, d_h, _, d_rho = cdf([0.1, -1], [0.5, 1, 2], 0.3)
    flat = np.array([one(-INF, h, -INF, k, 0.3) for h in (0.1, -1) for k in (0.5, 1, 2)])
    np.testing.assert_allclose(value, flat[:, 0].reshape(2, 3))
    np.testing.assert_allclose(d_h, flat[:, 2].reshape(2, 3).sum(axis=1))
    assert d_rho == pytest.approx(flat[:, 5].sum())


def test_works_in_a_users_own_pymc_model():
    with pm.Model():
        rho = pm.Uniform("rho", -1, 1)
        pm.Potential("quadrants", 70 * bs.ops.bvn_logcdf(0, 0, rho) + 30 * bs.ops.bvn_logcdf(0, 0, -rho))
        found = pm.find_MAP(**FIND_MAP)
    assert found.posterior["rho"].item() == pytest.approx(np.sin(0.2 * np.pi), abs=1e-4)


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (bs.ops.bvn_logcdf, [0.3, -1.2, 0.6]),
        (bs.ops.bvn_logcdf, [-9, -7, -0.4]),
        (bs.ops.bvn_logprob, [-0.5, 0.3, -1.2, 2, -0.7]),
        (bs.ops.bvn_logprob, [-np.inf, 0.3, 1, np.inf, 0.9]),
    ],
)
def test_second_derivatives(function, point):
    x = pt.dvector(shape=(len(point),))
    gradient = pt.grad(function(*(x[k] for k in range(len(point)))), x)
    run = interpret([x], [gradient, pt.stack([pt.grad(gradient[k], x) for k in range(len(point))])])
    numeric = [(run(point + step)[0] - run(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(run(np.array(point, float))[1], numeric, rtol=1e-5, atol=1e-7)
