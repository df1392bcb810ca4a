"""Arrays as the groups of an ArviZ tree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesel.results.protocol import Model

_SAMPLE = ("chain", "draw")
_TYPES = {"diverging": bool, "reached_max_treedepth": bool, "n_steps": int, "tree_depth": int}


def sample_group(variables: Mapping[str, NDArray], dims: Mapping[str, Any] | None = None, **coords: Any) -> xr.Dataset:
    """Arrays of (chain, draw, ...). Their further dimensions are ``dims``, or else ``row``."""
    arrays = {name: ((*_SAMPLE, *(dims or {}).get(name, ["row"] * (x.ndim > 2))), x) for name, x in variables.items()}
    group = xr.Dataset(arrays, coords, {"inference_library": "bayesel", "sample_dims": list(_SAMPLE)})
    return group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items() if dim not in coords})


def parameter_group(model: Model, thetas: NDArray, derived: Mapping[str, NDArray]) -> xr.Dataset:
    """Variables of which every element is fixed are left out: they have no trace to diagnose."""
    layout, fixed = model._problem.layout, model._problem.restrictions.fixed
    blocks = {name: block for name, block in layout.blocks.items() if not np.isin(layout[name], fixed).all()}
    variables = {
        name: thetas[..., layout[name]].reshape(thetas.shape[:2] + block.shape) for name, block in blocks.items()
    }
    variables |= {name: values for name, values in derived.items() if np.ptp(values) > 0}
    coords = {dim: list(labels) for block in blocks.values() for dim, labels in block.coords.items()}
    return sample_group(variables, {name: list(block.coords) for name, block in blocks.items()}, **coords)


def sampled_tree(
    model: Model, thetas: NDArray, derived: Mapping[str, NDArray], statistics: Mapping[str, NDArray]
) -> xr.DataTree:
    typed = {name: values.astype(_TYPES.get(name, float)) for name, values in statistics.items()}
    return xr.DataTree.from_dict(
        {"posterior": parameter_group(model, thetas, derived), "sample_stats": sample_group(typed)}
    )
