"""Arithmetic on states, which are pytrees of arrays."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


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
    leaves, structure = jax.tree.flatten(tree)
    return describe_shapes(structure, [np.shape(leaf) for leaf in leaves])


def describe_shapes(structure: Any, shapes: Sequence[tuple[int, ...]]) -> str:
    """A user's class is never filled with the shapes, since its methods may expect arrays."""
    if is_plain(structure):
        return str(structure.unflatten(shapes))
    named = zip(leaf_names(structure), shapes, strict=True)
    listed = ", ".join(f"{name.lstrip('.')}: {shape}" for name, shape in named)
    return f"{structure.node_data()[0].__name__}({listed})"


def is_plain(structure: Any) -> bool:
    """Whether it holds only Python's own containers."""
    node = structure.node_data()
    plain = node is None or node[0] in (dict, list, tuple, type(None))
    return plain and all(map(is_plain, structure.children()))


def leaf_names(structure: Any) -> list[str]:
    """The path to each leaf, such as `['u']` or `.velocity[0]`."""
    marks = [np.zeros(()) for _ in range(structure.num_leaves)]
    try:
        tree = structure.unflatten(marks)
    except Exception:  # A class that checks its arrays as it is made.
        return [f"[{number}]" for number in range(len(marks))]
    return _names_below(tree)


def _names_below(node: Any) -> list[str]:
    if node is None:
        return []
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if [path for path, _ in children] == [()]:
        return [""]
    steps = [(_name_of_child(node, key, child), child) for (key,), child in children]
    return [step + rest for step, child in steps for rest in _names_below(child)]


def _name_of_child(node: Any, key: Any, child: Any) -> str:
    """A class that was registered without keys only numbers its children. Find their attributes."""
    if not isinstance(key, jax.tree_util.FlattenedIndexKey):
        return str(key)
    names = [*getattr(node, "__dict__", ()), *getattr(node, "__slots__", ())]
    held = (f".{name}" for name in names if getattr(node, name, None) is child)
    return next(held, f"[{key.key}]")


def difference_in_form(found: PyTree, wanted: PyTree) -> str:
    """How one tree differs from another in its shapes or static parts. Empty if it does not."""
    structure: Any
    (leaves, structure), (others, other) = jax.tree.flatten(found), jax.tree.flatten(wanted)
    if structure == other and list(map(np.shape, leaves)) == list(map(np.shape, others)):
        return ""
    if static := static_difference(structure, other):
        return f"a state with another static part, {static}"
    return f"shape {describe(found)} for a state of shape {describe(wanted)}"


def static_difference(one: Any, other: Any) -> str:
    """For two structures of the same classes, the first static value in which they differ."""
    nodes = one.node_data(), other.node_data()
    if None in nodes or nodes[0][0] is not nodes[1][0] or nodes[0][0] is dict:
        if None in nodes or nodes[0] != nodes[1]:
            return ""
    elif one.num_leaves != other.num_leaves:
        return ""
    elif nodes[0][1] != nodes[1][1]:
        return _static_field(one, other)
    pairs = zip(one.children(), other.children(), strict=False)
    return next(filter(None, (static_difference(*pair) for pair in pairs)), "")


def _static_field(one: Any, other: Any) -> str:
    kind, values = one.node_data()
    with contextlib.suppress(Exception):  # A class that checks its arrays as it is made.
        marks = [np.zeros(()) for _ in range(one.num_leaves)]
        first, second = vars(one.unflatten(marks)), vars(other.unflatten(marks))
        for name, value in first.items():
            holds_leaves = any(x is mark for x in jax.tree.leaves(value) for mark in marks)
            if not holds_leaves and np.any(value != second[name]):
                return f"{kind.__name__}.{name} = {value!r:.40} against {second[name]!r:.40}"
    return f"{values!r:.60} against {other.node_data()[1]!r:.60} in {kind.__name__}"


def construct(kind: type[Module], /, **fields: Any) -> Module:
    """A module from finished fields, passing by its constructor's checks and conversions."""
    module = object.__new__(kind)
    object.__setattr__(module, "__dict__", fields)
    return module


def with_fields(module: Module, /, **fields: Any) -> Module:
    """A copy with these fields replaced, passing by the constructor likewise."""
    # Not `copy.copy`: Equinox holds on to a module from `__new__` until its constructor ends.
    return construct(type(module), **vars(module) | fields)
