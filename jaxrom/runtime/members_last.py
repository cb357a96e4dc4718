"""A `vmap` that keeps the members along the last axis of every array.

JAX puts them first. A small model's gathers then move one number at a time, where with the members
last they move whole vectors, and its short rows need no remainder loops.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

from jaxrom.core.tangents import bind

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Value(NamedTuple):
    array: Any
    is_batched: bool


def with_members_last(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """The same function, for use under `vmap`. It has no derivative."""

    def call(tree: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(tree)

        def plainly(*values: Any) -> list[Any]:
            count = len(traced.consts)
            return jax.core.eval_jaxpr(traced.jaxpr, values[:count], *values[count:])

        def batched(size: int, flags: list[bool], *arrays: Any) -> tuple[list[Any], list[bool]]:
            pairs = zip(arrays, flags, strict=True)
            values = [_Value(jnp.moveaxis(x, 0, -1) if flag else x, flag) for x, flag in pairs]
            results = _evaluate(traced.jaxpr, values)
            found = [jnp.moveaxis(x, -1, 0) if flag else x for x, flag in results]
            return found, [flag for _, flag in results]

        wrapped = jax.custom_batching.custom_vmap(plainly)
        wrapped.def_vmap(batched)
        results = wrapped(*traced.consts, *jax.tree.leaves(tree))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _evaluate(jaxpr: Any, given: list[_Value]) -> list[_Value]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, arrays = equation.primitive.name, [x.array for x in operands]
    flags = tuple(x.is_batched for x in operands)
    if name in _CALLS:
        body = equation.params[_CALLS[name]]
        fixed = [_Value(x, False) for x in getattr(body, "consts", [])]
        return _evaluate(getattr(body, "jaxpr", body), fixed + operands)
    run = functools.partial(bind, equation)
    if not any(flags):
        return [_Value(x, False) for x in run(*arrays)]
    if name == "dot_general" and flags == (True, False):
        run = functools.partial(_swapped_product, equation)
    # XLA merges the transposes that this leaves into its loops.
    results = jax.vmap(run, tuple(-1 if flag else None for flag in flags), -1)(*arrays)
    return [_Value(x, True) for x in results]


def _swapped_product(equation: JaxprEqn, left: Any, right: Any) -> list[Any]:
    """The members come last in a product if they are its right operand's."""
    summed, batch = equation.params["dimension_numbers"]
    (product,) = bind(equation, right, left, dimension_numbers=(summed[::-1], batch[::-1]))
    first, moved = len(batch[0]), right.ndim - len(summed[1]) - len(batch[1])
    return [jnp.moveaxis(product, range(first, first + moved), range(-moved, 0))]
