"""The errors and warnings that a user can cause, and the checks that many layers share."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class SpecificationError(ValueError):
    """A model, formula, prior or option makes no sense, whatever the data."""


class DataError(ValueError):
    """The data cannot be used as the model describes them."""


class BayeselWarning(UserWarning):
    """Base of all of bayesel's warnings."""


class DataWarning(BayeselWarning):
    """Rows or columns were left out."""


class IdentificationWarning(BayeselWarning):
    """The data say little or nothing about a parameter."""


class ConvergenceWarning(BayeselWarning):
    """An optimiser, sampler or simulator may not have done its job."""


class MultipleModesWarning(BayeselWarning):
    """The likelihood or the posterior has more than one mode."""


def warn(message: str, category: type[BayeselWarning]) -> None:
    """Warn, pointing at the user's line."""
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,), stacklevel=2)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items."""
    quoted = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def suggest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, ignoring case and spaces, or else lists the names."""

    def fold(text: Any) -> str:
        return "".join(str(text).casefold().split()).lstrip("\ufeff")

    folded = {fold(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(fold(name), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(folded.values(), 12)}." if folded else "There are none here."


def check_choice(argument: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise SpecificationError(f"Unknown {argument} {value!r}. {suggest(value, choices)}")


def check_count(argument: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def check_fraction(argument: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SpecificationError(f"{argument} must lie between 0 and 1, not {value!r}.")


def refuse_keywords(function: str, unknown: Iterable[str], known: Iterable[str]) -> None:
    for name in unknown:
        raise SpecificationError(f"{function} has no argument {name!r}. {suggest(name, known)}")
