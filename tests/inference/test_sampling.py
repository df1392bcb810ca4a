import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.hmc.integration import CpuLeapfrogIntegrator
from scipy import stats

import bayesel as bs
from builders.helpers import SELECTION_TRUTH, case, case_mle, selection_data, short_fit

DATA = selection_data(60)


def test_default_fit_of_the_smoke_model():
    posterior, mle = case("heckman_smoke_small").fit(random_seed=1, progressbar=False), case_mle("heckman_smoke_small")
    summary = az.summary(posterior.idata, round_to="none")
    assert list(summary.index) == list(mle.params.index)
    assert not posterior.idata.sample_stats["diverging"].any()
    assert summary.r_hat.max() <= 1.01
    assert summary[["ess_bulk", "ess_tail"]].min().min() >= 400
    np.testing.assert_allclose(
        posterior.summary()[["mean", "sd", "ess_bulk", "r_hat"]], summary[["mean", "sd", "ess_bulk", "r_hat"]]
    )
    assert ((posterior.params - mle.params).abs() < mle.std_errors).all()


def test_draws_match_a_posterior_computed_on_a_grid():
    fixed = {name: value for name, value in SELECTION_TRUTH.items() if name not in ("sigma", "rho")}
    priors = {
        "sigma": bs.Prior("Gamma", alpha=2, beta=1),
        "rho": bs.Prior("TruncatedNormal", mu=0, sigma=0.6, lower=-0.5, upper=1),
    }
    model = bs.Heckman("s ~ x + z", "y ~ x", DATA, fixed=fixed, priors=priors)
    sigma, rho = (grid.ravel() for grid in np.meshgrid(np.linspace(0.7, 3, 40), np.arange(-0.49, 1, 0.02)))
    loglik = np.array([model.loglik({"sigma": s, "rho": r}) for s, r in zip(sigma, rho, strict=True)])
    mass = np.exp(loglik - loglik.max()) * stats.gamma.pdf(sigma, 2) * stats.norm.pdf(rho, 0, 0.6)
    summary = short_fit(model, draws=1500).summary()
    for name, values in {"sigma": sigma, "rho": rho}.items():
        mean, row = np.average(values, weights=mass), summary.loc[name]
        assert row["mean"] == pytest.approx(mean, abs=4 * row.sd / np.sqrt(row.ess_bulk))
        assert row.sd == pytest.approx(np.sqrt(np.average((values - mean) ** 2, weights=mass)), rel=0.08)


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    model = bs.Heckman("s ~ x + z", "y ~ x", DATA)
    serial, parallel, other = (short_fit(model, 20, chains=3, **o) for o in ({}, {"cores": 2}, {"random_seed": 2}))
    assert serial.idata.posterior.equals(parallel.idata.posterior)
    assert not serial.idata.posterior.equals(other.idata.posterior)
    assert serial.idata.posterior.rho.isel(draw=0).std() > 0


def test_poor_sampling_is_reported_with_advice_and_progress_is_shown(capsys):
    with pytest.warns(bs.ConvergenceWarning) as caught:
        bs.Heckman("s ~ x + z", "y ~ x", DATA).fit(30, 30, 2, random_seed=1, target_accept=0.05, cores=1)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(part in text for part in ["diverged", "target_accept", "R-hat", "effective draws"])
    assert "120/120" in capsys.readouterr().err


def test_fit_says_whether_another_mode_matters():
    with pytest.warns(bs.BayeselWarning) as caught:
        case("heckman_mroz_two_modes").fit(10, 10, 1, progressbar=False)
    (message,) = (str(warning.message) for warning in caught if warning.category is bs.MultipleModesWarning)
    assert "2 modes" in message
    assert "missed none that matters" in message


def test_every_chain_takes_short_steps_on_a_posterior_that_is_far_from_normal():
    posterior = short_fit(case("modulated_health_probit"), draws=10, tune=300, chains=3)
    assert (posterior.idata.sample_stats.step_size < 0.7).all()


def test_a_pymc_that_ignores_our_integrator_is_not_passed_over(monkeypatch):
    class Renamed(pm.NUTS):
        def setup_chain(self, *arguments):
            self.integrator = CpuLeapfrogIntegrator(self.potential, self._logp_dlogp_func)
            super().setup_chain(*arguments)

    monkeypatch.setattr(pm, "NUTS", Renamed)
    with pytest.raises(RuntimeError, match="did not use bayesel's integrator"):
        short_fit(case("heckman_vignette"), 5)
