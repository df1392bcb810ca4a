"""From a model to its maximum or its draws, with the warnings that each deserves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import (
    BayeselWarning,
    ConvergenceWarning,
    MultipleModesWarning,
    SpecificationError,
    listing,
    notes_so_far,
    taking_notes,
    warn,
)
from bayesel.inference.optimize.covariance import ROBUST, CovarianceOptions, covariance_root
from bayesel.inference.optimize.newton import Mode
from bayesel.inference.parameters.layout import Params
from bayesel.inference.sampling import groups, workers
from bayesel.inference.sampling.diagnostics import sampling_problems
from bayesel.inference.sampling.nuts import Density, Start, Tuning
from bayesel.models.common.options import read_start
from bayesel.parallel import threads
from bayesel.results.contract import Core
from bayesel.results.findings import Chains, Maximum

_SIMULATION_ERROR = 0.5  # In log-likelihood. An error this large can change what a likelihood-ratio test says.
_NEGLIGIBLE_MASS = 0.01
_FEW_CLUSTERS = 30


@taking_notes()
def maximise(
    core: Core, target: Literal["mle", "map"], options: CovarianceOptions, start: Params | None, search: bool
) -> Maximum:
    problem = core.problem
    if problem.hierarchies:
        names = listing(item.name for item in problem.hierarchies)
        raise SpecificationError(
            f"{target}() does not apply to a model with group effects ({names}): "
            "the joint mode is degenerate, and the effects are not integrated out. Use fit(); or drop the group terms "
            "and use mle(cov='cluster')."
        )
    clusters = core.sample.clusters(options.cluster)
    if options.kind not in ROBUST:
        warn_of_sampling_weights(core)
    if clusters is not None and (count := clusters.max() + 1) < _FEW_CLUSTERS:
        warn(
            f"Column {options.cluster!r} has only {count} clusters. With fewer than about {_FEW_CLUSTERS}, clustered "
            f"standard errors tend to be too small. Group effects, as in (1 | {options.cluster}), do not rely on many.",
            BayeselWarning,
        )

    def describe(mode: Mode, options: CovarianceOptions, others: Sequence[Maximum] = ()) -> Maximum:
        return Maximum(
            core,
            theta=mode.theta,
            root=covariance_root(mode, options, clusters),
            unmeasured=_unmeasured(mode),
            method=target,
            loglik=mode.value if target == "mle" else problem.likelihood.value(mode.theta),
            converged=mode.converged,
            cov_type=options.kind,
            cluster=options.cluster,
            simulation_error=core.simulation_error(mode.theta),
            other_modes=tuple(others),
            notes=core.notes + notes_so_far(),
        )

    with threads():
        best, *others = problem.modes(target, read_start(problem, start), search)
        # Resampling cannot stay in a lower mode, so those get the sandwich.
        sandwich = CovarianceOptions("robust" if clusters is None else "cluster", options.cluster)
        cheaper = sandwich if options.kind == "bootstrap" else options
        found = describe(best, options, [describe(mode, cheaper) for mode in others])
    _warn_of_failure(best)
    _warn_of_simulation(found.simulation_error)
    if others:
        logliks = [found.loglik, *(other.loglik for other in found.other_modes)]
        warn(
            f"The likelihood has {1 + len(others)} modes: {_list_modes(core, [best, *others], logliks)}. This is the "
            "highest; the rest are in other_modes, and other programs may report one of them. A mode with extreme "
            "dependence can be a sign of a skewed outcome or another misspecification, rather than of a better fit.",
            MultipleModesWarning,
        )
    return replace(found, notes=core.notes + notes_so_far())


@taking_notes()
def sample(
    core: Core,
    tuning: Tuning,
    streams: Sequence[np.random.Generator],
    where: workers.Workers,
    start: Params | None,
    search: bool,
) -> Chains:
    problem = core.problem
    if not len(problem.prior_space):
        raise SpecificationError("Every parameter is fixed, so there is nothing to sample.")
    warn_of_sampling_weights(core)
    modes = problem.modes("posterior", read_start(problem, start), False if problem.hierarchies else search)
    best = modes[0]
    density: Density = best.objective
    if problem.hierarchies:
        with threads():
            density, best = groups.settle(best, problem.hierarchies)
    centre = np.pad(best.point, (0, len(density) - len(best.point)))
    root = np.column_stack([best.root, 0.1 * best.unmeasured])
    draws = workers.sample(Start(density, centre, root), tuning, streams, where)

    with threads():
        error = core.simulation_error(best.theta)
    found = Chains(core, thetas=draws.thetas, statistics=draws.statistics, simulation_error=error, notes=())
    for message in sampling_problems(found.diagnostics, found.statistics):
        warn(message, ConvergenceWarning)
    _warn_of_simulation(error)
    if len(modes) > 1:
        _warn_of_missed_modes(core, modes)
    return replace(found, notes=core.notes + notes_so_far())


def warn_of_sampling_weights(core: Core) -> None:
    """For an estimator that counts a weight as so many rows."""
    if core.sample.has_sampling_weights(name := core.arguments.get("weights")):
        warn(
            f"The weights in {name!r} look like sampling weights, but this fit counts them as "
            f"{core.sample.weights.sum():,.0f} independent rows where there are {len(core.sample.frame):,}, so its "
            "uncertainty is wrong. Unless they are frequencies, use mle(cov='robust'), or cov='cluster'.",
            BayeselWarning,
        )


def _unmeasured(mode: Mode) -> NDArray:
    """Which parameters move along a direction that the data do not measure."""
    if not mode.unmeasured.size:
        return np.zeros(len(mode.theta), bool)
    slopes = mode.objective.sensitivity(mode.point)
    moves = np.linalg.norm(slopes @ mode.unmeasured, axis=1) > 1e-2 * np.linalg.norm(slopes, axis=1)
    moves[mode.objective.space.free[mode.at_wall]] = True
    return moves


def _warn_of_failure(mode: Mode) -> None:
    if mode.converged:
        return
    space, names = mode.objective.space, np.array(mode.objective.space.layout.names)
    unmeasured = _unmeasured(mode)
    bounded = unmeasured & (np.minimum(mode.theta - space.lower, space.upper - mode.theta) < 1e-4 * space.layout.unit)
    bounded[space.free[mode.at_wall]] = True
    if bounded.any():
        where = ", ".join(
            f"{name} = {value:.6g}" for name, value in zip(names[bounded], mode.theta[bounded], strict=True)
        )
        endless = (mode.theta >= space.layout.endless).any()
        meaning = " It grows without end, so normal errors, or a Poisson outcome, fit as well." if endless else ""
        warn(
            f"The estimate is at the boundary of its range ({where}), where no standard error is valid, so none is "
            f"given.{meaning} Use fit() or profile(), or hold it with fixed=.",
            ConvergenceWarning,
        )
    if (flat := unmeasured & ~bounded).any():
        warn(
            f"The fit did not converge: the likelihood is flat, or rises without end, along {listing(names[flat])}. "
            "A regressor may predict a response perfectly, or the model may not be identified. Simplify it, or use "
            "fit(), whose priors keep the answer finite.",
            ConvergenceWarning,
        )
    if not unmeasured.any():
        warn(
            f"The fit did not converge: the scaled gradient is {mode.scaled_gradient:.2g}. Try other values in "
            "start=, or use fit().",
            ConvergenceWarning,
        )


def _warn_of_simulation(error: float | None) -> None:
    if error is not None and error > _SIMULATION_ERROR:
        warn(
            f"The simulation error of the log-likelihood is {error:.2f}, enough to matter. Raise the number of points "
            "when you build the model, as in ghk=bs.GHK(points=4096).",
            ConvergenceWarning,
        )


def _list_modes(core: Core, modes: Sequence[Mode], logliks: Sequence[float]) -> str:
    layout = core.problem.layout
    shown = [position for name in core.association for position in layout[name]]
    return "; ".join(
        ", ".join([f"log-likelihood {loglik:.2f}", *(f"{layout.names[p]} = {mode.theta[p]:.3f}" for p in shown)])
        for mode, loglik in zip(modes, logliks, strict=True)
    )


def _warn_of_missed_modes(core: Core, modes: Sequence[Mode]) -> None:
    rows = core.problem.likelihood
    log_mass = np.array([mode.value + np.log(np.linalg.norm(mode.root, axis=0)).sum() for mode in modes])  # Laplace
    missed = 1 - np.exp(log_mass[0] - np.logaddexp.reduce(log_mass))
    if missed < _NEGLIGIBLE_MASS:
        verdict = "The others hold under 1% of the posterior, so the chains have missed none that matters."
    else:
        verdict = (
            f"The others hold about {missed:.0%} of the posterior, and the chains may have missed them. Look at the "
            "trace, sample them with start= and search=False, or use a more informative prior."
        )
    found = _list_modes(core, modes, [rows.value(mode.theta) for mode in modes])
    warn(
        f"The posterior has {len(modes)} modes: {found}. The chains began at the first. {verdict}", MultipleModesWarning
    )
