"""What results need from a model, whichever it is."""

from typing import Any, Protocol

from numpy.typing import NDArray

from bayesel.design.sample import Sample
from bayesel.inference.problem import Problem


class Model(Protocol):
    _arguments: dict[str, Any]
    _problem: Problem
    _sample: Sample
    _association: tuple[str, ...]

    def _derived(self, theta: NDArray) -> dict[str, float]: ...

    def _simulation_error(self, theta: NDArray) -> float | None: ...
