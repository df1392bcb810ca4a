import itertools

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats
from statsmodels.distributions.copula import api as peer

from bayesel.likelihoods.copula_draws import draw_scores, kendall, theta_at
from bayesel.likelihoods.copulas import ABOVE, AT, BELOW, COPULAS, Event
from bayesel.ops.interpreter import interpret

STRENGTHS = [(name, tau) for name in COPULAS for tau in (0.05, 0.5, 0.9)] + [("frank", -0.9), ("gaussian", -0.9)]
GRID = np.array(list(itertools.product([-2.5, -0.8, 0.1, 1.2, 2.2], repeat=2))).T


def log_mass(copula, sides):
    """A function of theta and of normal scores that gives the log mass, then its gradients in the same."""
    theta, logs = pt.dvector(shape=(1,)), [pt.dvectors(2) for _ in sides]
    value = copula.log_mass(
        theta, [Event(j, side, *pair) for j, (side, pair) in enumerate(zip(sides, logs, strict=True))]
    )
    flat = [x for pair in logs for x in pair]
    run = interpret([theta, *flat], [value, *pt.grad(value.sum(), [theta, *flat], disconnected_inputs="ignore")])
    return lambda theta, scores: run(
        np.array([theta]), *(special.log_ndtr(sign * z) for z in scores for sign in (1, -1))
    )


def mass(copula, sides, theta, scores):
    return np.exp(log_mass(copula, sides)(theta, scores)[0])


def joe_cdf(u, theta):
    a, b = (1 - u.T) ** theta
    return 1 - (a + b - a * b) ** (1 / theta)


@pytest.mark.parametrize(("name", "tau"), STRENGTHS)
def test_against_an_independent_source(name, tau):
    copula, u = COPULAS[name](), special.ndtr(GRID).T
    theta = theta_at(copula, tau)
    if name == "joe":  # statsmodels has none, so this is the definition.
        np.testing.assert_allclose(mass(copula, (BELOW, BELOW), theta, GRID), joe_cdf(u, theta), rtol=1e-9)
        return
    if name == "frank" and theta > 20:  # statsmodels loses its digits there, but not after turning one variable over.
        other, u, sides = peer.FrankCopula(-theta), [0, 1] + [1, -1] * u, (BELOW, ABOVE)
    else:
        other, sides = getattr(peer, f"{name.title()}Copula")(theta), (BELOW, BELOW)
    np.testing.assert_allclose(mass(copula, sides, theta, GRID), other.cdf(u), rtol=1e-7, atol=1e-14)
    np.testing.assert_allclose(mass(copula, (AT, AT), theta, GRID), other.pdf(u), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("name", "tau"), STRENGTHS)
def test_conditionals_and_orthants_are_integrals_of_the_density_far_into_the_tails(name, tau):
    copula = COPULAS[name]()
    theta, (nodes, weights) = theta_at(copula, tau), np.polynomial.legendre.leggauss(12)
    edges = np.r_[0, np.geomspace(1e-4, 0.03, 12), np.arange(0.06, 18, 0.03)]
    steps = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    log_weights = np.log(np.diff(edges)[:, None] * weights / 2).ravel()
    for first, side in itertools.product((AT, BELOW, ABOVE), (BELOW, ABOVE)):
        whole, slices = log_mass(copula, (first, side)), log_mass(copula, (first, AT))
        for h, k in [(0.3, -0.4), (6.0, 5.0), (-6.0, -5.5), (4.0, -3.0)]:
            z = k + side * steps
            integral = special.logsumexp(slices(theta, [h + 0 * z, z])[0] + stats.norm.logpdf(z) + log_weights)
            found = whole(theta, np.array([[h], [k]]))
            assert found[0][0] == pytest.approx(integral, abs=1e-6, rel=1e-7)
            assert np.isfinite(np.concatenate(found)).all()


@pytest.mark.parametrize(
    ("name", "mirrored"), [(name, ()) for name in COPULAS] + [("clayton", (0,)), ("joe", (1,)), ("gumbel", (0, 1))]
)
def test_draws_have_the_stated_tau_and_orthants(name, mirrored):
    copula, tau = COPULAS[name](2, mirrored), -0.6 if len(mirrored) == 1 else 0.6
    theta = theta_at(copula, tau)
    scores = draw_scores(copula, np.array([theta]), 20_000, np.random.default_rng(0))
    assert stats.kendalltau(*scores).statistic == pytest.approx(tau, abs=0.012)
    assert ((scores[0] > 1) & (scores[1] > -0.5)).mean() == pytest.approx(
        mass(copula, (ABOVE, ABOVE), theta, np.array([[1], [-0.5]]))[0], abs=0.008
    )


@pytest.mark.parametrize("theta", [-30, -0.04, 0.0, 0.06, 3])
def test_franks_tau_and_its_independence(theta):
    copula = COPULAS["frank"]()
    expected = 1 - 4 / theta * (1 - integrate.quad(lambda s: 1 / special.exprel(theta * s), 0, 1)[0]) if theta else 0
    assert kendall(copula)(np.array([theta], float))[0][0] == pytest.approx(expected, abs=1e-10)
    np.testing.assert_allclose(mass(copula, (ABOVE, BELOW), 0.0, GRID), special.ndtr(-GRID[0]) * special.ndtr(GRID[1]))


@pytest.mark.parametrize("theta", [0.2, 8.0])
def test_claytons_upper_orthant_in_four_dimensions(theta):
    copula = COPULAS["clayton"](4)
    scores = np.array([[0.1, -1, 0.5, -2], [3.0, 2.5, 3.5, 4], [-8, 5, 5, 5]]).T
    found, d_theta, *_ = log_mass(copula, [ABOVE] * 4)(theta, scores)
    w = np.exp(np.linspace(-500, 6, 200_001))
    t = np.expm1(-theta * special.log_ndtr(scores))
    terms = stats.gamma.logpdf(w, 1 / theta) + np.log(w) + np.log(-np.expm1(-t[..., None] * w)).sum(axis=0)
    np.testing.assert_allclose(found, special.logsumexp(terms, axis=1) + np.log(506 / 200_000), atol=1e-8)
    high, low = (log_mass(copula, [ABOVE] * 4)(theta + step, scores)[0].sum() for step in (1e-5, -1e-5))
    assert d_theta[0] == pytest.approx((high - low) / 2e-5, rel=1e-5)
