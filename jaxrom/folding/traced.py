"""A right-hand side traced for folding: scalars stay free, and unvarying fields are frozen."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxrom.core.inputs import is_traced
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.folding.rewrite import rewrite
from jaxrom.folding.subgraph import Vector, from_real, to_real
from jaxrom.runtime.guards import zero_unless
from jaxrom.runtime.offline import offline_jit
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import cached, recording_calls
from jaxrom.tracing.graph import MOST_SCALARS, Level, Node
from jaxrom.tracing.signature import (
    Signature,
    differs,
    is_narrow,
    require_same_digest,
    with_varying_scalars,
)
from jaxrom.tracing.time_tables import Resizer, find_time_tables, signal_places
from jaxrom.tracing.trace import trace

_CHANGED = (
    "{} is not the one that was folded into this model's matrices. Build the model again with the "
    "new array, or from runs between which it differs, so that it stays free."
)
_DIFFERENTIATED = (
    "An array in args or in the right-hand side was folded into this model's matrices, so there is "
    "no derivative with respect to it. Differentiate with respect to the scalars only, or give "
    "hyperreduce runs between which the array differs."
)


@dataclasses.dataclass(frozen=True, eq=False)
class TracedRhs:
    """The graph from t, the state's leaves and the free parameters to the rate's leaves."""

    time: Node
    state: list[Node]
    parameters: list[Node]
    outputs: list[Node]
    function: Callable[[float, np.ndarray, list[Array]], Vector]
    signature: Signature
    like: State
    # The fields that the graph holds as constants, by place among the signature's traced leaves.
    frozen: dict[int, np.ndarray]
    digest: bytes | None

    def __reduce__(self) -> tuple[Any, ...]:
        """A graph cannot be pickled, so it is traced again."""
        return _trace_again, (self.signature, self.like, self.frozen, self.digest)

    @functools.cached_property
    def resizer(self) -> Resizer:
        return Resizer(self.signature, self.like, self.digest)

    def with_signature(self, signature: Signature) -> "TracedRhs":
        return _trace(signature, self.like, self.frozen)

    @property
    def inputs(self) -> list[Node]:
        return [self.time, *self.state, *self.parameters]

    @property
    def state_size(self) -> int:
        return sum(node.size for node in self.state)

    @property
    def free(self) -> list[int]:
        return [place for place in range(len(self.signature.traced)) if place not in self.frozen]

    @property
    def precision(self) -> np.dtype:
        """The real type of the state."""
        return np.finfo(self.state[0].dtype).dtype

    def rate(self, t: float, y: np.ndarray, parameters: list[Array]) -> np.ndarray:
        """The user's own function, on real vectors."""
        return require_finite(np.asarray(self.function(t, y, parameters)), t)

    def require_frozen_fields(self, rhs: RightHandSide, args: Args) -> None:
        """Compare the fields whose values are known now. Those of `args` may be a batch."""
        self.signature.require_fixed_arrays(rhs, args)
        if not self.frozen:
            return
        leaves, structure = jax.tree.flatten((rhs, args))
        for place, field in self.frozen.items() if structure == self.signature.structure else ():
            index = self.signature.traced_leaves[place]
            if differs(leaves[index], field):
                raise ValueError(_CHANGED.format(self.signature.names[index]))

    def read(self, rhs: RightHandSide, args: Args) -> tuple[list[Array], Float[Array, ""] | None]:
        """The free parameters of a call, once the frozen fields are seen to be as they were.

        Traced fields are compared at run time, by a zero that must be added to the result.
        """
        values, changed = self.signature.extract(rhs, args)
        self.require_frozen_fields(rhs, args)
        for place, field in self.frozen.items():
            if is_traced(values[place]):
                value = _underivable(values[place])
                changed.append(jnp.any((value != field) & ~(jnp.isnan(value) & np.isnan(field))))
        guard = None
        if changed:
            message = _CHANGED.format("An array in args or in the right-hand side")
            guard = zero_unless(jnp.stack(changed).any(), message)
        return [values[place] for place in self.free], guard


def require_finite(values: np.ndarray, t: float) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The right-hand side or its tangent is NaN or inf at t = {t:.6g}, at the snapshot's "
            "projection on the basis. Check the data's args, or take a larger rank."
        )
    return values


@jax.custom_jvp
def _underivable(field: Array) -> Array:
    return field


@functools.partial(_underivable.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        raise ValueError(_DIFFERENTIATED)
    return primals[0], tangents[0]


def trace_rhs(
    rhs: RightHandSide, y: State, every_args: Sequence[Args], free: Collection[int] | None = None
) -> TracedRhs:
    """A field is frozen if it is the same in `every_args`, unless its place is among the `free`.

    By default those are the signals, and the tables that are read at t if any of them varies.
    """
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), y)
    typical = with_varying_scalars(rhs, like, every_args)

    def attempt(trace_integers: bool) -> TracedRhs:
        signature = Signature.of(rhs, typical, trace_integers, trace_indices=False)
        first, *others = (signature.extract(rhs, args)[0] for args in every_args)
        fixed = {
            place
            for place, value in enumerate(first)
            if not any(differs(other[place], value) for other in others)
        }
        fields = {place for place in fixed if first[place].size > MOST_SCALARS}
        fields -= set(signal_places(signature, typical) if free is None else free)
        if fields and free is None and len(fixed) < len(first):
            tables = find_time_tables(signature, like).places
            fields -= set() if tables <= fixed else tables
        frozen = {place: np.array(first[place]) for place in sorted(fields)}
        key = TracedRhs, signature.key(like, *frozen.values()), *frozen
        return cached(key, lambda: _trace(signature, like, frozen))

    if any(map(is_narrow, jax.tree.leaves(typical))):
        # If an integer is a size or an index, this fails, and all of them are fixed.
        with contextlib.suppress(TypeError, ValueError, IndexError, AssertionError):
            return attempt(trace_integers=True)
    return attempt(trace_integers=False)


def _trace(signature: Signature, like: State, frozen: dict[int, np.ndarray]) -> TracedRhs:
    leaves, structure = jax.tree.flatten(like)
    time = Node((), jnp.result_type(float), Level.TIME)
    state = [Node(leaf.shape, leaf.dtype, Level.STATE) for leaf in leaves]
    parameters = [
        Node(leaf.shape, leaf.dtype, Level.PARAMETER)
        for place, leaf in enumerate(signature.traced)
        if place not in frozen
    ]

    def function(t: Array, *values: Array) -> list[Array]:
        given, places = iter(values[len(leaves) :]), range(len(signature.traced))
        rhs, args = signature.rebuild(
            [jnp.asarray(frozen[place]) if place in frozen else next(given) for place in places]
        )
        y = jax.tree.unflatten(structure, values[: len(leaves)])
        return jax.tree.leaves(evaluate(rhs, t, y, args))

    def on_real_vectors(t: Array, y: Vector, parameters: list[Array]) -> Vector:
        with recording_calls({}), jax.default_matmul_precision("highest"):
            return to_real(function(t, *from_real(y, state), *parameters))

    # A product's precision is fixed when it is traced, and a GPU's default is too low to build on.
    with jax.default_matmul_precision("highest"):
        outputs = rewrite(trace(function, [time, *state, *parameters]).outputs)
    origin = signature, like, frozen, signature.digest(like)
    compiled = offline_jit(on_real_vectors, sum(node.size for node in state))
    return TracedRhs(time, state, parameters, outputs, compiled, *origin)


def _trace_again(signature: Signature, like: State, frozen: Any, digest: bytes | None) -> TracedRhs:
    traced = _trace(signature, like, frozen)
    require_same_digest(traced.digest, digest)
    return traced
