"""The contract between a model and everything that reads it: results, workflow and storage. It is internal."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.columns import Label, binary, binary_labels, column
from bayesel.design.formulas import Formula
from bayesel.design.sample import Sample
from bayesel.errors import SpecificationError, suggest
from bayesel.inference.problem import Problem

COLUMNS = ["estimate", "std_error", "lower", "upper"]
SELECTION_KINDS = ("selection", "population", "selected", "unselected", "zero_filled")
KINDS = (*SELECTION_KINDS, "probabilities", "index", "mean", "log_odds_ratio")

type OfParameters = Callable[[NDArray], NDArray]  # A function of the parameter vector.
type Drawn = Mapping[str, NDArray]  # Each equation's simulated response as numbers, NaN where it is not seen.
type Columns = dict[str, NDArray | pd.api.extensions.ExtensionArray]
type Outcome = str | Sequence[str] | None


@dataclass(frozen=True)
class Request:
    """What to predict: the arguments of ``predict``."""

    kind: str
    equation: str | None = None
    given: Mapping[str, Label] = field(default_factory=dict)


@dataclass(frozen=True)
class Predictor:
    """A function of the parameter vector that gives (rows,), or (labels, rows). NaN marks a row that lacks something.

    ``variables`` are the columns that it depends on, each with its levels if it is a factor.
    """

    function: OfParameters
    variables: Mapping[str, Sequence[Label] | None]
    labels: Sequence[Label] | None = None


@dataclass(frozen=True)
class Contrast:
    """Each row's expected effect of a treatment, given whether it took the treatment."""

    function: OfParameters
    treated: NDArray  # 1, 0 or NaN


@dataclass(frozen=True)
class Observed:
    """A response as numbers, and the rows in which the likelihood gives it a density rather than a probability."""

    column: str
    values: NDArray
    exact: NDArray | bool


@dataclass(frozen=True)
class Uncorrected:
    """How to estimate an equation while ignoring selection: with some parameters held, or by another model."""

    equation: str
    held: Mapping[str, float] = field(default_factory=dict)
    instead: "HasCore | None" = None


@dataclass(frozen=True)
class ErrorShape:
    """An error whose distribution is estimated: its standard deviation, and its density at some values."""

    scale: Callable[[NDArray], float]
    density: Callable[[NDArray], OfParameters]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Core(ABC):
    """All that bayesel knows of one model on one data set. A new model fills in the abstract methods."""

    arguments: Mapping[str, Any]
    """The constructor's arguments, from which the model is built again: to vary it, pickle it or load it."""

    sample: Sample
    """The rows in use, and their weights."""

    problem: Problem
    """The parameters, likelihood and priors: all that inference needs."""

    association: tuple[str, ...] = ()
    """The variables that measure selection or dependence."""

    @property
    @abstractmethod
    def formulas(self) -> list[Formula]:
        """Every formula, those of scales and correlations included."""

    @abstractmethod
    def describe(self) -> list[str]:
        """A line for each equation, for the model's printed form."""

    @abstractmethod
    def observed(self) -> dict[str, Observed]:
        """The responses, under the names that `as_numbers` gives them."""

    @abstractmethod
    def predictor(self, request: Request, frame: pd.DataFrame, strict: bool) -> Predictor:
        """A prediction for these rows. With ``strict``, an unusable value is an error. Without, its row is NaN."""

    @abstractmethod
    def draw(self, theta: NDArray, rng: np.random.Generator) -> Drawn:
        """New responses for the rows in use."""

    @abstractmethod
    def write(self, drawn: Drawn) -> Columns:
        """Simulated responses as the user's columns."""

    @property
    def other_columns(self) -> list[str]:
        """Columns that the model reads outside its formulas."""
        return []

    def as_numbers(self, drawn: Drawn) -> dict[str, NDArray]:
        """Simulated responses as named vectors, for predictive checks."""
        return dict(drawn)

    def simulated_frame(self, drawn: Drawn) -> pd.DataFrame:
        """The rows in use, with these responses in place of their own."""
        written = self.write(drawn)
        # A response such as I(x > 0) cannot be undone. Its old column must not pass for a simulated one.
        stale = {name for formula in self.formulas for name in formula.response_columns} - written.keys()
        return self.sample.frame.drop(columns=list(stale)).assign(**written)

    def simulated_arguments(self, drawn: Drawn) -> dict[str, Any]:
        """The arguments to change for a model of these responses."""
        return {"data": self.simulated_frame(drawn)}

    def contrast(self, treatment: str, outcome: Outcome, frame: pd.DataFrame) -> Contrast:
        """A treatment's effect. One that has no equation is exogenous, so it does not matter who took it."""
        if not isinstance(outcome, str | None):
            raise SpecificationError(f"Treatment {treatment!r} has no equation, so outcome must be one name.")
        request = Request("population", outcome)
        variables = self.predictor(request, frame.iloc[:1], False).variables
        if treatment not in variables:
            raise SpecificationError(
                f"Treatment {treatment!r} is no regressor of the outcome. {suggest(treatment, variables)}"
            )
        labels = binary_labels(values := column(frame, treatment))
        states = sorted(labels, key=labels.__getitem__)
        low, high = (self.predictor(request, frame.assign(**{treatment: state}), False).function for state in states)
        return Contrast(lambda theta: high(theta) - low(theta), binary(values))

    def uncorrected(self, equation: str | None) -> Uncorrected:
        """How to estimate an equation, by default the outcome, as if there were no selection."""
        raise SpecificationError("This model makes no correction for selection.")

    def error_shapes(self, equation: str | None) -> dict[str, ErrorShape]:
        """The errors whose distributions are estimated: the named equation's, or all, with the outcome's last."""
        raise SpecificationError(
            "error_density() applies to a model that estimates its errors' shape, as CopulaSieve does. "
            "This one assumes it."
        )

    def simulation_error(self, theta: NDArray) -> float | None:
        """The standard deviation of the log-likelihood over sets of simulation points, if it uses any."""
        return None

    @property
    def scope(self) -> dict[str, object]:
        """What the formulas take from the user's own program."""
        return {name: value for formula in self.formulas for name, value in formula.extras.items()}


class HasCore:
    """Base of the models that users hold. They show only what users call, and keep the rest in a `Core`."""

    def __init__(self, core: Core) -> None:
        self._core = core


def core_of(model: HasCore) -> Core:
    return model._core  # noqa: SLF001
