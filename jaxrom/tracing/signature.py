"""Which leaves of a right-hand side and its `args` are traced, and which are built in."""

import dataclasses
import pickle
from collections.abc import Hashable, Sequence
from typing import Any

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

        return cls(structure, [classify(*pair) for pair in enumerate(leaves)], own)

    @property
    def traced(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def key(self, state: PyTree, *arrays: Any) -> Hashable:
        """Equal for two signatures that trace alike, on such a state and with these constants."""
        spec, values = TreeSpec.of((self.leaves, arrays))
        digest = Digest()
        digest.add(values)
        return self.structure, spec, digest.value, TreeSpec.of(state)[0], jnp.result_type(float)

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
            self._refuse(jax.tree.structure(args), self.structure.children()[1])
        values, changed = [], []
        for index, (leaf, expected) in enumerate(zip(leaves, self.leaves, strict=True)):
            if isinstance(expected, jax.ShapeDtypeStruct):
                fits = type(leaf) is int and jnp.issubdtype(expected.dtype, jnp.integer)
                value = jnp.asarray(leaf, expected.dtype if fits else None)
                if value.shape != expected.shape or _narrows(value.dtype, expected.dtype):
                    self._refuse(jax.typeof(value), f"{expected.dtype}{list(expected.shape)}")
                values.append(
                    value if value.dtype == expected.dtype else value.astype(expected.dtype)
                )
            elif index < self.own_leaves or leaf is expected:
                continue
            elif is_traced(leaf) and np.shape(leaf) == np.shape(expected):
                changed.append(jnp.any(leaf != expected))
            elif is_traced(leaf) or not np.array_equal(leaf, expected):
                self._refuse(f"{leaf!r:.60}", f"the fixed value {expected!r:.60}")
        return values, changed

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

    def _refuse(self, got: Any, expected: Any) -> None:
        raise ValueError(
            f"args has {got} where the restriction was built with {expected}. Only the values of "
            "floats may change: build it with args like these, or restrict again."
        )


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
