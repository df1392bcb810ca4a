"""For the models that have one formula, and so one index, for each equation."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.matrices import Design
from bayesel.design.responses import Levels
from bayesel.errors import SpecificationError, listing, suggest
from bayesel.inference.bound_graph import BoundGraph, Graph
from bayesel.inference.parameters.layout import Block, Layout
from bayesel.models.common.indices import Indexer, Indices, Source, regressor_levels
from bayesel.models.common.linear_part import LinearPart
from bayesel.models.common.priors import Default
from bayesel.ops.kernel_op import Tensor
from bayesel.results.contract import Core, Predictor, Request


class Regressions:
    """Each equation's design and coefficients, with their group effects."""

    def __init__(self, equations: Iterable[tuple[Design, LinearPart]]) -> None:
        pairs = list(equations)
        self.designs = {design.name: design for design, _ in pairs}
        self.parts = {part.name: part for _, part in pairs}
        self.indexer = Indexer((design.name, design, part) for design, part in pairs)

    def layout(self, *others: Block) -> Layout:
        """The coefficients, then the model's other parameters, then the group effects."""
        return Layout([*(part.block for part in self.parts.values()), *others, *self.indexer.blocks()])

    @property
    def defaults(self) -> dict[str, Default]:
        return {name: part.default_prior for name, part in self.parts.items()}

    def find(self, name: str, argument: str) -> str:
        """An equation, by its name or by its response column."""
        for key, design in self.designs.items():
            if name == key or (name not in self.designs and name in design.formula.response_columns):
                return key
        raise SpecificationError(f"{argument} names {name!r}, which is no equation. {suggest(name, self.designs)}")

    def indices(
        self, layout: Layout, frame: pd.DataFrame | None = None, strict: bool = True, only: Sequence[str] | None = None
    ) -> Indices:
        """The model's own rows if ``frame`` is None. With ``only``, the other equations are left undefined."""
        sources = []
        for name, design in self.designs.items():
            if frame is None or only is None or name in only:
                matrices = design.training if frame is None else design.on(frame, strict)
                sources.append(Source(name, layout[name], matrices, self.parts[name].residual_sd))
            else:
                sources.append(Source.undefined(name, len(frame)))
        return self.indexer.build(layout, sources, training=frame is None)


@dataclass(frozen=True)
class RowGraph:
    """A prediction as a graph of the indices that it ``needs``. Its data hold for the ``known`` rows."""

    graph: Graph
    needs: Sequence[str]
    data: Mapping[str, NDArray]
    known: NDArray | bool = True
    chunk: int = 4096


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionCore(Core):
    """It turns every request into an index or one of the model's own kinds of prediction."""

    regressions: Regressions

    outcomes: tuple[str, ...] = ("outcome",)
    """The equations that predictions can be about."""

    indicator: str | None = None
    """The equation whose 0/1 response says where the outcome is seen, if there is one."""

    levels: Mapping[str, Levels]
    """The two labels of each yes-or-no response."""

    @abstractmethod
    def quantity(self, kind: str, equation: str, frame: pd.DataFrame) -> RowGraph | None:
        """A prediction such as "population" or "selected". None says that it is the equation's index."""

    @property
    def designs(self) -> list[Design]:
        return list(self.regressions.designs.values())

    def encode(self, responses: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        return {"y": responses["outcome"]}

    def predictor(self, request: Request, frame: pd.DataFrame, strict: bool) -> Predictor:
        if request.equation is None and len(self.outcomes) > 1 and request.kind != "selection":
            raise SpecificationError(
                f"Say which equation to predict {request.kind!r} for, with equation=: {listing(self.outcomes)}."
            )
        name = self.regressions.find(request.equation or self.outcomes[0], "equation=")
        quantity = None if request.kind == "index" else self.quantity(self._kind(request, name), name, frame)
        mean = self._index(name, frame, strict) if quantity is None else self._evaluate(quantity, frame, strict)
        if request.kind != "probabilities":
            return mean
        if name not in self.levels:
            raise SpecificationError(f"Response {name!r} has no bands or levels to give probabilities of.")
        return replace(mean, function=lambda theta: np.array([1 - (yes := mean.function(theta)), yes]), labels=(0, 1))

    def _kind(self, request: Request, name: str) -> str:
        """A mean or a probability is one of the selection kinds, according to what is given."""
        is_indicator = name == self.indicator
        if request.kind not in ("mean", "probabilities"):
            if is_indicator and request.kind != "selection":
                raise SpecificationError(f"{request.kind!r} is about the outcome, not about equation {name!r}.")
            return request.kind
        kind = "selection" if is_indicator else "population" if self.indicator else "selected"
        for key, value in request.given.items():
            if self.indicator is None or is_indicator or self.regressions.find(key, "given=") != self.indicator:
                raise SpecificationError(
                    "In this model, given= can only condition the outcome on a 0/1 selection response."
                )
            kind = "selected" if self.levels[self.indicator].code(value, key) else "unselected"
        return kind

    def _index(self, name: str, frame: pd.DataFrame, strict: bool) -> Predictor:
        designs = self.regressions.designs
        found, place = self.regressions.indices(self.problem.layout, frame, strict, [name]), list(designs).index(name)
        return Predictor(
            lambda theta: np.where(found.defined[place], found.indices[place](found.extend(theta)), np.nan),
            regressor_levels([designs[name]]),
        )

    def _evaluate(self, quantity: RowGraph, frame: pd.DataFrame, strict: bool) -> Predictor:
        designs, shared = self.regressions.designs, self.problem.likelihood.shared
        found = self.regressions.indices(self.problem.layout, frame, strict, quantity.needs)
        defined = quantity.known & found.defined[[name in quantity.needs for name in designs]].all(axis=0)
        rows = BoundGraph(quantity.graph, found.indices, shared, quantity.data, np.ones(len(frame)), quantity.chunk)
        return Predictor(
            lambda theta: np.where(defined, rows.values(found.extend(theta)), np.nan),
            regressor_levels(designs[name] for name in quantity.needs),
        )
