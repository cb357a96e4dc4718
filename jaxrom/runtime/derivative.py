"""One program for a value, and another to take its derivative from."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree


def with_derivative_of(smooth: Callable[[], PyTree], fast: Callable[[], PyTree]) -> PyTree:
    """`fast()`, unless it is differentiated: then `smooth()`, which must give the same."""
    (plain, shapes), other = jax.make_jaxpr(fast, return_shape=True)(), jax.make_jaxpr(smooth)()

    # Both take what they close over as arguments, where a derivative can reach it.
    @jax.custom_jvp
    def either(for_fast: list[Any], for_smooth: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(plain.jaxpr, for_fast)

    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        return jvp_of_moving(lambda x: jax.core.eval_jaxpr(other.jaxpr, x), primals[1], tangents[1])

    either.defjvp(rule, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), either(plain.consts, other.consts))


def jvp_of_moving(
    function: Callable[[list[Any]], list[Any]], primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """A `jvp` in which arguments with no tangent, such as a large basis, cost nothing."""
    moving = [i for i, tangent in enumerate(tangents) if _moves(tangent)]

    def of_moving(*values: Any) -> list[Any]:
        given = dict(zip(moving, values, strict=True))
        return function([given.get(i, primal) for i, primal in enumerate(primals)])

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _moves(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero | jax.interpreters.ad.Zero):
        return False
    return bool(jnp.issubdtype(jnp.result_type(tangent), jnp.inexact))
