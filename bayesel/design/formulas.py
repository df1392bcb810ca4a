"""Parse Bambi's formulas with formulae, and catch what it would read wrongly in silence."""

import builtins
import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import formulae
import numpy as np
from formulae import expr
from formulae.parser import Parser
from formulae.scanner import Scanner
from formulae.terms import Call, Term, Variable
from formulae.terms.call_resolver import LazyCall, LazyVariable

from bayesel.errors import SpecificationError, suggest

_ELEMENTWISE = (
    "abs arcsinh arctan arctanh ceil cos exp expm1 floor log log10 log1p log2 maximum minimum power sign sin sqrt "
    "square tan tanh where"
)
FUNCTIONS = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
_FACTOR_MAKERS = {"C", "S", "T"}
_STEPS = {"==", "!=", "<", "<=", ">", ">=", "ceil", "floor", "sign"}
_ENCODINGS = {"Sum", "Treatment"}
_BUILT_IN = {
    *(prefix + name for name in FUNCTIONS for prefix in ("", "np.", "numpy.")),
    *("I", "bs", "c", "center", "latent", "offset", "poly", "scale", "standardize"),
    *_FACTOR_MAKERS,
    *_ENCODINGS,
}
_NOT_THE_USER = ("bayesel", "dataclasses", "functools")  # Packages between a user's call and the parser.

_user_scope: ContextVar[Mapping[str, Any] | None] = ContextVar("user_scope", default=None)


@contextmanager
def using_only(scope: Mapping[str, Any]) -> Iterator[None]:
    """Look up a formula's own functions here, and not in the caller's scope. A file is read with an empty one."""
    token = _user_scope.set(scope)
    try:
        yield
    finally:
        _user_scope.reset(token)


@dataclass(frozen=True)
class Formula:
    """A checked formula, split into the parts that are evaluated separately."""

    text: str
    response: Any  # A formulae Variable or Call, or None.
    right: str
    response_columns: tuple[str, ...]
    columns: tuple[str, ...]
    factors: frozenset[str]  # Columns that the formula itself makes factors of.
    stepped: frozenset[str]  # Columns that enter a comparison or a rounding.
    latent: tuple[str, ...]
    extras: Mapping[str, Any]  # The user's own functions and keyword values.

    @property
    def namespace(self) -> formulae.environment.Environment:
        return formulae.environment.Environment([FUNCTIONS, {"np": np, "numpy": np}, dict(self.extras)])

    @property
    def written(self) -> str:
        """The column that a simulated category goes to: the response's own, or a new one for an expression."""
        return self.response.name

    def terms(self) -> Any:
        """A fresh formulae model of the right-hand side, without its latent terms."""
        model = formulae.model_description(self.right)
        model.common_terms = [term for term in model.common_terms if not _latent_name(term)]
        return model


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise SpecificationError(f"A formula is a string such as 'y ~ x', not {type(text).__name__}.")
    sides = re.fullmatch(r"((?:`[^`]*`|[^`~])*)~((?:`[^`]*`|[^`~])*)", text)
    if not sides or not sides[2].strip():
        raise SpecificationError(f"Formula {text!r} needs one ~ with terms after it, and its backticks in pairs.")
    left, right = sides[1].strip(), sides[2].strip()
    model = _describe(right, text)
    response = None
    if left:
        terms = _describe(left, text).terms[1:]
        if len(terms) != 1 or not isinstance(terms[0], Term) or len(terms[0].components) != 1:
            raise SpecificationError(f"Formula {text!r} needs a single response. Put arithmetic inside I().")
        response = terms[0].components[0]

    latent = [name for term in model.common_terms if (name := _latent_name(term))]
    parts = [term for term in model.common_terms if not _latent_name(term)]
    parts += [part for term in model.group_terms for part in (term.expr, term.factor)]
    nodes = [node for part in parts for component in getattr(part, "components", ()) for node in _walk(component)]
    response_nodes = list(_walk(response)) if response else []
    calls = [node for node in nodes + response_nodes if isinstance(node, LazyCall)]
    if any(call.callee == "latent" for call in calls):
        raise SpecificationError(f"In {text!r}, latent() must be a term by itself and name one equation.")
    for term in model.common_terms:
        if len(components := getattr(term, "components", ())) > 1 and any("offset(" in str(c.name) for c in components):
            raise SpecificationError(f"In {text!r}, offset() must be a term by itself.")
    factors = {_name(call.args[0]) for call in calls if call.callee in _FACTOR_MAKERS and call.args}
    factors |= {_name(component) for term in model.group_terms for component in term.factor.components}
    keywords = {_name(value) for call in calls for value in call.kwargs.values()} - _ENCODINGS - {None}
    own = {call.callee for call in calls} - _BUILT_IN
    return Formula(
        text,
        response,
        right,
        _columns(response_nodes),
        _columns(nodes),
        frozenset(name for name in factors if name),
        frozenset(name for node in nodes if _is_step(node) for name in _columns(list(_walk(node)))),
        tuple(latent),
        {str(name).partition(".")[0]: _look_up(str(name), text) for name in own | keywords},
    )


def _describe(side: str, text: str) -> Any:
    try:
        parser = Parser(Scanner(side).scan())
        tree = parser.parse()
        if not parser.at_end():
            raise ValueError(f"an operator is missing before {parser.peek().lexeme!r}")
        _refuse_powers(tree, text, inside_call=False)
        return formulae.model_description(side)
    except SpecificationError:
        raise
    except Exception as error:  # formulae's errors share no base class.
        hint = "Write powers as I(x**2)." if "^" in side else "Put names with spaces or symbols in backticks."
        raise SpecificationError(f"Cannot read formula {text!r}: {str(error).rstrip('.')}. {hint}") from error


def _refuse_powers(node: Any, text: str, inside_call: bool) -> None:
    if isinstance(node, expr.Variable) and node.level is not None:
        raise SpecificationError(f"In {text!r}, write I({node.name.lexeme} == 'level') in place of the brackets.")
    if isinstance(node, expr.Binary) and node.operator.kind == "STAR_STAR":
        base = node.left.expression if isinstance(node.left, expr.Grouping) else None
        if not inside_call and not (isinstance(base, expr.Binary) and base.operator.kind == "PLUS"):
            name = node.left.name.lexeme if isinstance(node.left, expr.Variable) else "x"
            raise SpecificationError(f"In {text!r}, {name}**2 would mean just {name}. Write I({name}**2).")
        if inside_call and isinstance(node.left, expr.Unary):
            raise SpecificationError(f"In {text!r}, -x**2 would be read as (-x)**2. Write -(x**2).")
    inside_call = inside_call or isinstance(node, expr.Call)
    children = [getattr(node, part, None) for part in ("left", "right", "expression")] + getattr(node, "args", [])
    for child in filter(None, children):
        _refuse_powers(child, text, inside_call)


def _walk(node: Any) -> Iterator[Any]:
    node = node.call if isinstance(node, Call) else node
    yield node
    for child in getattr(node, "args", ()):
        yield from _walk(child)
    for child in getattr(node, "kwargs", {}).values():
        if not _name(child):
            yield from _walk(child)


def _is_step(node: Any) -> bool:
    return getattr(node, "symbol", getattr(node, "callee", "")).rpartition(".")[2] in _STEPS


def _name(node: Any) -> str | None:
    return node.name if isinstance(node, Variable | LazyVariable) else None


def _columns(nodes: list[Any]) -> tuple[str, ...]:
    encodings = {id(arg) for node in nodes if isinstance(node, LazyCall) for arg in node.args[1:]}
    names = [_name(node) for node in nodes if not (id(node) in encodings and _name(node) in _ENCODINGS)]
    return tuple(dict.fromkeys(name for name in names if name is not None))


def _latent_name(term: Any) -> str | None:
    if isinstance(term, Term) and len(term.components) == 1 and isinstance(term.components[0], Call):
        call = term.components[0].call
        if call.callee == "latent" and len(call.args) == 1:
            return _name(call.args[0])
    return None


def _look_up(name: str, text: str) -> Any:
    scope = _user_scope.get()
    if scope is None:
        frame = inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
            frame = frame.f_back
        scope = {**vars(builtins), "np": np, **frame.f_globals, **frame.f_locals} if frame else {}
    root = name.partition(".")[0]
    if root not in scope:
        known = sorted(name for name in _BUILT_IN if "." not in name)
        raise SpecificationError(f"Formula {text!r} uses {name!r}, which is not known here. {suggest(name, known)}")
    return scope[root]
