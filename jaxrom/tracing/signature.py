"""Which leaves of a right-hand side and its `args` are traced, and which are built in."""

import dataclasses
import functools
import pickle
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrom.core.inputs import is_traced
from jaxrom.core.types import Args
from jaxrom.runtime.digest import Digest
from jaxrom.runtime.stale import digest_of
from jaxrom.runtime.tree_spec import TreeSpec


@dataclasses.dataclass(frozen=True, eq=False)
class Signature:
    """The leaves of `(rhs, args)`: a `ShapeDtypeStruct` for each traced one, else its value."""

    structure: Any
    leaves: list[Any]
    own_leaves: int  # How many of them are the right-hand side's.
    names: list[str]  # As in args['rate'].

    @classmethod
    def of(cls, rhs: Any, args: Args, trace_integers: bool, trace_indices: bool) -> "Signature":
        """Floats are always traced, and the integers of a module, such as its mesh, never.

        In `args`, integers may be sizes, indices or just numbers. With `trace_integers` they are
        numbers: all of `args` is then traced at the widest precision, so that any value fits.
        """
        leaves, structure = jax.tree.flatten((rhs, args))
        own = len(jax.tree.leaves(rhs))

        def classify(index: int, leaf: Any) -> Any:
            in_args, is_array = index >= own, eqx.is_array(leaf)
            if in_args and trace_integers and is_narrow(leaf):
                widest = complex if np.iscomplexobj(leaf) else float
                return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(widest))
            if eqx.is_inexact_array(leaf) or (
                in_args and is_array and (trace_indices or not leaf.ndim)
            ):
                return jax.ShapeDtypeStruct(
                    leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, True)
                )
            return leaf.copy() if isinstance(leaf, np.ndarray) else leaf  # It may change in place.

        return cls(
            structure, [classify(*pair) for pair in enumerate(leaves)], own, _names(rhs, args)
        )

    @property
    def traced(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def key(self, state: PyTree, *arrays: Any) -> Hashable:
        """Equal for two signatures that trace alike, on such a state and with these constants."""
        spec, values = TreeSpec.of((self.leaves, arrays))
        digest = Digest()
        digest.add(values)
        return self.structure, spec, digest.value, TreeSpec.of(state)[0], jnp.result_type(float)

    @property
    def traced_leaves(self) -> list[int]:
        """Where those stand among all the leaves."""
        return [i for i, leaf in enumerate(self.leaves) if isinstance(leaf, jax.ShapeDtypeStruct)]

    def rebuild(self, values: Sequence[Any]) -> tuple[Any, Any]:
        """`(rhs, args)` with these values for the traced leaves."""
        remaining = iter(values)
        leaves = [
            next(remaining) if isinstance(x, jax.ShapeDtypeStruct) else x for x in self.leaves
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def digest(self, state: PyTree[jax.ShapeDtypeStruct]) -> bytes | None:
        """What the right-hand side traces to now."""

        def rate(t: Array, y: PyTree, values: list[Array]) -> PyTree:
            rhs, args = self.rebuild(values)
            return rhs(t, y, args)

        return digest_of(rate, jax.ShapeDtypeStruct((), jnp.result_type(float)), state, self.traced)

    def extract(self, rhs: Any, args: Args) -> tuple[list[Array], list[Array]]:
        """The traced leaves of a call, once the rest is seen to be as it was.

        Index arrays that arrive traced can only be compared at run time: a flag for each follows.
        """
        self.require_same_code(rhs)
        leaves, structure = jax.tree.flatten((rhs, args))
        if structure != self.structure:
            raise ValueError(
                f"args has the structure {jax.tree.structure(args)}, but this model was built "
                f"with {self.structure.children()[1]}. Keep the same fields, and hold whatever "
                "differs between runs as a float leaf, not in a static field."
            )
        values, changed = [], []
        for index, (leaf, expected) in enumerate(zip(leaves, self.leaves, strict=True)):
            if isinstance(expected, jax.ShapeDtypeStruct):
                fits = type(leaf) is int and jnp.issubdtype(expected.dtype, jnp.integer)
                value = jnp.asarray(leaf, expected.dtype if fits else None)
                if value.shape != expected.shape or _narrows(value.dtype, expected.dtype):
                    raise ValueError(
                        f"{self.names[index]} is {jax.typeof(value)}, but this model was built "
                        f"with {expected.dtype}{list(expected.shape)}. Only its values may "
                        "change: build the model with args like these."
                    )
                values.append(
                    value if value.dtype == expected.dtype else value.astype(expected.dtype)
                )
            elif index < self.own_leaves or leaf is expected:
                continue
            elif is_traced(leaf) and np.shape(leaf) == np.shape(expected):
                changed.append(jnp.any(leaf != expected))
            elif is_traced(leaf) or not np.array_equal(leaf, expected):
                self._refuse_value(index, leaf)
        return values, changed

    def require_fixed_arrays(self, rhs: Any, args: Args) -> None:
        """Compare index arrays while their values are known. They may have batch axes first."""
        if not self._fixes_arrays_in_args:
            return
        leaves, structure = jax.tree.flatten((rhs, args))
        for index in range(self.own_leaves, len(leaves) if structure == self.structure else 0):
            if eqx.is_array(self.leaves[index]) and differs(leaves[index], self.leaves[index]):
                self._refuse_value(index, leaves[index])

    @functools.cached_property
    def _fixes_arrays_in_args(self) -> bool:
        return any(map(eqx.is_array, self.leaves[self.own_leaves :]))

    def require_same_code(self, rhs: Any) -> None:
        """Refuse a right-hand side that differs by more than the values of its float arrays."""

        def same(leaf: Any, expected: Any) -> bool:
            if isinstance(expected, jax.ShapeDtypeStruct) or is_traced(leaf):
                return np.shape(leaf) == np.shape(expected)
            return leaf is expected or np.array_equal(leaf, expected)

        leaves, structure = jax.tree.flatten(rhs)
        if structure != self.structure.children()[0] or not all(map(same, leaves, self.leaves)):
            raise ValueError(
                "This is another right-hand side than the one that was restricted: only the values "
                "in its float arrays may change. Call hyperreduce on the new model instead."
            )

    def _refuse_value(self, index: int, got: Any) -> NoReturn:
        fixed = self.leaves[index]
        found, built = f"is {got!r:.60}", f"the fixed value {fixed!r:.60}"
        if np.ndim(fixed):
            found, built = "has changed", "fixed values in it"
        raise ValueError(
            f"{self.names[index]} {found}, but this model was built with {built}. "
            "Build a model for each value, or make it a float that rhs uses in arithmetic or "
            "jnp.where, and not in an `if`, a shape or an index."
        )


def _names(rhs: Any, args: Args) -> list[str]:
    return [
        name + jax.tree_util.keystr(path)
        for name, tree in (("rhs", rhs), ("args", args))
        for path, _ in jax.tree_util.tree_flatten_with_path(tree)[0]
    ]


def differs(given: Any, fixed: Any) -> bool:
    """Whether an array, or any in a batch, is known to hold other values in the same shape."""
    if is_traced(given) or np.shape(given)[np.ndim(given) - fixed.ndim :] != fixed.shape:
        return False
    given, fixed = np.asarray(given), np.asarray(fixed)
    if jnp.issubdtype(fixed.dtype, jnp.inexact) and given.dtype.kind == fixed.dtype.kind:
        given = given.astype(fixed.dtype, copy=False)
    unequal = given != fixed
    return bool(unequal.any() and (unequal & ((given == given) | (fixed == fixed))).any())


def with_varying_scalars(rhs: Any, y: PyTree, every_args: Sequence[Args]) -> Args:
    """The first `args`, with the flags and integers that differ in the others made arrays.

    A signature traces those. One that `rhs` needs as a Python value is left as it is.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(every_args[0])
    others = [own for own, form in map(jax.tree.flatten, every_args[1:]) if structure == form]
    for index, leaf in enumerate(leaves):
        if type(leaf) in (bool, int) and any(np.any(own[index] != leaf) for own in others):
            leaves[index] = np.asarray(leaf, jnp.result_type(leaf))
            if digest_of(rhs, np.zeros(()), y, jax.tree.unflatten(structure, leaves)) is None:
                leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)


def require_same_digest(found: bytes | None, pickled: bytes | None) -> None:
    if found != pickled:
        raise pickle.UnpicklingError(
            "The right-hand side reads other values here than when this model was hyper-reduced. "
            "Set them as they were, or use jaxrom.save and jaxrom.load across versions of JAX."
        )


def is_narrow(leaf: Any) -> bool:
    """Whether it is a number, or an array of them, of a type that cannot hold every float."""
    if not eqx.is_array(leaf):
        return type(leaf) is int
    is_number = jnp.issubdtype(leaf.dtype, jnp.number)
    return bool(is_number and _narrows(jnp.result_type(float), leaf.dtype))


def _narrows(given: Any, expected: Any) -> bool:
    if given == expected:
        return False
    if jnp.issubdtype(expected, jnp.inexact) and not jnp.issubdtype(given, jnp.inexact):
        return False
    return not np.can_cast(given, expected)
