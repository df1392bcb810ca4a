"""The kernels under JAX, as callbacks that bring their own derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from bayesel.ops.kernel_op import Held, KernelOp


@jax_funcify.register(KernelOp)
def _callback(op: KernelOp, **kwargs: Any) -> Callable[..., Any]:
    kernel, leading = op.as_function(), int(op.values > 1)

    def on_host(*inputs: Any) -> tuple:
        return kernel(*(np.array(x, dtype=float) for x in inputs))

    @jax.custom_jvp
    def call(*inputs: Any) -> Any:
        results = tuple(jax.ShapeDtypeStruct(shape, float) for shape in op.shapes([x.shape for x in inputs]))
        return jax.pure_callback(on_host, results, *inputs, vmap_method="sequential")

    @call.defjvp
    def _(inputs: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        outputs = call(*inputs)
        changes = [slope * tangent for slope, tangent in zip(outputs[1:], tangents, strict=False)]
        change = sum(x.sum(axis=tuple(range(leading, x.ndim - 1))) for x in changes)
        # JAX gets no second derivatives, and NaN keeps their absence from passing for zero.
        return outputs, (change, *(jnp.full(x.shape, jnp.nan) * tangents[0].sum() for x in outputs[1:]))

    return call


@jax_funcify.register(Held)
def _held(op: Held, **kwargs: Any) -> Callable[..., Any]:
    return jax.lax.stop_gradient
