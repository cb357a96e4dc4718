"""A right-hand side traced for folding: scalars stay free, and unvarying fields are frozen."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxrom.core.inputs import is_traced
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.folding.operations import MOST_SCALARS
from jaxrom.folding.rewrite import rewrite
from jaxrom.folding.subgraph import Vector, from_real, to_real
from jaxrom.runtime.rhs import evaluate
from jaxrom.tracing.graph import Level, Node
from jaxrom.tracing.signature import Signature
from jaxrom.tracing.trace import trace

_CHANGED = (
    "An array in args or in the right-hand side is not the one that was folded into this model's "
    "matrices. Call hyperreduce again. An array stays free if it differs between the runs."
)
_DIFFERENTIATED = (
    "An array in args or in the right-hand side was folded into this model's matrices, so there is "
    "no derivative with respect to it. Differentiate with respect to the scalars only, or give "
    "hyperreduce runs between which the array differs."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """The graph from t, the state's leaves and the free parameters to the rate's leaves."""

    time: Node
    state: list[Node]
    parameters: list[Node]
    outputs: list[Node]
    function: Callable[[float, np.ndarray, list[Array]], Vector]
    signature: Signature
    # The fields that the graph holds as constants, by place among the signature's traced leaves.
    frozen: dict[int, np.ndarray]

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

    def read(self, rhs: RightHandSide, args: Args) -> tuple[list[Array], Float[Array, ""] | None]:
        """The free parameters of a call, once the frozen fields are seen to be as they were.

        Traced fields are compared at run time, by a zero that must be added to the result.
        """
        values, changed = self.signature.extract(rhs, args)
        for place, field in self.frozen.items():
            if is_traced(values[place]):
                changed.append(jnp.any(_underivable(values[place]) != field))
            elif not np.array_equal(values[place], field):
                raise ValueError(_CHANGED)
        guard = eqx.error_if(jnp.zeros(()), jnp.stack(changed).any(), _CHANGED) if changed else None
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
    rhs: RightHandSide, y: State, every_args: Sequence[Args], free: Collection[int] = ()
) -> Traced:
    """A field is frozen if it is the same in `every_args`, unless its place is among the `free`."""
    if any(type(leaf) is int for leaf in jax.tree.leaves(every_args[0])):
        try:
            return _trace(rhs, y, every_args, free, trace_integers=True)
        except (TypeError, ValueError, IndexError):
            pass  # An integer is a size or an index, and so must be fixed.
    return _trace(rhs, y, every_args, free, trace_integers=False)


def _trace(
    rhs: RightHandSide,
    y: State,
    every_args: Sequence[Args],
    free: Collection[int],
    trace_integers: bool,
) -> Traced:
    signature = Signature.of(rhs, every_args[0], trace_integers, trace_indices=False)
    first, *others = (signature.extract(rhs, args)[0] for args in every_args)
    frozen = {
        place: np.array(value)
        for place, value in enumerate(first)
        if value.size > MOST_SCALARS and place not in free
        if all(np.array_equal(value, other[place]) for other in others)
    }
    leaves, structure = jax.tree.flatten(y)

    def function(t: Array, *values: Array) -> list[Array]:
        given = iter(values[len(leaves) :])
        traced = [jnp.asarray(frozen[i]) if i in frozen else next(given) for i in range(len(first))]
        own_rhs, args = signature.rebuild(traced)
        state = jax.tree.unflatten(structure, values[: len(leaves)])
        return jax.tree.leaves(evaluate(own_rhs, t, state, args))

    time = Node((), jnp.result_type(float), Level.TIME)
    state = [Node(leaf.shape, leaf.dtype, Level.STATE) for leaf in leaves]
    parameters = [
        Node(value.shape, value.dtype, Level.PARAMETER)
        for place, value in enumerate(first)
        if place not in frozen
    ]
    outputs = rewrite(trace(function, [time, *state, *parameters]).outputs)

    @jax.jit
    def on_real_vectors(t: Array, y: Vector, parameters: list[Array]) -> Vector:
        with jax.default_matmul_precision("highest"):
            return to_real(function(t, *from_real(y, state), *parameters))

    return Traced(time, state, parameters, outputs, on_real_vectors, signature, frozen)
