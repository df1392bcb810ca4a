"""A fit as the contents of a file, and back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesel.design import format1
from bayesel.design.dialect import Dialect, speaking
from bayesel.design.survey import survey_columns
from bayesel.errors import BayeselWarning, DataError, SpecificationError, collected_warnings, listing, warn
from bayesel.results.chains import Chains
from bayesel.results.checks import checked
from bayesel.results.contract import Core, HasCore, core_of, rebuild
from bayesel.results.findings import Findings, Uncertain
from bayesel.results.io import files
from bayesel.results.io.encoding import decode, encode
from bayesel.results.io.storable import STORABLE
from bayesel.results.points import Maximum, TwoSteps

_RESULTS: dict[type, str] = {Chains: "Posterior", Maximum: "Estimate", TwoSteps: "TwoStep"}
_MISREAD = (
    "This fit was saved by a release that misread one of its formulas or columns. It opens as it was fitted, and so "
    "does its .model. To correct it, build the model again from your data."
)


@dataclass(frozen=True)
class Saved:
    model: HasCore
    findings: Maximum | Chains | TwoSteps
    groups: Mapping[str, xr.Dataset]


def save(findings: Uncertain, groups: Mapping[str, xr.Dataset], path: str | os.PathLike) -> None:
    core, kind, results = findings.core, findings.core.kind.__name__, _results(findings)
    if kind not in STORABLE:
        raise SpecificationError(f"A fit of {kind} cannot be saved, because that class is not marked @storable.")
    if extras := core.dialect.scope:
        raise SpecificationError(
            f"This fit cannot be saved, because its formulas use {listing(extras)} from your own program, and "
            "loading a file never runs code. Compute those terms as columns."
        )
    frame = core.arguments["data"]
    used: set[object] = {name for formula in core.formulas for name in formula.response_columns + formula.columns}
    used |= {
        *core.other_columns,
        core.sample.weighted_by,
        results.get("cluster"),
        *survey_columns(core.arguments.get("survey")),
    }
    arguments = {**core.arguments, "data": frame[[name for name in frame.columns if name in used]]}
    contents = {"model": kind, "arguments": arguments, "names": core.problem.layout.names}
    contents |= {"result": _RESULTS[type(findings)], "results": results}
    arrays: list[NDArray] = []
    text = encode({**contents, "format1_rules": core.dialect.format1}, arrays)

    def check(written: Path) -> None:
        try:
            with collected_warnings():
                if not _same_likelihood(core, load(written).findings.core, findings.centre):
                    raise DataError("its data would come back changed")
        except DataError as error:
            raise DataError(
                f"This fit of {kind} cannot be saved, because it would not load: {error.__cause__ or error}. "
                "Nothing was written. Give the columns that it uses plain types: numbers, text, dates or categories."
            ) from error

    files.write(files.Contents(text, dict(enumerate(arrays)), groups), path, check)


def _results(findings: Findings) -> dict[str, object]:
    """Every field but the model, as plain data."""
    results = {item.name: getattr(findings, item.name) for item in fields(findings) if item.name != "core"}
    if isinstance(findings, Maximum):
        results["other_modes"] = [_results(mode) for mode in findings.other_modes]
    return results


def _same_likelihood(first: Core, second: Core, theta: NDArray) -> bool:
    one, other = first.problem, second.problem
    if one.layout.names != other.layout.names or not np.array_equal(first.sample.kept, second.sample.kept):
        return False
    return np.allclose(one.likelihood.values(theta), other.likelihood.values(theta), 1e-9, 1e-12, equal_nan=True)


def load(path: str | os.PathLike) -> Saved:
    contents = files.read(path)
    try:
        return _restore(contents, None) if contents.format > 1 else _migrate(contents)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{str(path)!r} does not hold a fit that can be loaded: {error}") from error


def _restore(contents: files.Contents, format1_rules: bool | None) -> Saved:
    """``format1_rules`` is None where the file itself says."""
    if format1_rules is None:
        format1_rules = bool(dict(contents.text["dict"])["format1_rules"])
    with collected_warnings(), speaking(dialect := Dialect({}, format1_rules)):
        saved = decode(
            contents.text, contents.arrays, {k: v for k, v in STORABLE.items() if not issubclass(v, HasCore)}
        )
    if format1_rules:
        saved["arguments"]["data"] = format1.as_doubles(saved["arguments"]["data"])
    model = rebuild(STORABLE[saved["model"]], saved["arguments"], dialect)
    if core_of(model).problem.layout.names != saved["names"]:
        raise ValueError("its parameters are not those of its model")
    return Saved(model, _findings(core_of(model), saved["result"], saved["results"]), contents.groups)


def _findings(core: Core, result: str, results: Mapping[str, Any]) -> Maximum | Chains | TwoSteps:
    results = {"notes": core.notes, **results}
    if result == "Posterior":
        return Chains(core, **results)
    if result == "TwoStep":
        return TwoSteps(core, **results)
    results["other_modes"] = tuple(_findings(core, result, mode) for mode in results["other_modes"])
    return Maximum(core, **results)


def _migrate(contents: files.Contents) -> Saved:
    """Format 1 has no notes, and keeps its own rules for reading data only where today's give another likelihood."""
    old = _restore(contents, True)
    try:
        new = _restore(contents, False)
    except ValueError:  # Today's rules refuse the model, or give it other parameters.
        new = None
    is_same = new is not None and _same_likelihood(old.findings.core, new.findings.core, old.findings.centre)
    saved = new if new and is_same else old
    found, notes = saved.findings, [] if is_same else [_MISREAD]
    for note in notes:
        warn(note, BayeselWarning)
    if isinstance(found, Chains):
        with collected_warnings():
            return replace(saved, findings=replace(found, notes=(*checked(found).notes, *notes)))
    assert isinstance(found, Maximum)
    notes += ["The fit did not converge."] * (not found.converged)
    notes += [f"The likelihood has {1 + len(found.other_modes)} modes."] * bool(found.other_modes)
    return replace(saved, findings=replace(found, notes=(*found.notes, *notes)))
