"""What results need from a model, whichever it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.formulas import Formula
from bayesel.design.sample import Sample
from bayesel.inference.problem import Problem

COLUMNS = ["estimate", "std_error", "lower", "upper"]
SELECTION_KINDS = ("selection", "population", "selected", "unselected", "zero_filled")
KINDS = (*SELECTION_KINDS, "probabilities", "index", "mean", "log_odds_ratio")


@dataclass(frozen=True)
class Request:
    kind: str
    equation: str | None = None
    given: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Predictor:
    """A function of the parameter vector that gives (rows,), or (labels, rows). NaN marks a row that lacks something.

    ``variables`` are the columns that it depends on, each with its levels if it is a factor.
    """

    function: Callable[[NDArray], NDArray]
    variables: Mapping[str, Sequence[Any] | None]
    labels: Sequence[Any] | None = None


@dataclass(frozen=True)
class Contrast:
    """Each row's expected effect of a treatment, given whether it took the treatment."""

    function: Callable[[NDArray], NDArray]
    treated: NDArray  # 1, 0 or NaN


@dataclass(frozen=True)
class Observed:
    """A response as numbers, and the rows in which the likelihood gives it a density rather than a probability."""

    column: str
    values: NDArray
    exact: NDArray | bool


class Model(Protocol):
    _arguments: dict[str, Any]
    _problem: Problem
    _sample: Sample
    _association: tuple[str, ...]

    @property
    def _formulas(self) -> list[Formula]: ...

    @property
    def _other_columns(self) -> list[str]: ...

    def _derived(self, theta: NDArray) -> dict[str, float]: ...

    def _simulation_error(self, theta: NDArray) -> float | None: ...

    def _predictor(self, request: Request, frame: pd.DataFrame, strict: bool) -> Predictor: ...

    def _contrast(self, treatment: str, outcome: Any, frame: pd.DataFrame) -> Contrast: ...

    def _error_density(self, equation: str | None, at: Any, theta: NDArray) -> tuple[NDArray, Predictor]: ...

    def _observed(self) -> dict[str, Observed]: ...

    def _draw(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]: ...

    def _as_numbers(self, drawn: Mapping[str, NDArray]) -> dict[str, NDArray]: ...
