"""Build a model again from its arguments, and know which classes a file may name."""

from collections.abc import Mapping
from typing import Any

from bayesel.design.dialect import Dialect, speaking
from bayesel.errors import collected_warnings
from bayesel.inference.parameters.priors import Distribution
from bayesel.kernels.points import GHK
from bayesel.results.contract import HasCore

STORABLE: dict[str, Any] = {"Distribution": Distribution, "GHK": GHK}


def storable[T: type](kind: T) -> T:
    """Let files name this model, or this record among a model's arguments."""
    STORABLE[kind.__name__] = kind
    return kind


def builder(kind: type[HasCore]) -> type[HasCore]:
    """The class whose arguments a core holds. A user's subclass may take others."""
    return next((base for base in kind.__mro__ if base in STORABLE.values()), kind)


def rebuild[M: HasCore](kind: type[M], arguments: Mapping[str, Any], dialect: Dialect) -> M:
    """Build a model again, without repeating its warnings."""
    model = kind.__new__(kind)
    with collected_warnings(), speaking(dialect):
        builder(kind).__init__(model, **arguments)
    return model
