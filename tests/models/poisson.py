"""A model outside the package, to show all that a new one needs. docs/architecture.md walks through it."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesel.design import columns, responses
from bayesel.design.matrices import Design
from bayesel.design.sample import RowLedger
from bayesel.errors import SpecificationError
from bayesel.inference.bound_graph import BoundGraph
from bayesel.models.base import Model
from bayesel.models.common.blueprint import Blueprint
from bayesel.models.common.families import read_outcome, read_trials
from bayesel.models.common.pairs import plain_formula
from bayesel.models.common.regressions import RegressionCore, Regressions, RowGraph
from bayesel.results.contract import Observed


def log_likelihood(index, shared, data):
    return data["y"] * index[0] - pt.exp(index[0]) - pt.gammaln(data["y"] + 1)


def mean(index, shared, data):
    return pt.exp(index[0])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PoissonCore(RegressionCore):
    def describe(self):
        return [f"outcome: {self.formulas[0].text!r}"]

    def observed(self):
        return {"outcome": Observed(self.formulas[0].response.name, self.problem.likelihood.data["y"], exact=False)}

    def quantity(self, kind, equation, frame):
        if kind not in ("population", "selected"):
            raise SpecificationError(f"Every row is seen, so {kind!r} has no meaning.")
        return RowGraph(mean, needs=["outcome"], data={})

    def draw(self, theta, rng):
        return {"outcome": 1.0 * rng.poisson(np.exp(self.problem.likelihood.index(theta)[0]))}

    def write(self, drawn):
        return responses.write_numbers(self.formulas[0], drawn["outcome"])


class Poisson(Model):
    def __init__(self, formula, data, *, priors=None, weights=None, fixed=None, constraints=None):
        # 1. Rows
        frame, parsed = columns.as_frame(data), plain_formula(formula, "formula")
        ledger = RowLedger(frame)
        ledger.require(parsed.response_columns + parsed.columns)
        sample = ledger.close(weights)

        # 2. Arrays
        every_row = np.ones(len(sample.frame), bool)
        design = Design(parsed, sample.frame, every_row, "outcome")
        counts = read_outcome(parsed, "poisson", "log", read_trials("poisson", None, sample.frame), sample, every_row)
        regressions = Regressions([(design, counts.part(design))])

        # 3. The problem
        layout = regressions.layout()
        indices = regressions.indices(layout).indices
        likelihood = BoundGraph(log_likelihood, indices, {}, {"y": counts.y}, sample.weights)
        blueprint = Blueprint(layout, likelihood, regressions.defaults, regressions.indexer)
        options = {"priors": priors, "weights": weights, "fixed": fixed, "constraints": constraints}
        problem, arguments = blueprint.pose({"formula": formula, "data": frame, **options})

        # 4. The core
        core = PoissonCore(arguments=arguments, sample=sample, problem=problem, regressions=regressions, levels={})
        super().__init__(core)
