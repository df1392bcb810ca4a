"""The errors and warnings that a user can cause, and the checks that many layers share."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType
from typing import Any, cast

import numpy as np

type Seed = int | np.random.Generator | None

_BETWEEN = ("bayesel", "contextlib", "dataclasses", "functools")  # Packages between a user's line and our code.
_collector: ContextVar[list[tuple[str, type["BayeselWarning"]]] | None] = ContextVar("collector", default=None)
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class SpecificationError(ValueError):
    """A model, formula, prior or option makes no sense, whatever the data."""


class DataError(ValueError):
    """The data cannot be used as the model describes them."""


class BayeselWarning(UserWarning):
    """Base of all of bayesel's warnings. By itself, it says that a call may not do what was meant."""


class DataWarning(BayeselWarning):
    """Rows or columns were left out."""


class IdentificationWarning(BayeselWarning):
    """The data say little or nothing about a parameter."""


class ConvergenceWarning(BayeselWarning):
    """An optimiser, sampler or simulator may not have done its job."""


class MultipleModesWarning(BayeselWarning):
    """The likelihood or the posterior has more than one mode."""


def user_frame() -> tuple[FrameType | None, int]:
    """The frame of the user's line, and its stack level as seen from our caller."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[BayeselWarning]) -> None:
    """Warn, pointing at the user's line. A model or a fit says each thing once, and keeps it as a note."""
    if (notes := _notes.get()) is not None:
        if message in notes:
            return
        notes.append(message)
    if (collector := _collector.get()) is not None:
        collector.append((message, category))
    else:
        warnings.warn(message, category, stacklevel=user_frame()[1])


@contextmanager
def taking_notes() -> Iterator[None]:
    """Keep the text of the warnings that are raised within."""
    token = _notes.set([])
    try:
        yield
    finally:
        _notes.reset(token)


def notes_so_far() -> tuple[str, ...]:
    return tuple(_notes.get() or ())


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items."""
    quoted = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def suggest(name: object, known: Iterable[object], list_all: bool = False) -> str:
    """Offer the nearest known name, ignoring case and spaces. List the names too if none is near, or if asked."""

    def fold(text: object) -> str:
        return "".join(str(text).casefold().split()).lstrip("\ufeff")

    folded = {fold(candidate): candidate for candidate in known}
    sentences = [f"Did you mean {folded[near]!r}?" for near in difflib.get_close_matches(fold(name), folded, n=1)]
    if list_all or not sentences:
        sentences.append(f"Choose from {listing(folded.values(), 12)}." if folded else "There are none here.")
    return " ".join(sentences)


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    choices, value = list(choices), value.item() if isinstance(value, np.generic) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise SpecificationError(f"Unknown {argument} {value!r}. {suggest(value, choices, list_all=True)}")


def check_count(argument: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def check_fraction(argument: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SpecificationError(f"{argument} must lie between 0 and 1, not {value!r}.")


def check_numbers(argument: str, values: Sequence[float]) -> None:
    if np.ndim(values) != 1 or not len(values) or not all(isinstance(value, Real) for value in values):
        raise SpecificationError(f"{argument} must be a list of one or more numbers, not {values!r}.")


def generator(random_seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        message = f"random_seed must be a whole number of at least 0, or a NumPy Generator, not {random_seed!r}."
        raise SpecificationError(message) from None


class _KeywordError(SpecificationError, TypeError):
    """Python raises a TypeError for an unknown keyword, so this is one too."""


def checks_keywords[F: Callable[..., Any]](function: F) -> F:
    """Answer a misspelt keyword with the nearest real one. On a class, this applies to its constructor."""
    if isinstance(function, type):
        function.__init__ = checks_keywords(function.__init__)  # type: ignore[misc]
        return function
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs.keys() - known:
            caller = function.__qualname__.removesuffix(".__init__")
            raise _KeywordError(f"{caller}() has no argument {name!r}. {suggest(name, known)}")
        return function(*args, **kwargs)

    return cast(F, checked)


@contextmanager
def collected_warnings() -> Iterator[list[tuple[str, type[BayeselWarning]]]]:
    """Gather bayesel's warnings instead of showing them: to pass on, or because the user has already seen them."""
    caught: list[tuple[str, type[BayeselWarning]]] = []
    token = _collector.set(caught)
    try:
        with taking_notes():
            yield caught
    finally:
        _collector.reset(token)
