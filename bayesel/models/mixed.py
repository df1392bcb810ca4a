"""Systems of equations with jointly normal errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesel.design.columns import as_frame
from bayesel.design.sample import RowLedger, read_mask
from bayesel.errors import SpecificationError, checks_keywords
from bayesel.inference.layout import Layout
from bayesel.kernels.points import GHK
from bayesel.models import structure
from bayesel.models.base import Constraints, Model, Params
from bayesel.models.equations import Continuous, Equation
from bayesel.models.linear_part import warn_of_no_exclusion
from bayesel.models.processes import Banded
from bayesel.models.system import PROCESSES, System, read_processes
from bayesel.models.system_draws import Simulator
from bayesel.ops.normal import MOST_DIMENSIONS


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

        ledger, applies = RowLedger(frame), {}
        for number, (name, equation) in enumerate(zip(names, listed, strict=True)):
            if equation.where is None or isinstance(equation.where, str):
                applies[name] = np.ones(len(frame), bool) if equation.where is None else ledger.flag(equation.where)
            else:
                applies[name] = read_mask(equation.where, frame)
                listed[number] = equation._masked(applies[name])
        options = {"priors": priors, "weights": weights, "fixed": fixed, "constraints": constraints}
        self._arguments = {"equations": listed, "data": frame, "ghk": ghk, **options}
        sample, processes = read_processes(dict(zip(names, listed, strict=True)), applies, ledger, frame, weights)
        self._set_system(System(sample, processes, ghk or GHK()))

    def _set_system(self, system: System) -> None:
        self._system, self._sample = system, system.sample
        layout = Layout(system.blocks())
        rows = system.rows(system.likelihood, layout, system.build_indices(layout, system.index_sources(layout, None)))
        self._set_problem(layout, rows, system.defaults(layout), system.plan(layout))
        self._warn_of_weak_identification()

    def _warn_of_weak_identification(self) -> None:
        system, problem = self._system, self._problem
        held = [position in problem.fixed for position in problem.layout["rho"]] or [False] * len(
            system.likelihood.pairs
        )
        for (a, b), is_held in zip(system.likelihood.pairs, held, strict=True):
            for source, target in ((system.owners[a], system.owners[b]), (system.owners[b], system.owners[a])):
                # Rows where the source does not apply serve as a control group, which identifies as an exclusion does.
                if not is_held and source.name in system.sources[target.name] and source.used[target.applies].all():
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
