"""Shared by the models that have one design for each equation, and a graph for each kind of prediction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.formulas import Formula
from bayesel.design.matrices import Design
from bayesel.design.responses import Levels
from bayesel.errors import SpecificationError, listing, suggest
from bayesel.inference.layout import Layout
from bayesel.inference.rows import Graph, Rows
from bayesel.models.base import Model
from bayesel.models.indices import Indices, Source, regressor_levels
from bayesel.results.protocol import Predictor, Request


class DesignedModel(Model):
    _designs: dict[str, Design]
    _scales: dict[str, float]

    @property
    def _formulas(self) -> list[Formula]:
        return [design.formula for design in self._designs.values()]

    def _find(self, name: str, argument: str) -> str:
        """An equation, by its name or by its response column."""
        for key, design in self._designs.items():
            if name == key or (name not in self._designs and name in design.formula.response_columns):
                return key
        raise SpecificationError(f"{argument} names {name!r}, which is no equation. {suggest(name, self._designs)}")

    def _sources(
        self, layout: Layout, frame: pd.DataFrame | None, strict: bool = True, only: Sequence[str] | None = None
    ) -> list[Source]:
        """The model's own rows if ``frame`` is None. With ``only``, the other equations are left undefined."""
        return [
            Source(
                name, layout[name], design.training if frame is None else design.on(frame, strict), self._scales[name]
            )
            if frame is None or only is None or name in only
            else Source.undefined(name, len(frame))
            for name, design in self._designs.items()
        ]

    @cached_property
    def _everywhere(self) -> Indices:
        """On the model's rows, whether or not an equation applies to them."""
        layout = self._problem.layout
        return self._indexer.build(layout, self._sources(layout, self._sample.frame, strict=False))

    def _index_predictor(self, name: str, frame: pd.DataFrame, strict: bool) -> Predictor:
        layout, place = self._problem.layout, list(self._designs).index(name)
        found = self._indexer.build(layout, self._sources(layout, frame, strict, [name]))
        return Predictor(
            lambda theta: np.where(found.defined[place], found.indices[place](found.extend(theta)), np.nan),
            regressor_levels([self._designs[name]]),
        )

    def _graph_predictor(
        self,
        graph: Graph,
        data: Mapping[str, NDArray],
        known: NDArray,
        needed: Sequence[str],
        frame: pd.DataFrame,
        strict: bool,
        chunk: int = 4096,
    ) -> Predictor:
        layout = self._problem.layout
        found = self._indexer.build(layout, self._sources(layout, frame, strict, needed))
        defined = known & found.defined[[name in needed for name in self._designs]].all(axis=0)
        rows = Rows(graph, found.indices, self._problem.rows.shared, data, np.ones(len(frame)), chunk)
        return Predictor(
            lambda theta: np.where(defined, rows.values(found.extend(theta)), np.nan),
            regressor_levels(self._designs[name] for name in needed),
        )

    def _through_kinds(
        self,
        request: Request,
        direct: Callable[[str, str], Predictor],
        frame: pd.DataFrame,
        strict: bool,
        outcomes: Sequence[str],
        indicator: tuple[str, Levels] | None,
        binary_outcome: bool = False,
    ) -> Predictor:
        """``direct(kind, equation)`` gives the selection kinds. ``indicator`` is the 0/1 selection, if any."""
        if request.equation is None and len(outcomes) > 1 and request.kind != "selection":
            raise SpecificationError(
                f"Say which equation to predict {request.kind!r} for, with equation=: {listing(outcomes)}."
            )
        name = self._find(request.equation or outcomes[0], "equation=")
        is_indicator = indicator is not None and name == indicator[0]
        if request.kind == "index":
            return self._index_predictor(name, frame, strict)
        if request.kind not in ("mean", "probabilities"):
            if is_indicator and request.kind != "selection":
                raise SpecificationError(f"{request.kind!r} is about the outcome, not about equation {name!r}.")
            return direct(request.kind, name)

        kind = "selection" if is_indicator else "population" if indicator else "selected"
        for key, value in request.given.items():
            if indicator is None or is_indicator or self._find(key, "given=") != indicator[0]:
                raise SpecificationError(
                    "In this model, given= can only condition the outcome on a 0/1 selection response."
                )
            kind = "selected" if indicator[1].code(value, key) else "unselected"
        mean = direct(kind, name)
        if request.kind == "mean":
            return mean
        if not (is_indicator or binary_outcome):
            raise SpecificationError(f"Response {name!r} has no bands or levels to give probabilities of.")
        return replace(mean, function=lambda theta: np.array([1 - (yes := mean.function(theta)), yes]), labels=(0, 1))
