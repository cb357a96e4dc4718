"""Arithmetic on states, which are pytrees of arrays."""

import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

Module = TypeVar("Module", bound=eqx.Module)


def combine(coefficients: Sequence[ArrayLike], trees: Sequence[PyTree]) -> PyTree:
    """Σ cᵢ treeᵢ, in the precision of the first tree. A plain 0 drops its term."""
    pairs = list(zip(coefficients, trees, strict=True))
    kept = [(c, tree) for c, tree in pairs if not is_plain_zero(c)] or pairs[:1]
    coefficients, trees = zip(*kept, strict=True)

    def combine_leaves(*leaves: Array) -> Array:
        terms = [
            jnp.asarray(c, leaves[0].real.dtype) * leaf
            for c, leaf in zip(coefficients, leaves, strict=True)
        ]
        return functools.reduce(operator.add, terms)

    return jax.tree.map(combine_leaves, *trees)


def is_plain_zero(number: Any) -> bool:
    """Whether it is known to be zero while tracing."""
    return isinstance(number, int | float) and number == 0


def subtract(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, left, right)


def index_leaves(tree: PyTree, index: Any) -> PyTree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Stack the arrays along a new first axis. Other leaves are taken from the first tree."""
    return jax.tree.map(lambda *xs: jnp.stack(xs) if eqx.is_array(xs[0]) else xs[0], *trees)


def count_entries(tree: PyTree) -> int:
    return sum(jnp.size(leaf) for leaf in jax.tree.leaves(tree))


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.and_, checks)


def nan_unless(keep: Bool[Array, ""], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(keep, x, jnp.nan) if _is_inexact(x) else x, tree)


def _is_inexact(leaf: ArrayLike) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact))


def stop_gradient(tree: PyTree) -> PyTree:
    """`jax.lax.stop_gradient` for a tree that also holds functions and settings."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def as_real_vector(tree: PyTree) -> tuple[Float[Array, " n"], Callable[[Array], PyTree]]:
    """A state as one real vector, and the way back.

    Complex entries become pairs, because right-hand sides such as |u|²u have no complex derivative.
    """
    leaves, structure = jax.tree.flatten(tree)
    vector, unravel = ravel_pytree([(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in leaves])

    def restore(vector: Array) -> PyTree:
        parts = unravel(vector)
        joined = [jax.lax.complex(*part) if type(part) is tuple else part for part in parts]
        return jax.tree.unflatten(structure, joined)

    return vector, restore


def describe(tree: PyTree) -> str:
    """The shapes of a tree's leaves, laid out as the tree is."""
    return str(jax.tree.map(jnp.shape, tree))


def construct(kind: type[Module], /, **fields: Any) -> Module:
    """A module from finished fields, passing by its constructor's checks and conversions."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def with_fields(module: Module, /, **fields: Any) -> Module:
    """A copy with these fields replaced, passing by the constructor likewise."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed
