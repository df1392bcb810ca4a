"""Everything that inference needs to know about a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import SpecificationError, check_choice
from bayesel.inference.bound_graph import BoundGraph
from bayesel.inference.integration.marginal import Marginal
from bayesel.inference.optimize.integrated import IntegratedObjective, integrated_modes
from bayesel.inference.optimize.modes import Plan, find_modes
from bayesel.inference.optimize.newton import Mode
from bayesel.inference.optimize.objective import Objective
from bayesel.inference.parameters.derived import Derived
from bayesel.inference.parameters.hierarchy import Hierarchy
from bayesel.inference.parameters.layout import Layout
from bayesel.inference.parameters.priors import JointPrior
from bayesel.inference.parameters.restrictions import Constraint, Restrictions, restrict
from bayesel.inference.parameters.space import Space
from bayesel.inference.sampling import groups
from bayesel.inference.sampling.atlas import Density
from bayesel.parallel import threads

# The likelihood alone; with the prior; and with the Jacobian too, which makes it a density of the coordinates.
type Target = Literal["mle", "map", "posterior"]


@dataclass(frozen=True)
class Problem:
    layout: Layout
    likelihood: BoundGraph
    fixed: Mapping[int, float]
    constraints: Sequence[Constraint]
    restrictions: Restrictions
    prior: JointPrior
    plan: Plan
    hierarchies: Sequence[Hierarchy]
    derived: Sequence[Derived]
    by_design: bool = False  # Whether the weights are a survey's.
    nodes: int = 1  # In each dimension, where group effects are integrated out.

    @cached_property
    def derived_names(self) -> list[str]:
        return [name for item in self.derived for name in item.names(self.layout)]

    @property
    def names(self) -> list[str]:
        """Of the parameters, and then of the derived quantities."""
        return [*self.layout.names, *self.derived_names]

    def derive(self, thetas: NDArray) -> NDArray:
        """The derived quantities of one parameter vector, or of each along the last axis."""
        sources = [thetas[..., self.layout[item.source]] for item in self.derived]
        parts = [
            np.apply_along_axis(item, -1, x) if x.size else x for item, x in zip(self.derived, sources, strict=True)
        ]
        return np.concatenate([thetas[..., :0], *parts], axis=-1)

    def with_derived(self, thetas: NDArray) -> NDArray:
        """The values that go with ``names``."""
        return np.concatenate([thetas, self.derive(thetas)], axis=-1)

    @cached_property
    def natural_space(self) -> Space:
        return Space(self.layout, self.restrictions, self.layout.lower, self.layout.upper)

    @cached_property
    def prior_space(self) -> Space:
        return Space(self.layout, self.restrictions, self.prior.lower, self.prior.upper, idle=["effects"])

    def joint(self, target: Target, start: NDArray | None = None) -> Objective:
        """With any group effects at zero."""
        start = self.layout.start if start is None else start
        if target == "mle":
            return Objective(self.likelihood, self.natural_space, start, None, jacobian=False)
        return Objective(self.likelihood, self.prior_space, start, self.prior, jacobian=target == "posterior")

    def marginal(self) -> Marginal:
        return replace(self._marginal, nodes=self.nodes)

    @cached_property
    def _marginal(self) -> Marginal:
        return Marginal.of(self.likelihood, self.hierarchies, self.by_design)

    def objective(self, target: Target, start: NDArray | None = None) -> Objective:
        """With any group effects integrated out."""
        if not self.hierarchies:
            return self.joint(target, start)
        build = partial(Marginal.of, hierarchies=self.hierarchies, by_design=self.by_design)
        return IntegratedObjective(self.joint(target, start), self.marginal(), build)

    def pointwise(self, theta: NDArray) -> NDArray:
        """Each row's weighted log-likelihood. With group effects, it is an even share of that of the row's unit."""
        if not self.hierarchies:
            return self.likelihood.weights * self.likelihood.values(theta)
        marginal = self.marginal()
        return replace(marginal, nodes=marginal.settle(theta).nodes).by_row(theta)

    def modes(self, target: Target, start: NDArray | None = None, search: bool = True) -> list[Mode]:
        """The highest mode, then any others."""
        check_choice("value of search", search, (True, False))
        with threads():
            objective = (
                replace(self, nodes=1).objective(target, start) if self.nodes > 1 else self.objective(target, start)
            )
            if isinstance(objective, IntegratedObjective):
                return integrated_modes(objective, self.plan, search, start is not None)
            return find_modes(objective, self.plan, search, start is not None)

    def posterior_modes(self, start: NDArray | None, search: bool) -> Sequence[tuple[Density, Mode]]:
        """With any group effects integrated out, roughly. Each comes with the density to sample near it.

        The scales of hyperpriors are held where they are likely, since the joint density has a funnel in them.
        """
        scales = [p for p in self.layout.of_kind("hyper") if self.layout.lower[p] == 0]
        pooled = replace(self, hierarchies=()) if self.hierarchies else self
        modes = pooled.holding(pooled.likely_scales(scales, start)).modes("posterior", start, search)
        with threads():
            if scales:
                whole = self.joint("posterior", modes[0].theta)
                modes = [Mode.at(whole, whole.point(whole.space.release(mode.theta))) for mode in modes]
            if not self.hierarchies:
                return [(mode.objective, mode) for mode in modes]
            held = np.isin(self.prior_space.free, scales)
            return groups.find_modes(modes[0], self.hierarchies, self.plan.detours if search else (), held)

    def likely_scales(self, scales: Sequence[int], start: NDArray | None) -> dict[int, float]:
        """Each in turn is doubled or halved while Laplace's approximation of its marginal posterior rises."""

        def log_mass(values: Mapping[int, float]) -> float:
            return (
                self.holding(values).modes("posterior", start, False)[0].log_mass + np.log(list(values.values())).sum()
            )

        best = {p: float(self.layout.start[p]) for p in scales}
        height = log_mass(best) if scales else 0.0
        for p, factor in product(scales, (0.5, 2.0)):
            while self.prior.lower[p] < best[p] * factor < self.prior.upper[p]:
                if not (found := log_mass(trial := best | {p: best[p] * factor})) > height:
                    break
                best, height = trial, found
        return best

    def check_fixed(self) -> None:
        """Refuse fixed values that are possible one by one, but not together."""
        theta = self.natural_space.constrain(self.natural_space.inside(self.layout.start))
        unfixed = Space(self.layout, restrict(self.layout, {}, ()), self.layout.lower, self.layout.upper)
        unfixed.check(theta, "fixed", closed=True)

    def holding(self, values: Mapping[int, float]) -> Self:
        """The problem with more parameters fixed, and the prior as it was."""
        fixed = {**self.fixed, **values}
        return (
            replace(self, fixed=fixed, restrictions=restrict(self.layout, fixed, self.constraints)) if values else self
        )

    def with_new_effects(self, theta: NDArray, rng: np.random.Generator) -> NDArray:
        theta = theta.copy()
        for hierarchy in self.hierarchies:
            theta[hierarchy.effects] = hierarchy.draw(theta, hierarchy.effects.shape[1], rng)
        return theta

    def draw_prior(self, count: int, rng: np.random.Generator) -> NDArray:
        """Parameter vectors, one a row. Those outside the space, such as negative scales, are drawn again."""
        space, found = self.prior_space, np.empty((0, len(self.layout)))
        for _ in range(200):
            thetas = np.tile(self.restrictions.base, (count, 1))
            for term in self.prior.terms:
                values = term.draw(self.restrictions.tie(thetas), rng)
                is_cuts = term.name in self.layout.blocks and self.layout.blocks[term.name].kind == "cuts"
                thetas[:, term.own] = np.sort(values, axis=1) if is_cuts else values
            possible = np.array([np.isfinite(space.release(theta)).all() for theta in self.restrictions.tie(thetas)])
            possible &= ((thetas >= space.lower) & (thetas <= space.upper)).all(axis=1)
            if len(found := np.vstack([found, thetas[possible]])) >= count:
                return np.array([self.with_new_effects(theta, rng) for theta in found[:count]])
        raise SpecificationError("Almost no draw from the priors is a possible set of parameters. Narrow the priors.")
