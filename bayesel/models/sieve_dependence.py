"""The copula of a copula-sieve model: its options, its parameter, and what users say of Kendall's tau."""

from collections.abc import Sequence
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from bayesel.errors import BayeselWarning, SpecificationError, check_choice, warn
from bayesel.inference.layout import Block
from bayesel.inference.priors import Distribution
from bayesel.kernels.points import GHK
from bayesel.likelihoods.copula_draws import kendall, theta_at
from bayesel.likelihoods.copulas import COPULAS, Copula, Gaussian
from bayesel.models.priors import Default, UserPriors, check_distribution, read_priors, uniform_correlations
from bayesel.models.tau_prior import TauPrior
from bayesel.ops.normal import MOST_DIMENSIONS

_ROTATIONS = {0: (), 90: (1,), 180: (0, 1), 270: (0,)}  # Variable 0 is the selection's.
_SAME_TAU = 0.03  # The posterior mean of tau is only near the tau of theta's mean.


def read_copula(name: str, size: int, rotation: int, ghk: GHK | None) -> Copula:
    check_choice("copula", name, COPULAS)
    check_choice("rotation", rotation, _ROTATIONS)
    kind = COPULAS[name]
    if size > (MOST_DIMENSIONS if kind.multivariate else 2):
        raise SpecificationError(
            f"{size} equations need the gaussian or clayton copula, which take up to {MOST_DIMENSIONS}."
        )
    if rotation and (size > 2 or not kind.rotates):
        raise SpecificationError("rotation= applies to the clayton, gumbel and joe copulas, with two equations.")
    if ghk is not None and not (kind is Gaussian and isinstance(ghk, GHK)):
        raise SpecificationError("ghk= takes a bs.GHK, and applies only to the gaussian copula.")
    return kind(size, _ROTATIONS[rotation], ghk or GHK())


def theta_block(copula: Copula, names: Sequence[str], all_observed: bool) -> Block:
    """``all_observed`` says that the data show something of every equation."""
    # At independence an unseen selection variable has no effect at all, so there would be nothing to climb.
    tau = 0.0 if not copula.rotates and all_observed else -0.3 if len(copula.mirrored) == 1 else 0.3
    start, is_gaussian = theta_at(copula, tau) if tau else 0.0, isinstance(copula, Gaussian)
    if not (is_gaussian and copula.size > 2):
        return Block("theta", "bounded", start=start, unit=1.0 if is_gaussian else 3.0, bounds=copula.bounds)
    pairs = tuple(combinations(range(copula.size), 2))
    labels = {"theta_pair": [f"{names[a]}, {names[b]}" for a, b in pairs]}
    return Block("theta", "correlation", labels, start, bounds=(-1, 1), pairs=pairs)


def translate_tau(copula: Copula, theta: Block, fixed: Any, priors: Any) -> tuple[Any, UserPriors, Default]:
    """``fixed`` and ``priors`` without tau, and the prior that theta has unless those give it another."""
    priors = read_priors(priors)
    if theta.kind == "correlation":
        return fixed, priors, uniform_correlations(theta)
    lowest, highest = (-1, 1) if not copula.rotates else (-1, 0) if len(copula.mirrored) == 1 else (0, 1)
    if hasattr(fixed, "items") and "tau" in fixed:
        if "theta" in fixed or not lowest < fixed["tau"] < highest:
            raise SpecificationError(f"fixed takes theta, or a tau between {lowest} and {highest}, but not both.")
        fixed = {**fixed, "theta": theta_at(copula, fixed["tau"])}
        del fixed["tau"]
    prior = Distribution.of("Uniform", lower=lowest, upper=highest)
    if isinstance(priors, dict) and "tau" in priors:
        if "theta" in priors or (fixed is not None and "theta" in fixed):
            raise SpecificationError("The prior of 'tau' would have no effect: theta is fixed or has its own.")
        check_distribution("tau", prior := priors.pop("tau"), 1)
    return fixed, priors, lambda positions, wanted: [TauPrior("", positions, prior, copula)]


def without_tau(copula: Copula, theta: Block, params: Any) -> Any:
    """A tau stands in for a missing theta. Results hold both, and then theta decides."""
    if not hasattr(params, "items"):
        return params
    params = dict(params.items())
    for name in theta.names:
        if not isinstance(params.get(label := f"tau{name.removeprefix('theta')}"), Real):
            continue
        tau, given = params.pop(label), params.get(name, params.get("theta"))
        if given is None:
            params[name] = theta_at(copula, tau)
        elif isinstance(given, Real) and abs(kendall(copula)(np.array([given], float))[0][0] - tau) > _SAME_TAU:
            warn(f"{label!r} is ignored, because it disagrees with {name!r}. Leave one of them out.", BayeselWarning)
    return params
