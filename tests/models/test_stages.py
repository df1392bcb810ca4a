"""Selection in two stages: a row must answer a survey, and then say yes, before its outcome is seen."""

import numpy as np
import pandas as pd
import pytest

import bayesel as bs


def two_stages(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["z1", "z2", "x"])
    u = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), n).T
    data["s"], data["full"] = data.z1 + u[0] > 0, data.x + u[2]
    data["a"] = (1.0 * (data.z2 + u[1] > 0)).where(data.s)
    return data.assign(y=data.full.where(data.a == 1), y0=(-0.5 * data.full).where(data.a == 0))


DATA, POPULATION = two_stages(3000), two_stages(200_000, seed=1)
STAGES = [bs.Probit("s ~ z1"), bs.Probit("a ~ z2", where="s")]
TRUTH = {"s": [0, 1], "a": [0, 1], "y": [0, 1], "sigma": 1, "rho": 0.5}


def test_a_response_can_be_a_where_column_though_it_is_missing_where_it_was_not_asked():
    by_name, by_mask = (bs.MixedProcess([*STAGES, bs.Continuous("y ~ x", where=w)], DATA) for w in ("a", DATA.a == 1))
    assert by_name.loglik(TRUTH) == by_mask.loglik(TRUTH)
    unanswered = DATA.assign(a=DATA.a.mask(DATA.index == DATA.s.idxmax()))
    with pytest.warns(bs.DataWarning, match=r"Dropped 1 of 3,000 rows.*'a'"):
        bs.MixedProcess([*STAGES, bs.Continuous("y ~ x", where="a")], unanswered)


def test_selected_means_passing_every_stage():
    estimate = bs.MixedProcess([*STAGES, bs.Continuous("y ~ x", where="a")], DATA, fixed=TRUTH).mle()
    seen = POPULATION.y.notna()

    def mean(kind, rows):
        return estimate.predict(kind, POPULATION[rows], equation="y").estimate.mean()

    assert mean("selection", slice(None)) == pytest.approx(seen.mean(), abs=0.004)
    assert mean("zero_filled", slice(None)) == pytest.approx(POPULATION.y.fillna(0).mean(), abs=0.006)
    assert mean("selected", seen) == pytest.approx(POPULATION.y.mean(), abs=0.012)
    assert mean("unselected", ~seen) == pytest.approx(POPULATION.full[~seen].mean(), abs=0.01)
    assert list(estimate.effects("selection", equation="y").index) == ["z1", "z2"]


def test_treatment_effects_allow_for_the_earlier_stage_whichever_regime_is_named_first():
    data = POPULATION[:60_000]
    regimes = [bs.Continuous("y ~ x", where="a"), bs.Continuous("y0 ~ x", where=data.a == 0)]
    fixed = TRUTH | {"y0": [0, -0.5], "sigma[y0]": 0.5, "rho[s, y0]": -0.5, "rho[a, y0]": -0.5}
    estimate = bs.MixedProcess([*STAGES, *regimes], data, fixed=fixed).mle()
    effects = [1.5 * data.full[rows].mean() for rows in (data.s, data.a == 1, data.a == 0)]
    for pair in (["y0", "y"], ["y", "y0"]):
        with pytest.warns(bs.DataWarning, match="not in the average"):
            np.testing.assert_allclose(estimate.treatment_effects("a", pair).estimate, effects, atol=0.035)
