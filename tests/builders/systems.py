"""Systems with known parameters, simulated in plain NumPy."""

import itertools

import numpy as np
import pandas as pd

import bayesel as bs


def errors(rng, n, names, correlations):
    corr = np.eye(len(names))
    corr[np.triu_indices(len(names), 1)] = correlations
    truth = {f"rho[{a}, {b}]": corr[i, j] for (i, a), (j, b) in itertools.combinations(enumerate(names), 2)}
    return rng.multivariate_normal(np.zeros(len(names)), corr + np.triu(corr, 1).T, n).T, truth


def probits(rng, n, size=5):
    names = [f"y{j}" for j in range(size)]
    noise, truth = errors(rng, n, names, np.linspace(0.5, -0.1, size * (size - 1) // 2))
    data = pd.DataFrame({"x": rng.normal(size=n)})
    for j, name in enumerate(names):
        truth |= {f"{name}[Intercept]": 0.2 * j - 0.4, f"{name}[x]": 0.6 - 0.25 * j}
        data[name] = truth[f"{name}[Intercept]"] + truth[f"{name}[x]"] * data.x + noise[j] > 0
    return [bs.Probit(f"{name} ~ x") for name in names], data, truth


def four_kinds(rng, n):
    noise, truth = errors(
        rng, n, ["pay", "hours", "grade", "mode:bus", "mode:car"], [0.4, 0.3, 0.2, -0.1, 0.2, 0, 0.1, 0.1, 0.2, 0.4]
    )
    x, walk, bus, car = rng.normal(size=(4, n))
    utilities = [-walk, 0.3 + 0.5 * x - bus + np.sqrt(2) * noise[3], -0.2 - 0.4 * x - car + 1.2 * noise[4]]
    data = pd.DataFrame({"x": x, "cost_walk": walk, "cost_bus": bus, "cost_car": car, "pay": 1 + x + 2 * noise[0]})
    data["hours"], data["grade"] = np.maximum(0.5 - x + noise[1], 0), np.digitize(0.7 * x + noise[2], [-0.5, 0.6])
    data["mode"] = np.array(["walk", "bus", "car"])[np.argmax(utilities, axis=0)]
    truth |= {"pay[Intercept]": 1, "pay[x]": 1, "hours[Intercept]": 0.5, "hours[x]": -1, "grade[x]": 0.7}
    truth |= {"grade_cut[1]": -0.5, "grade_cut[2]": 0.6, "sigma[pay]": 2, "sigma[hours]": 1, "sigma[mode:car]": 1.2}
    truth |= {"mode[bus, Intercept]": 0.3, "mode[bus, x]": 0.5, "mode[car, Intercept]": -0.2, "mode[car, x]": -0.4}
    choice = bs.Multinomial("mode ~ x", alternatives=["walk", "bus", "car"], varying=["cost"])
    return (
        ["pay ~ x", bs.Tobit("hours ~ x", lower=0), bs.Ordered("grade ~ x"), choice],
        data,
        truth | {"mode_varying[cost]": -1},
    )


def credit_programme(rng, n):
    """Women and men can borrow only where credit is offered to them, and their loans affect spending."""
    noise, truth = errors(rng, n, ["women", "men", "spending"], [0.3, -0.4, 0.2])
    data = pd.DataFrame({"land": rng.normal(size=n), "for_women": rng.random(n) < 0.6, "for_men": rng.random(n) < 0.5})
    data["women"] = data.for_women * np.maximum(0.5 - 0.6 * data.land + 1.5 * noise[0], 0)
    data["men"] = data.for_men * np.maximum(0.2 + 0.4 * data.land + noise[1], 0)
    data["spending"] = 2 + 0.5 * data.land + 0.4 * data.women + 0.1 * data.men + 0.8 * noise[2]
    truth |= {"women[Intercept]": 0.5, "women[land]": -0.6, "men[Intercept]": 0.2, "men[land]": 0.4}
    truth |= {"spending[Intercept]": 2, "spending[land]": 0.5, "spending[women]": 0.4, "spending[men]": 0.1}
    loans = [bs.Tobit(f"{who} ~ land", lower=0, where=f"for_{who}") for who in ("women", "men")]
    return (
        [*loans, "spending ~ land + women + men"],
        data,
        truth | {"sigma[women]": 1.5, "sigma[men]": 1, "sigma[spending]": 0.8},
    )


SYSTEMS = {"five probits": probits, "four kinds": four_kinds, "credit programme": credit_programme}


def simulated(name, n, ghk=None):
    equations, data, truth = SYSTEMS[name](np.random.default_rng(0), n)
    return bs.MixedProcess(equations, data, ghk=ghk or bs.GHK(64)), truth


def grouped_selection(n, groups):
    """Schools shift selection, the outcome and its slope, and the first two shifts are correlated."""
    rng = np.random.default_rng(0)
    names = ["selection:Intercept", "outcome:Intercept", "outcome:x"]
    effects, correlations = errors(rng, groups, names, [0.6, 0, 0])
    school, (x, z), (u, v) = rng.integers(groups, size=n), rng.normal(size=(2, n)), errors(rng, n, "uv", [0.5])[0]
    shifts = np.array([[0.8], [1.0], [0.4]]) * effects[:, school]
    seen = 0.3 + 0.5 * x + z + shifts[0] + u > 0
    y = np.where(seen, 1 + shifts[1] + (2 + shifts[2]) * x + 1.5 * v, np.nan)
    truth = {"selection[x]": 0.5, "selection[z]": 1, "outcome[Intercept]": 1, "outcome[x]": 2, "sigma": 1.5, "rho": 0.5}
    truth |= {f"school_sigma[{name}]": sd for name, sd in zip(names, [0.8, 1.0, 0.4], strict=True)}
    truth |= {f"school_{name}": value for name, value in correlations.items()}
    return pd.DataFrame({"x": x, "z": z, "school": school, "s": seen, "y": y}), truth
