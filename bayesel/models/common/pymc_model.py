"""A problem as a plain PyMC model, from the same prior terms and the same likelihood graph as our own fits."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayesel.inference.parameters.priors import LKJ, Term
from bayesel.inference.parameters.transforms import Bijection, Bounded
from bayesel.inference.problem import Problem
from bayesel.ops.kernel_op import Tensor


def build_pymc_model(problem: Problem) -> pm.Model:
    layout, ties, space = problem.layout, problem.restrictions, problem.prior_space
    start = space.constrain(space.inside(layout.start))
    joint = {tuple(positions): part for part, positions in space.parts if not isinstance(part, Bounded)}
    coords = {dim: list(labels) for block in layout.blocks.values() for dim, labels in block.coords.items()}

    def tied(theta: Tensor) -> Tensor:
        if not len(ties.tied):
            return theta
        return theta[ties.tied].set(ties.base[ties.tied] + ties.loadings @ theta[ties.drivers])

    with pm.Model(coords={**coords, "row": np.arange(len(problem.likelihood))}, model=None) as model:
        theta = pt.as_tensor(ties.base)
        for term in problem.prior.terms:
            options = _options(problem, term, joint.pop(tuple(term.own), None), start)
            variable = term.variable(tied(theta), (layout.lower[term.own], layout.upper[term.own]), **options)
            theta = theta[term.own].set(variable.ravel())
        theta = tied(theta)
        for hierarchy in problem.hierarchies:
            standard = pm.Normal(
                f"{hierarchy.name}_offset",
                dims=list(layout.blocks[f"{hierarchy.name}_effect"].coords),
                shape=hierarchy.effects.shape,
            )
            theta = theta[hierarchy.effects].set(hierarchy.scale(theta, standard))
        # Where separate priors split an ordered or a positive definite set, no one transform can hold it together.
        for positions, part in joint.items():
            valid = pt.isfinite(part.forward(theta[list(positions)])).all()
            pm.Potential(f"{layout.names[positions[0]]}_valid", pt.where(valid, 0.0, -np.inf))
        for name, block in layout.blocks.items():
            if name not in model.named_vars:
                pm.Deterministic(name, theta[layout[name]].reshape(block.shape), dims=list(block.coords) or None)
        pm.Potential("log_likelihood", problem.likelihood.weights * problem.likelihood.tensor(theta), dims="row")
    return model


def _options(problem: Problem, term: Term, transform: Bijection | None, start: NDArray) -> dict[str, Any]:
    block, first = problem.layout.blocks.get(term.name), term.own[0]
    shape = block.shape if block else (len(term.own),) * (len(term.own) > 1 or transform is not None)
    options: dict[str, Any] = {"shape": shape, "dims": list(block.coords) or None if block else None}
    bounds = Bounded(problem.layout.lower[first], problem.layout.upper[first])
    if transform is None and bounds != Bounded() and (type(term) is Term or (isinstance(term, LKJ) and term.eta != 1)):
        transform = bounds
    if transform is not None:
        options["default_transform"] = transform
    if transform is not None or first in problem.layout.of_kind("cuts"):
        options["initval"] = start[term.own].reshape(shape)
    return options
