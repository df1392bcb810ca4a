"""Arrays as the groups of an ArviZ tree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesel.parallel import threads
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
    dims = {name: list(block.coords) for name, block in blocks.items()}
    if derived and "theta" in blocks:  # Each tau stands beside its theta.
        variables["tau"], dims["tau"] = (
            np.stack(list(derived.values()), -1).reshape(variables["theta"].shape),
            dims["theta"],
        )
    coords = {dim: list(labels) for block in blocks.values() for dim, labels in block.coords.items()}
    return sample_group(variables, dims, **coords)


def derive(model: Model, thetas: NDArray) -> dict[str, NDArray]:
    """The derived parameters of (chain, draw, parameter) draws."""
    if not (names := list(model._derived(thetas[0, 0]))):
        return {}
    values = np.array([[list(model._derived(theta).values()) for theta in chain] for chain in thetas])
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))


def replicate(model: Model, thetas: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
    """One simulated data set for each draw."""
    with threads():
        drawn = [model._as_numbers(model._draw(theta, rng)) for chain in thetas for theta in chain]
    return {name: np.reshape([one[name] for one in drawn], (*thetas.shape[:2], -1)) for name in drawn[0]}


def _observed_group(model: Model) -> xr.Dataset:
    variables = {name: ("row", item.values.copy()) for name, item in model._observed().items()}
    return xr.Dataset(variables, {"row": np.arange(len(model._sample.frame))})


def sampled_groups(
    model: Model, thetas: NDArray, derived: Mapping[str, NDArray], statistics: Mapping[str, NDArray]
) -> dict[str, xr.Dataset]:
    typed: dict[str, NDArray] = {name: values.astype(_TYPES.get(name, float)) for name, values in statistics.items()}
    return {
        "posterior": parameter_group(model, thetas, derived),
        "sample_stats": sample_group(typed),
        "observed_data": _observed_group(model),
    }


def prior_tree(model: Model, thetas: NDArray, rng: np.random.Generator) -> xr.DataTree:
    groups = {"prior": parameter_group(model, thetas, derive(model, thetas)), "observed_data": _observed_group(model)}
    return xr.DataTree.from_dict({**groups, "prior_predictive": sample_group(replicate(model, thetas, rng))})
