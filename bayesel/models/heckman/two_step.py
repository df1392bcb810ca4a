"""Heckman's two-step estimator."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesel.design.dialect import speaking
from bayesel.errors import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    collected_warnings,
    notes_so_far,
    taking_notes,
    warn,
)
from bayesel.models.mixed.core import SystemCore
from bayesel.models.mixed.equations import Continuous
from bayesel.models.mixed.model import MixedProcess
from bayesel.results.findings import TwoSteps, findings_of


@taking_notes()
def two_step(core: SystemCore) -> TwoSteps:
    system, problem = core.system, core.problem
    selection, outcome = system.processes.values()
    plain = list(problem.layout.blocks) == [selection.name, outcome.name, "sigma", "rho"]
    if not (plain and type(outcome.equation) is Continuous) or system.likelihood.truncated or system.likelihood.latent:
        raise SpecificationError("two_step() needs a plain continuous outcome with normal errors. Use mle().")
    if problem.fixed or problem.constraints:
        raise SpecificationError("two_step() cannot honour fixed= or constraints=. Use mle().")
    with collected_warnings(), speaking(core.dialect):
        probit = MixedProcess([selection.equation], system.sample.frame, weights=core.arguments["weights"])
    with collected_warnings() as caught:
        first = findings_of(probit.mle())
    for message, category in caught:
        warn(message, category)

    seen, weights = outcome.applies, system.sample.weights[outcome.applies]
    index = problem.likelihood.indices[0](first.params.to_numpy())[seen]
    mills = np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))
    shrinkage = mills * (mills + index)
    matrices = outcome.design.training
    regressors = np.vstack([matrices.common[:, seen], mills])
    response = (outcome.seen - (0.0 if matrices.offset is None else matrices.offset))[seen]

    basis, root = linalg.qr((regressors * np.sqrt(weights)).T, mode="economic")
    if abs(root[-1, -1]) < 1e-9 * np.linalg.norm(root[:, -1]):
        raise DataError(
            "The inverse Mills ratio is collinear with the outcome's regressors. Add an exclusion restriction."
        )
    projection = linalg.solve_triangular(root, basis.T)
    coefficients = projection @ (response * np.sqrt(weights))
    slope = coefficients[-1]
    variance = np.average((response - coefficients @ regressors) ** 2 + slope**2 * shrinkage, weights=weights)
    rho = slope / np.sqrt(variance)
    if abs(rho) > 1:
        warn(
            f"The two-step rho is {rho:.3f}, outside [-1, 1], so its standard errors are doubtful. Use mle().",
            ConvergenceWarning,
        )

    # The second step moves with the first by this Jacobian, and its errors' variance differs by row.
    jacobian = slope * (projection * shrinkage * np.sqrt(weights)) @ selection.design.training.common[:, seen].T
    probit_cov = first.root @ first.root.T  # Of what the data measure. A coefficient that is infinite moves nothing.
    second = (projection * (variance - slope**2 * shrinkage)) @ projection.T + jacobian @ probit_cov @ jacobian.T
    cov = np.block([[probit_cov, probit_cov @ jacobian.T], [jacobian @ probit_cov, second]])

    names = [*problem.layout.names[:-2], "mills", "sigma", "rho"]
    params = pd.Series([*first.params, *coefficients, np.sqrt(variance), rho], names)
    cov, unmeasured = np.pad(cov, (0, 2), constant_values=np.nan), np.flatnonzero(first.unmeasured)
    cov[unmeasured] = cov[:, unmeasured] = np.nan
    return TwoSteps(core, params, pd.DataFrame(cov, names, names), notes=core.notes + notes_so_far())
