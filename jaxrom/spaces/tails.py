"""Fitting the tail g of a curved space, on real vectors of about unit size."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jaxtyping import Array, Float

from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul

Tail = Callable[[Float[Array, " inputs"]], Float[Array, " outputs"]]
Inputs = Float[Array, "m inputs"]
Outputs = Float[Array, "m outputs"]

_BATCH = 256


class QuadraticTail(Kind):
    """g(x) = W m(x), where m holds the monomials of x up to degree 2."""

    coefficients: Float[Array, "outputs monomials"]

    def __call__(self, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return matmul(self.coefficients, _monomials(x))


def fit_quadratic(inputs: Inputs, outputs: Outputs, damping: float) -> QuadraticTail:
    """Minimise the mean of ‖g(x) − y‖², plus `damping` times ‖W‖²."""
    monomials = np.asarray(jax.vmap(_monomials)(inputs), float)
    left, values, right = scipy.linalg.svd(monomials, full_matrices=False)
    kept = values > np.finfo(inputs.dtype).eps * max(monomials.shape) * values[0]
    gains = values[kept] / (values[kept] ** 2 + damping * len(inputs))
    coefficients = (np.asarray(outputs).T @ left[:, kept] * gains) @ right[kept]
    return QuadraticTail(jnp.asarray(coefficients, inputs.dtype))


def fit_module(
    module: Any,
    inputs: Inputs,
    outputs: Outputs,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    seed: int,
) -> Tail:
    """Minimise the mean of ‖g(x) − y‖² over the module's arrays, on random batches."""
    _require_shapes(module, inputs, outputs)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    keys = jax.random.split(jax.random.key(seed), steps)
    fitted = _descend(module, inputs, outputs, optimizer, keys)
    before, after = (_loss(each, inputs, outputs) for each in (module, fitted))
    if not after <= before:
        raise ValueError(
            f"Fitting the tail took its misfit from {before:.3g} to {after:.3g}. Pass an optimizer "
            "with a smaller learning rate, such as optax.adam(1e-3)."
        )
    return fitted


@eqx.filter_jit
def _descend(module: Tail, inputs: Inputs, outputs: Outputs, optimizer: Any, keys: Array) -> Tail:
    parameters, settings = eqx.partition(module, eqx.is_inexact_array)
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], None]:
        parameters, state = carry
        batch: Any = slice(None)
        if len(inputs) > _BATCH:
            batch = jax.random.randint(key, (_BATCH,), 0, len(inputs))

        def loss(parameters: Any) -> Float[Array, ""]:
            return _loss(eqx.combine(parameters, settings), inputs[batch], outputs[batch])

        value, gradient = jax.value_and_grad(loss)(parameters)
        for_line_search = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = optimizer.update(gradient, state, parameters, **for_line_search)
        return (optax.apply_updates(parameters, updates), state), None

    (parameters, _), _ = jax.lax.scan(step, (parameters, optimizer.init(parameters)), keys)
    return eqx.combine(parameters, settings)


@eqx.filter_jit
def _loss(module: Tail, inputs: Inputs, outputs: Outputs) -> Float[Array, ""]:
    return jnp.mean((jax.vmap(module)(inputs) - outputs) ** 2)


def _require_shapes(module: Any, inputs: Inputs, outputs: Outputs) -> None:
    sizes = inputs.shape[1], outputs.shape[1]
    wanted = (
        f"tail must map a vector of {sizes[0]} numbers to one of {sizes[1]}, as "
        f"equinox.nn.MLP({sizes[0]}, {sizes[1]}, 64, 2, jax.nn.gelu, key=key) does"
    )
    if not callable(module) or not any(map(eqx.is_inexact_array, jax.tree.leaves(module))):
        raise TypeError(
            f'{wanted}, and hold arrays to fit; or be "quadratic". It is {module!r:.60}.'
        )
    try:
        result = eqx.filter_eval_shape(module, inputs[0])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}. This one fails: {error!s:.200}") from error
    if getattr(result, "shape", None) != outputs.shape[1:]:
        raise ValueError(f"{wanted}. This one returns {result}.")


def _monomials(x: Float[Array, " inputs"]) -> Float[Array, " monomials"]:
    with_one = jnp.append(x, 1)
    first, second = np.triu_indices(len(with_one))
    return with_one[first] * with_one[second]
