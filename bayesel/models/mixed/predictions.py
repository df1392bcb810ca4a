"""Predictions from a system. Each is a ratio of the likelihood's own masses, for responses that are only imagined."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.columns import Label
from bayesel.errors import SpecificationError, listing, suggest
from bayesel.inference.bound_graph import BoundGraph, Graph
from bayesel.inference.parameters.layout import Layout
from bayesel.likelihoods.normal_system import Moments, Region
from bayesel.models.common.indices import regressor_levels
from bayesel.models.mixed.responses.discrete import Binary
from bayesel.models.mixed.responses.process import Cell, Piece, Process
from bayesel.models.mixed.structure import Regime
from bayesel.models.mixed.system import System
from bayesel.results.contract import SELECTION_KINDS, Columns, Contrast, OfParameters, Outcome, Predictor, Request

type Conditions = Mapping[str, Cell]


class Scene:
    """Some of a system's equations on a frame's rows."""

    def __init__(
        self, system: System, layout: Layout, frame: pd.DataFrame, names: Sequence[str], truncated: bool, strict: bool
    ) -> None:
        self._system, self._frame = system, frame
        always = [name for name, process in system.processes.items() if process.applies.all()]
        self._truncated = [
            name for name in dict.fromkeys([*names, *always]) if truncated and system.processes[name].is_truncated
        ]
        needed = {*names, *self._truncated}
        for process in reversed(system.order):
            needed.update(system.latent[process.name] if process.name in needed else ())
        self._indices = system.indices(layout, frame, strict, needed)
        self._defined = np.all([system.defined(self._indices)[name] for name in needed], axis=0)
        likelihood, self._shared, self._complete = system.completed(layout)
        self._likelihood = replace(
            likelihood, widest=max(2, sum(system.processes[name].size for name in {*names, *self._truncated}))
        )

        processes = [process for process in system.processes.values() if process.name in needed]
        designs = [process.design for process in processes] + [
            d for p, d, _ in system.auxiliary.values() if p in processes
        ]
        self.variables = regressor_levels(designs) | {
            name: None for process in processes for name in process.varying_columns
        }

    def _evaluate(self, graph: Graph, data: Mapping[str, NDArray]) -> OfParameters:
        rows = BoundGraph(graph, self._indices.indices, self._shared, data, np.ones(len(self._frame)))
        return lambda theta: np.where(self._defined, rows.values(self._complete(self._indices.extend(theta))), np.nan)

    def index(self, target: Process) -> OfParameters:
        moments = self._evaluate(Moments(self._likelihood, means_only=True), {})
        return lambda theta: moments(theta)[target.span if target.size > 1 else target.first]

    def region(
        self, cells: Conditions, target: Process, truncated: bool = True, possible: NDArray | bool = True
    ) -> OfParameters:
        """The log mass of these cells, stacked on the target's latent mean within them."""
        regions = dict.fromkeys(self._truncated if truncated else (), True)
        data, before = (self._system.stack(cells, self._frame, limits) for limits in (regions, {}))
        # An interval that truncation or an open limit shrinks to nothing must not pass for a point.
        shrunk = (data["lower"] == data["upper"]) & ((before["lower"] < before["upper"]) | np.isinf(data["lower"]))
        empty = ((data["lower"] > data["upper"]) | shrunk).any(axis=0) | np.logical_not(possible)
        data |= {"lower": np.where(empty, -np.inf, data["lower"]), "upper": np.where(empty, np.inf, data["upper"])}
        function = self._evaluate(Region(self._likelihood, target.first), data)
        if not empty.any():
            return function
        return lambda theta: np.where(empty & self._defined, np.array([[-np.inf], [0.0]]), function(theta))

    def log_total(self, conditions: Sequence[Conditions], target: Process) -> OfParameters:
        """The log mass of any of the conditions, which exclude one another."""
        if conditions == [{}] and not self._truncated:
            return lambda theta: np.zeros(1)
        regions = [self.region(condition, target) for condition in conditions]
        return lambda theta: np.logaddexp.reduce([region(theta)[0] for region in regions])

    def _joint(self, target: Process, piece: Piece, conditions: Sequence[Conditions]) -> list[OfParameters]:
        return [
            self.region({**cells, target.name: piece.cell}, target, possible=piece.possible) for cells in conditions
        ]

    def probabilities(self, target: Process, conditions: Sequence[Conditions]) -> tuple[OfParameters, list[Label]]:
        if not (pieces := target.pieces(self._frame, for_mean=False)):
            raise SpecificationError(
                f"Response {target.name!r} has no common bands or levels to give probabilities of."
            )
        total, joints = self.log_total(conditions, target), [self._joint(target, piece, conditions) for piece in pieces]

        has_outcome = np.any(np.broadcast_arrays(*(piece.possible for piece in pieces)), axis=0)

        def function(theta: NDArray) -> NDArray:
            log_masses = [np.logaddexp.reduce([part(theta)[0] for part in parts]) for parts in joints]
            return np.where(has_outcome, np.exp(log_masses - total(theta)), np.nan)

        return function, [piece.label for piece in pieces]

    def mean(self, target: Process, conditions: Sequence[Conditions]) -> OfParameters:
        pieces = target.pieces(self._frame, for_mean=True)
        parts = [(piece.value, part) for piece in pieces for part in self._joint(target, piece, conditions)]
        if len(parts) == 1:
            return (
                self.index(target)
                if conditions == [{}] and not self._truncated
                else lambda theta: parts[0][1](theta)[1]
            )

        def function(theta: NDArray) -> NDArray:
            found = [part(theta) for _, part in parts]
            log_masses = np.array([log_mass for log_mass, _ in found])
            masses = np.exp(log_masses - log_masses.max(axis=0))
            values = (latent if value is None else value for (value, _), (_, latent) in zip(parts, found, strict=True))
            return sum(mass * value for mass, value in zip(masses, values, strict=True)) / masses.sum(axis=0)

        return function


def find_process(system: System, name: str, argument: str) -> Process:
    """By its name, or by its response column if no other equation shares that."""
    by_column = [process for process in system.processes.values() if name in process.formula.response_columns]
    if name not in system.processes and len(by_column) != 1:
        raise SpecificationError(
            f"{argument} names {name!r}, which is not one equation. {suggest(name, system.processes)}"
        )
    return system.processes.get(name) or by_column[0]


def _target(system: System, request: Request, default: str | None) -> Process:
    if request.equation is not None:
        return find_process(system, request.equation, "equation=")
    names = [default] if default else list(system.processes)
    if request.kind in SELECTION_KINDS and not default:
        names = list(system.regimes) or names
        if request.kind == "selection" and len(set(system.regimes.values())) == 1:
            names = names[:1]
    if len(names) > 1:
        raise SpecificationError(
            f"Say which equation to predict {request.kind!r} for, with equation=: {listing(names)}."
        )
    return system.processes[names[0]]


def _with_responses(system: System, frame: pd.DataFrame, values: Mapping[str, NDArray]) -> pd.DataFrame:
    """Responses that are conditioned on, or imposed, are also the regressors of later equations."""
    written: Columns = {}
    for name, value in values.items():
        if any(name in sources for sources in system.regressors.values()):
            written |= system.processes[name].write(_for_each_row(value, frame))
    return frame.assign(**written)


def _for_each_row(value: NDArray, frame: pd.DataFrame) -> NDArray:
    return np.repeat(value, len(frame), axis=-1)


def predictor(
    system: System, layout: Layout, request: Request, frame: pd.DataFrame, strict: bool, default: str | None
) -> Predictor:
    kind, target = request.kind, _target(system, request, default)
    if kind == "log_odds_ratio":
        raise SpecificationError("'log_odds_ratio' applies to a Modulated model with a binary outcome.")
    if kind in SELECTION_KINDS and kind != "population":
        return _selection_predictor(system, layout, kind, target, frame, strict)
    sources = {key: find_process(system, key, "given=") for key in request.given}
    given = {process.name: process.read_value(request.given[key]) for key, process in sources.items()}
    if target.name in given:
        raise SpecificationError(f"given= names {target.name!r}, which is the response being predicted.")
    frame = _with_responses(system, frame, given)
    scene = Scene(system, layout, frame, [target.name, *given], kind in ("mean", "probabilities"), strict)
    if kind == "index":
        return Predictor(
            scene.index(target),
            scene.variables,
            target.levels.labels[1:] if target.levels and target.size > 1 else None,
        )
    conditions = [
        {name: system.processes[name].encode(_for_each_row(value, frame), frame) for name, value in given.items()}
    ]
    imposed = {name for process in sources.values() for name in process.formula.response_columns}
    variables = {name: levels for name, levels in scene.variables.items() if name not in imposed}
    if kind == "probabilities":
        function, labels = scene.probabilities(target, conditions)
        return Predictor(function, variables, labels)
    return Predictor(scene.mean(target, conditions), variables)


def _stages(system: System, process: Process) -> list[Regime]:
    """What must happen for an equation to apply, earliest first: the response that decides may itself be selected."""
    regime = system.regimes.get(process.name)
    return [*_stages(system, system.processes[regime.source]), regime] if regime else []


def _passing(system: System, stages: Sequence[Regime], frame: pd.DataFrame, selected: bool) -> list[Conditions]:
    """The ways to pass all the stages, or else to fail one. They exclude one another."""
    passed: list[Conditions] = [{}]
    failed: list[Conditions] = []
    for stage in stages:
        pieces = list(enumerate(system.processes[stage.source].pieces(frame, for_mean=False)))
        ways = [(state in stage.states, {**way, stage.source: piece.cell}) for way in passed for state, piece in pieces]
        passed = [way for passes, way in ways if passes]
        failed += [way for passes, way in ways if not passes]
    return passed if selected else failed


def _selection_predictor(
    system: System, layout: Layout, kind: str, target: Process, frame: pd.DataFrame, strict: bool
) -> Predictor:
    """Selected means being in the equation's regime, or else inside its truncation limits."""
    stages = _stages(system, target)
    if not stages and not (target.is_truncated and kind != "unselected"):
        raise SpecificationError(
            f"No other response decides where equation {target.name!r} applies, so {kind!r} "
            "has no meaning. Ask for 'mean'."
        )
    names = [stage.source for stage in stages] + [target.name] * (kind != "selection" or not stages)
    scene = Scene(system, layout, frame, names, True, strict)
    conditions = _passing(system, stages, frame, selected=kind != "unselected")
    if kind in ("selected", "unselected"):
        return Predictor(scene.mean(target, conditions), scene.variables)
    inside = scene.log_total(conditions, target)
    everyone = scene.log_total([{}], target) if stages else lambda theta: np.zeros(1)
    mean = scene.mean(target, conditions) if kind == "zero_filled" else lambda theta: np.ones(1)
    return Predictor(lambda theta: np.exp(inside(theta) - everyone(theta)) * mean(theta), scene.variables)


def contrast(system: System, layout: Layout, treatment: Process, outcome: Outcome, frame: pd.DataFrame) -> Contrast:
    """A potential outcome imposes the treatment on the regressors, but keeps the row's own choice for the error."""
    if not isinstance(treatment, Binary):
        raise SpecificationError(f"The treatment {treatment.name!r} must be a Probit equation.")
    choices = [*(stage.source for stage in _stages(system, treatment)), treatment.name]
    means, made = [], {name: system.processes[name].cell for name in choices}
    for state, target in enumerate(_potential_outcomes(system, treatment, outcome)):
        rows = _with_responses(system, frame, {treatment.name: np.array([float(state)])})
        scene = Scene(system, layout, rows, [*choices, target.name], truncated=False, strict=False)
        means.append(scene.mean(target, [made]))
    return Contrast(lambda theta: means[1](theta) - means[0](theta), treatment.seen)


def _potential_outcomes(system: System, treatment: Process, outcome: Outcome) -> list[Process]:
    if isinstance(outcome, list | tuple) and len(outcome) == 2:
        pair = [find_process(system, name, "outcome=") for name in outcome]
        return sorted(pair, key=lambda process: system.regimes.get(process.name) == Regime(treatment.name, (1.0,)))
    if outcome is not None and not isinstance(outcome, str):
        raise SpecificationError("outcome must be one name, or the two regimes' names.")
    matching = [
        p for p in system.processes.values() if outcome is None or outcome in (p.name, *p.formula.response_columns)
    ]
    regimes = [(system.regimes[p.name], p) for p in matching if p.name in system.regimes]
    switching = sorted(((regime.states, p.first, p) for regime, p in regimes if regime.source == treatment.name))
    if [states for states, _, _ in switching] == [(0.0,), (1.0,)]:
        return [process for _, _, process in switching]
    if len(direct := [p for p in matching if treatment.name in system.regressors[p.name]]) == 1:
        return direct * 2
    raise SpecificationError(
        f"outcome= must name one equation that has {treatment.name!r} as a regressor, or a response with one equation "
        f"for the treated and one for the untreated. The equations are {listing(system.processes)}."
    )
