"""Systems of equations with jointly normal errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.columns import as_frame
from bayesel.design.formulas import Formula
from bayesel.design.sample import RowLedger
from bayesel.errors import SpecificationError, checks_keywords
from bayesel.kernels.points import GHK
from bayesel.models import structure
from bayesel.models import system_predictions as predictions
from bayesel.models.base import Model
from bayesel.models.equations import Continuous, Equation
from bayesel.models.linear_part import warn_of_no_exclusion
from bayesel.models.metric_processes import Banded
from bayesel.models.options import Constraints, Params
from bayesel.models.system import PROCESSES, System, read_processes
from bayesel.models.system_draws import Simulator
from bayesel.models.system_parameters import climbing_plan, default_priors, layout_of
from bayesel.ops.normal import MOST_DIMENSIONS
from bayesel.parallel import threads
from bayesel.results.protocol import Contrast, Observed, Predictor, Request


@checks_keywords
class MixedProcess(Model):
    """Equations of any kinds with jointly normal errors: the models of Stata's ``cmp``.

    Parameters
    ----------
    equations : sequence of equations
        `Continuous`, `Tobit`, `Interval`, `Probit`, `Ordered` and `Multinomial`, in any mix. A plain formula is
        continuous. A response may be a regressor in other equations, if that makes no cycle.
    data : DataFrame
        A row is dropped, with a warning, if it lacks a value that an equation which applies to it needs.
    ghk : GHK, optional
        How to simulate the probabilities of rows with four or more intervals.
    priors, weights, fixed, constraints
        As for every `Model`.
    """

    _association = ("rho", "atanh_rho")
    _outcome: str | None = None  # The equation that predictions are about, unless another is named.

    def __init__(
        self,
        equations: Sequence[Equation | str],
        data: Any,
        *,
        ghk: GHK | None = None,
        priors: Mapping[str, Any] | str | None = None,
        weights: str | None = None,
        fixed: Params | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        frame = as_frame(data)
        listed = [as_equation(item) for item in (equations if isinstance(equations, list | tuple) else [equations])]
        if not 1 <= len(listed) <= MOST_DIMENSIONS:
            raise SpecificationError(f"A system takes 1 to {MOST_DIMENSIONS} equations, not {len(listed)}.")
        if not isinstance(ghk, GHK | None):
            raise SpecificationError(f"ghk must be a bs.GHK, such as bs.GHK(points=1024), not {ghk!r}.")
        names = [equation.name or structure.default_name(equation._parsed.response_columns) for equation in listed]
        structure.check_names(names)

        ledger = RowLedger(frame)
        applies = structure.rows_that_apply(dict(zip(names, listed, strict=True)), ledger, frame)
        listed = [
            equation._masked(applies[name]) if np.ndim(equation.where) else equation
            for name, equation in zip(names, listed, strict=True)
        ]
        options = {"priors": priors, "weights": weights, "fixed": fixed, "constraints": constraints}
        self._arguments = {"equations": listed, "data": frame, "ghk": ghk, **options}
        sample, processes = read_processes(dict(zip(names, listed, strict=True)), applies, ledger, frame, weights)
        self._set_system(System(sample, processes, ghk or GHK()))

    @threads(1)
    def _set_system(self, system: System, scalars: bool = False) -> None:
        self._system, self._sample, self._indexer = system, system.sample, system.indexer
        layout = layout_of(system, scalars)
        self._set_problem(layout, system.rows(layout), default_priors(system, layout), climbing_plan(system, layout))
        self._warn_of_weak_identification()

    def _warn_of_weak_identification(self) -> None:
        system, problem = self._system, self._problem
        pairs = system.likelihood.pairs
        held = {pair for pair, position in zip(pairs, problem.layout["rho"], strict=False) if position in problem.fixed}
        for a, b in (pair for pair in pairs if pair not in held):
            for source, target in ((system.owners[a], system.owners[b]), (system.owners[b], system.owners[a])):
                # Rows where the source does not apply serve as a control group, which identifies as an exclusion does.
                if source.name in system.sources[target.name] and source.used[target.applies].all():
                    warn_of_no_exclusion(source.name, source.columns, target.name, target.columns)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._system, self._problem.layout)

    def _draw(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        return self._simulator.draw(theta, rng)

    def _write(self, drawn: Mapping[str, NDArray]) -> dict[str, Any]:
        for process in self._system.processes.values():
            if isinstance(process, Banded):
                process.warn_of_gaps()
        return self._simulator.write(drawn)

    def _simulated(self, theta: NDArray, rng: np.random.Generator) -> Self:
        drawn, system = self._draw(theta, rng), self._system
        changes: dict[str, Any] = {"data": self._simulated_frame(drawn)}
        if "equations" in self._arguments:  # Their masks belong to the old rows and the old responses.
            seen = {name: ~np.isnan(np.atleast_2d(values)[0]) for name, values in drawn.items()}
            changes["equations"] = [
                p.equation if p.equation.where is None else p.equation._masked(seen[p.name])
                for p in system.processes.values()
            ]
        return self._with(**changes)

    def _as_numbers(self, drawn: Mapping[str, NDArray]) -> dict[str, NDArray]:
        return {key: x for name, p in self._system.processes.items() for key, x in p.as_numbers(drawn[name]).items()}

    def _observed(self) -> dict[str, Observed]:
        return {name: item for process in self._system.processes.values() for name, item in process.observed().items()}

    @property
    def _formulas(self) -> list[Formula]:
        system = self._system
        return [p.formula for p in system.processes.values()] + [
            design.formula for _, design, _ in system.auxiliary.values()
        ]

    @property
    def _other_columns(self) -> list[str]:
        return [name for process in self._system.processes.values() for name in process.other_columns]

    def _predictor(self, request: Request, frame: pd.DataFrame, strict: bool) -> Predictor:
        return predictions.predictor(self._system, self._problem.layout, request, frame, strict, self._outcome)

    def _contrast(self, treatment: str, outcome: Any, frame: pd.DataFrame) -> Contrast:
        for process in self._system.processes.values():
            if treatment in (process.name, *process.formula.response_columns):
                return predictions.contrast(self._system, self._problem.layout, process, outcome, frame)
        return super()._contrast(treatment, outcome, frame)

    def _uncorrected(self, equation: str | None) -> tuple[str, Model]:
        name = predictions.find_process(self._system, equation or list(self._system.processes)[-1], "equation=").name
        layout, owners = self._problem.layout, self._system.owners
        across = [
            p
            for p, (a, b) in zip(layout["rho"], self._system.likelihood.pairs, strict=False)
            if owners[a] is not owners[b]
        ]
        return name, self._holding({layout.names[position]: 0.0 for position in [*across, *layout["atanh_rho"]]})

    def _simulation_error(self, theta: NDArray) -> float | None:
        likelihood = self._system.likelihood
        if likelihood.widest < 4:
            return None
        return self._spread_over_points(theta, likelihood.ghk, lambda ghk: replace(likelihood, ghk=ghk))

    def _equation_lines(self) -> list[str]:
        return [f"{p.name}: {p.equation!r}, {p.applies.sum():,} rows" for p in self._system.processes.values()]


def as_equation(item: Any) -> Equation:
    if not isinstance(item, str) and type(item) not in PROCESSES:
        raise SpecificationError(f"An equation is a formula or an object such as bs.Probit('y ~ x'), not {item!r}.")
    return Continuous(item) if isinstance(item, str) else item
