"""JSON, arrays and ArviZ groups as one netCDF file, described in docs/results.md."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesel.errors import DataError

FORMAT = 2
_OWN_GROUP = "bayesel"


@dataclass(frozen=True)
class Contents:
    text: Any  # JSON
    arrays: Mapping[int, NDArray]
    groups: Mapping[str, xr.Dataset]
    format: int = FORMAT


def write(contents: Contents, path: str | os.PathLike, check: Callable[[Path], None]) -> None:
    """Write beside the target, and take its place only if ``check`` accepts what was written."""
    variables = {"contents": np.frombuffer(json.dumps(contents.text).encode(), np.uint8)}
    variables |= {f"array{k}": x for k, x in contents.arrays.items()}
    own = xr.Dataset({name: (f"{name}_element", np.ravel(x)) for name, x in variables.items()})
    groups = {**contents.groups, _OWN_GROUP: own}
    header = {"bayesel_format": FORMAT, "bayesel_version": metadata.version("bayesel"), "sha256": _digest(groups)}

    target = Path(path).expanduser().resolve()  # A symbolic link stays one.
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to save in.")
    if exists := target.exists():
        target.open("rb+").close()  # A folder or a protected file gets Python's usual error.
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.touch(0o600 if exists else 0o666)
        xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **groups}).to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        check(partial)
        if exists and not _can_stand_in(partial, target):
            shutil.copyfile(partial, target)
        else:
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _can_stand_in(partial: Path, target: Path) -> bool:
    """Give the new file the old one's permissions. A rename would still lose other names and another owner."""
    shutil.copystat(target, partial)
    os.utime(partial)
    old, new = target.stat(), partial.stat()
    return old.st_nlink == 1 and (old.st_uid, old.st_gid) == (new.st_uid, new.st_gid)


def _digest(groups: Mapping[str, xr.Dataset]) -> str:
    """HDF5 does not notice damage inside an array."""
    digest = hashlib.sha256()
    for group in sorted(groups):
        for name in sorted(map(str, groups[group].data_vars)):
            if (values := groups[group][name].to_numpy()).dtype.kind in "biuf":
                digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def read(path: str | os.PathLike) -> Contents:

    path = Path(path).expanduser()
    path.open("rb").close()  # A missing or forbidden file gets Python's usual error.
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            header = dict(tree.attrs)
            version = int(header.get("bayesel_format", 0))
            groups = (
                {name: node.to_dataset().load() for name, node in tree.children.items()}
                if 1 <= version <= FORMAT
                else {}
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
    return Contents(json.loads(own["contents"].to_numpy().tobytes()), arrays, groups, version)
