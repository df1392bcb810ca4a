"""The saved form of a fit: one netCDF file, described in docs/results.md."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesel.errors import DataError, SpecificationError, listing
from bayesel.results.contract import Core
from bayesel.results.findings import Chains, Findings, Maximum
from bayesel.results.io.encoding import encode

FORMAT = 1
_OWN_GROUP = "bayesel"


def _results(findings: Findings) -> dict[str, object]:
    """Every field but the model, as plain data."""
    results = {item.name: getattr(findings, item.name) for item in fields(findings) if item.name != "core"}
    if isinstance(findings, Maximum):
        results["other_modes"] = [_results(mode) for mode in findings.other_modes]
    return results


def restore(core: Core, result: str, results: Mapping[str, Any]) -> Maximum | Chains:
    """The findings that were saved for this class of result."""
    if result == "Posterior":
        return Chains(core, **results)
    return Maximum(core, **{**results, "other_modes": tuple(restore(core, result, x) for x in results["other_modes"])})


def save(
    model: str, result: str, findings: Findings, groups: Mapping[str, xr.Dataset], path: str | os.PathLike
) -> None:
    """``model`` and ``result`` name the classes."""
    core, results = findings.core, _results(findings)
    if extras := core.scope:
        raise SpecificationError(
            f"This fit cannot be saved, because its formulas use {listing(extras)} from your own program, and "
            "loading a file never runs code. Compute those terms as columns."
        )
    frame = core.arguments["data"]
    used: set[object] = {name for formula in core.formulas for name in formula.response_columns + formula.columns}
    used |= {*core.other_columns, core.arguments["weights"], results.get("cluster")}
    arguments = {**core.arguments, "data": frame[[name for name in frame.columns if name in used]]}
    contents = {"model": model, "arguments": arguments, "names": core.problem.layout.names}

    arrays: list[NDArray] = []
    text = json.dumps(encode({**contents, "result": result, "results": results}, arrays))
    variables = {"contents": np.frombuffer(text.encode(), np.uint8)} | {f"array{k}": x for k, x in enumerate(arrays)}
    own = xr.Dataset({name: (f"{name}_element", np.ravel(x)) for name, x in variables.items()})
    groups = {**groups, _OWN_GROUP: own}
    header = {"bayesel_format": FORMAT, "bayesel_version": metadata.version("bayesel"), "sha256": _digest(groups)}

    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to save in.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **groups}).to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _digest(groups: Mapping[str, xr.Dataset]) -> str:
    """HDF5 does not notice damage inside an array."""
    digest = hashlib.sha256()
    for group in sorted(groups):
        for name in sorted(map(str, groups[group].data_vars)):
            if (values := groups[group][name].to_numpy()).dtype.kind in "biuf":
                digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def read(path: str | os.PathLike) -> tuple[Any, dict[int, NDArray], dict[str, xr.Dataset]]:
    """A file's JSON, its arrays and its ArviZ groups."""
    path = Path(path).expanduser()
    path.open("rb").close()  # A missing or forbidden file gets Python's usual error.
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            header = dict(tree.attrs)
            version = int(header.get("bayesel_format", 0))
            groups = (
                {name: node.to_dataset().load() for name, node in tree.children.items()} if version == FORMAT else {}
            )
    except Exception as error:  # HDF5, h5netcdf and xarray each raise their own.
        raise DataError(f"{str(path)!r} is damaged, or is not a netCDF file: {error}") from error
    if version > FORMAT:
        raise DataError(
            f"{str(path)!r} has format {version}, from bayesel {header.get('bayesel_version')}. This version reads "
            f"formats up to {FORMAT}: upgrade bayesel."
        )
    if version < 1:
        raise DataError(f"{str(path)!r} was not written by save() in bayesel.")
    if _OWN_GROUP not in groups or _digest(groups) != header.get("sha256"):
        raise DataError(f"{str(path)!r} is damaged: its contents do not match their checksum.")
    own = groups.pop(_OWN_GROUP)
    arrays = {int(name[5:]): own[name].to_numpy() for name in map(str, own.data_vars) if name.startswith("array")}
    return json.loads(own["contents"].to_numpy().tobytes()), arrays, groups
