"""Bayesian sample-selection models on PyMC."""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from bayesel import ops
from bayesel.datasets import load_data, simulate_truncated
from bayesel.errors import (
    BayeselWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    MultipleModesWarning,
    SpecificationError,
)
from bayesel.kernels.points import GHK
from bayesel.models.equations import Continuous, Interval, Multinomial, Ordered, Probit, Tobit
from bayesel.models.heckman import Heckman
from bayesel.models.mixed import MixedProcess
from bayesel.models.modulated import Modulated
from bayesel.models.sieve import CopulaSieve
from bayesel.results.estimate import Estimate
from bayesel.results.posterior import Posterior
from bayesel.workflow.comparison import lr_test

if TYPE_CHECKING:
    from bambi import Prior

__version__ = metadata.version("bayesel")

__all__ = [
    "GHK",
    "BayeselWarning",
    "Continuous",
    "ConvergenceWarning",
    "CopulaSieve",
    "DataError",
    "DataWarning",
    "Estimate",
    "Heckman",
    "IdentificationWarning",
    "Interval",
    "MixedProcess",
    "Modulated",
    "Multinomial",
    "MultipleModesWarning",
    "Ordered",
    "Posterior",
    "Prior",
    "Probit",
    "SpecificationError",
    "Tobit",
    "load_data",
    "lr_test",
    "ops",
    "simulate_truncated",
]


def __getattr__(name: str) -> Any:
    """Import Bambi only when it is wanted, since that takes seconds."""
    if name == "Prior":
        return import_module("bambi").Prior
    raise AttributeError(f"module 'bayesel' has no attribute {name!r}")
