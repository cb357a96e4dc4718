"""The code that a fold still runs: a few entries of some nodes, from those of their operands."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrom.folding.subgraph import Vector, from_real
from jaxrom.folding.traced import TracedRhs
from jaxrom.folding.traversal import ancestors, replace
from jaxrom.restriction.entries import Ids, everything, picker
from jaxrom.restriction.planner import plan
from jaxrom.restriction.program import Slots
from jaxrom.tracing.graph import Graph, Level, Node


class Kernel:
    """The entries `wanted` of the outputs, as a function of t, the parameters and the operands.

    Attributes:
        needs: The entries that it takes of each operand.
    """

    def __init__(
        self,
        traced: TracedRhs,
        outputs: list[Node],
        wanted: list[Ids],
        operands: Sequence[Node] = (),
    ) -> None:
        fresh = {node: Node(node.shape, node.dtype, Level.STATE) for node in operands}
        inputs, copies = [traced.time, *traced.parameters, *fresh.values()], replace(outputs, fresh)
        self.program = plan(Graph(inputs, ancestors(copies), copies), wanted, traced.state_size)
        self.wanted = wanted
        self._first_operand = 1 + len(traced.parameters)
        self.needs = self.program.needs[self._first_operand :]
        self._time = traced.time.dtype
        self._operands = [
            jax.ShapeDtypeStruct(ids.shape, node.dtype)
            for ids, node in zip(self.needs, operands, strict=True)
        ]

    def prepare(self, parameters: list[Array]) -> Slots:
        """The work on the parameters alone."""
        slots: Slots = {}
        for slot, value in enumerate(map(jnp.atleast_1d, parameters), 1):
            if (ids := self.program.needs[slot]).size:
                slots[slot] = picker(everything(value.shape), ids)(value)
        return self.program.prepare(slots)

    def __call__(
        self, t: ArrayLike, prepared: Slots, operands: Vector | None = None
    ) -> list[Array]:
        slots = prepared | {0: jnp.asarray(t, self._time).reshape(1)}
        if operands is not None:
            slots |= enumerate(from_real(operands, self._operands), self._first_operand)
        return self.program.finish(slots)
