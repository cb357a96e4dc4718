"""Jacobian products of any function: exact where it has a `jvp`, and by differences otherwise."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Float, PyTree

Vector = Float[Array, " n"]
Operator = Callable[[Vector], Vector]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation of a traced function, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def bind(equation: JaxprEqn, *values: Any, **changes: Any) -> list[Any]:
    """An operation on other values, and with some of its parameters changed."""
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def has_tangent(function: Callable[[PyTree], PyTree], y: PyTree) -> bool:
    """Whether `jax.jvp` can pass through: it cannot for `custom_vjp` and callbacks."""
    try:
        traced = jax.make_jaxpr(lambda y: jax.jvp(function, (y,), (y,)))(y)
    except (TypeError, ValueError, NotImplementedError):
        jax.eval_shape(function, y)  # Faults that have nothing to do with tangents surface here.
        return False
    return all(equation.primitive.name != "custom_lin" for equation in equations(traced.jaxpr))


def linearize(function: Operator, x: Vector) -> tuple[Vector, Operator]:
    """`jax.linearize`, falling back on a forward difference."""
    if has_tangent(function, x):
        return jax.linearize(function, x)
    value = function(x)
    return value, cast(Operator, _Difference(function, x, value))


def dense_jacobian(tangent: Operator, like: Vector) -> Float[Array, "m n"]:
    identity = jnp.eye(like.size, dtype=like.dtype)
    if isinstance(tangent, _Difference):  # A callback may not take a batch.
        return jax.lax.map(tangent, identity).T
    return jax.vmap(tangent)(identity).T


class _Difference(NamedTuple):
    function: Operator
    x: Vector
    value: Vector

    def __call__(self, v: Vector, /) -> Vector:
        # The step is a fixed part of the entries that it moves, whatever their unit.
        eps, typical = jnp.finfo(v.dtype).eps, jnp.sqrt(jnp.mean(self.x**2))
        sizes = jnp.where(typical > 0, jnp.maximum(abs(self.x), eps ** (1 / 3) * typical), 1)
        length = jnp.linalg.norm(v)
        direction = v / jnp.where(length > 0, length, 1)
        distance = jnp.sqrt(eps) * jnp.sum(sizes * abs(direction))
        epsilon = jnp.where(length > 0, distance / length, 1)
        return (self.function(self.x + epsilon * v) - self.value) / epsilon
