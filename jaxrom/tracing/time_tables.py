"""The tables in `args` that a function reads at t. A model takes those at any length."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrom.core.signal import has_signals, input_shapes, is_signal
from jaxrom.core.types import Args
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import cached
from jaxrom.tracing.graph import LOOK_UPS, MOST_SCALARS, Graph, Level, Node
from jaxrom.tracing.signature import Signature
from jaxrom.tracing.trace import trace


class TimeTables(NamedTuple):
    """The arrays that reach the rate only through a few numbers that depend on t.

    Attributes:
        places: Among the signature's traced leaves.
        is_autonomous: Whether the function reads t only to look those up.
    """

    places: frozenset[int]
    is_autonomous: bool


def trace_call(signature: Signature, state: PyTree[jax.ShapeDtypeStruct]) -> Graph:
    """From t, the state's leaves and all the traced leaves to the rate's leaves."""
    leaves, structure = jax.tree.flatten(state)

    def flat_rhs(t: Array, *values: Array) -> list[Array]:
        rhs, args = signature.rebuild(values[len(leaves) :])
        y = jax.tree.unflatten(structure, values[: len(leaves)])
        return jax.tree.leaves(evaluate(rhs, t, y, args))

    inputs = [
        Node((), jnp.result_type(float), Level.TIME),
        *(Node(leaf.shape, leaf.dtype, Level.STATE) for leaf in leaves),
        *(Node(leaf.shape, leaf.dtype, Level.PARAMETER) for leaf in signature.traced),
    ]
    return cached((Graph, signature.key(state)), lambda: trace(flat_rhs, inputs))


def find_time_tables(signature: Signature, state: PyTree[jax.ShapeDtypeStruct]) -> TimeTables:
    graph = trace_call(signature, state)
    parameters = graph.inputs[len(graph.inputs) - len(signature.traced) :]
    sources: dict[Node, set[int]] = {node: {place} for place, node in enumerate(parameters)}
    indexed: set[int] = set()
    for op in graph.operations:
        read = [sources.get(node, set()) for node in op.inputs]
        sources |= dict.fromkeys(op.outputs, set().union(*read))
        if op.name in LOOK_UPS and op.level == Level.TIME and op.inputs[0].level < Level.TIME:
            indexed |= read[0]

    # What the mesh reads: the walk back from the rate ends at a few numbers that depend on t.
    direct = set(graph.outputs)
    for op in reversed(graph.operations):
        if any(node in direct and not _is_reading(node) for node in op.outputs):
            direct.update(op.inputs)
    readings = [sources.get(node, set()) for node in direct if _is_reading(node)]
    places = frozenset(
        place
        for place in set().union(*readings)
        if parameters[place] not in direct
        and signature.traced_leaves[place] >= signature.own_leaves
        if parameters[place].size > MOST_SCALARS or place in indexed
    )
    return TimeTables(places, all(own & places for own in readings))


def _is_reading(node: Node) -> bool:
    return node.level == Level.TIME and node.size <= MOST_SCALARS


def signal_places(signature: Signature, args: Args) -> frozenset[int]:
    """Where the knots and the values of its signals stand among the traced leaves."""
    nodes = jax.tree.leaves(args, is_leaf=is_signal)
    marks = [is_signal(node) for node in nodes for _ in jax.tree.leaves(node)]
    own = signature.own_leaves
    return frozenset(
        place for place, i in enumerate(signature.traced_leaves) if i >= own and marks[i - own]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Resizer:
    """For a function that was traced once: its signature with other signals and tables."""

    signature: Signature
    state: PyTree[jax.ShapeDtypeStruct]
    digest: bytes | None

    def for_call(self, rhs: Any, args: Args) -> Signature | None:
        """None if the old one will do, or if the call differs in more and is to be refused.

        Calls of one form get the same object.
        """
        old, (leaves, structure) = self.signature, jax.tree.flatten((rhs, args))
        if len(leaves) != len(old.leaves):
            return None
        shapes = tuple(np.shape(leaves[i]) for i in old.traced_leaves)
        changed = {place for place, x in enumerate(old.traced) if x.shape != shapes[place]}
        if structure == old.structure and not changed:
            return None
        if (structure, shapes) not in self._known:
            if not self._differs_in_inputs_alone(rhs, args, changed):
                return None
            new = list(old.leaves)
            for index, shape in zip(old.traced_leaves, shapes, strict=True):
                new[index] = jax.ShapeDtypeStruct(shape, new[index].dtype)
            self._known[structure, shapes] = dataclasses.replace(
                old, structure=structure, leaves=new
            )
        return self._known[structure, shapes]

    def _differs_in_inputs_alone(self, rhs: Any, args: Args, changed: set[int]) -> bool:
        old = self.signature
        if has_signals(args):
            _, built = old.rebuild(
                [np.broadcast_to(np.zeros((), x.dtype), x.shape) for x in old.traced]
            )
            forms = [jax.tree.structure(x, is_leaf=is_signal) for x in (built, args)]
            if forms[0] != forms[1]:  # type: ignore[operator]
                return False
            if (given := input_shapes(args)) != (wanted := input_shapes(built)):
                raise ValueError(
                    f"The signals' values at one time have the shapes {given}, but this model was "
                    f"built with {wanted}. Only their knots and values may change."
                )
        elif jax.tree.structure((rhs, args)) != old.structure:
            return False
        others = changed - signal_places(old, args)
        if others and not others <= find_time_tables(old, self.state).places:
            return False
        if old.digest(self.state) != self.digest:
            raise ValueError(
                "The right-hand side reads other values now than when this model was built, so it "
                "cannot be traced for inputs of another length. Set them back, or build it again."
            )
        return True

    @functools.cached_property
    def _known(self) -> dict[Any, Signature]:
        return {}
