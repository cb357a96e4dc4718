"""The backward walk for several sets of rows at once: one `Program`, whose indices are data.

The program takes the number of a member after the graph's inputs, and computes that member's rows.
"""

import collections
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrom.restriction.entries import squeeze_repeats
from jaxrom.restriction.local import Local, Need
from jaxrom.restriction.moves import follow, is_move
from jaxrom.restriction.planner import evaluated_whole, with_own_derivative
from jaxrom.restriction.program import Instruction, Program
from jaxrom.restriction.stacked_rules import RULES, join
from jaxrom.restriction.tables import Table, distinct, for_all, line_of, table_picker
from jaxrom.runtime.stored import stored
from jaxrom.tracing.graph import Graph, Level, Node, Operation


def plan_stacked(graph: Graph, wanted: Sequence[Table]) -> Program:
    planner = _StackedPlanner(members=len(wanted[0]), member_slot=len(graph.inputs))
    outputs = Local(list(zip(graph.outputs, wanted, strict=True)), lambda *xs: xs, wanted)
    results = planner.emit(outputs)
    for op in reversed(graph.operations):
        needs = [planner.needed(node) for node in op.outputs]
        if any(table.size for table in needs):
            planner.emit(_restricted(op, needs), op.outputs)
    needs = [distinct(planner.needed(node)) for node in graph.inputs]
    for slot, node in enumerate(graph.inputs):
        planner.serve(node, slot, needs[slot])
    return Program(needs, {}, planner.backwards[::-1], results, whole=())


def _restricted(op: Operation, needs: list[Table]) -> Local:
    members = len(needs[0])
    if op.kind == "custom_jvp_call":
        numbers = np.arange(members, dtype=np.int32)
        return with_own_derivative(op, needs, plan_stacked, [(Node.constant(numbers), numbers)])
    rule = join if is_move(op) else RULES.get(op.kind)
    if rule is not None and (local := rule(op, needs)) is not None:
        return local
    whole = evaluated_whole(op, Need([], state_size=0))
    operands = [(node, for_all(ids, members)) for node, ids in whole.operands]
    return Local(operands, whole.function, [for_all(ids, members) for ids in whole.outputs])


class _StackedPlanner:
    """Collects what each member asks of each array, and the instructions, last first."""

    def __init__(self, members: int, member_slot: int) -> None:
        self.members, self.member_slot = members, member_slot
        self.slots = itertools.count(member_slot + 1)
        self.requests: dict[Node, dict[Any, tuple[int, Table]]] = collections.defaultdict(dict)
        self.backwards: list[Instruction] = []

    def needed(self, node: Node) -> Table:
        """In the order of a request that holds them all, if one does, since that saves a gather."""
        asked = [table.reshape(self.members, -1) for _, table in self.requests[node].values()]
        every = distinct(np.hstack([np.zeros((self.members, 0), np.int64), *asked]))
        for table in asked:
            if table.shape == every.shape and np.array_equal(distinct(table), every):
                return table
        return every

    def emit(self, local: Local, nodes: Sequence[Node] = ()) -> list[int]:
        writes = [next(self.slots) for _ in local.outputs]
        for node, slot, held in zip(nodes, writes, local.outputs, strict=False):
            self.serve(node, slot, held)
        function, shapes = local.function, [table.shape[1:] for _, table in local.operands]

        def run(*values: Any) -> Sequence[Any]:
            return function(*map(jnp.broadcast_to, values, shapes))

        # A constant's instruction must come before this one, and so later in the list.
        place = len(self.backwards)
        reads = [self._request(node, table) for node, table in local.operands]
        self.backwards.insert(place, Instruction(run, reads, writes, Level.STATE))
        return writes

    def serve(self, node: Node, slot: int, held: Table) -> None:
        """Answer the requests to a node, whose entries `held` will be in `slot`."""
        requests = self.requests.pop(node, {}).values()
        picks = {target: table_picker(held, table) for target, table in requests}
        store = node.operation is not None and any(pick.gathers for pick in picks.values())
        source = next(self.slots) if store else slot
        for target, pick in picks.items():
            self._add(pick.function, [source, self.member_slot], target)
        if store:
            self._add(stored, [slot], source)

    def _request(self, node: Node, table: Table) -> int:
        """The slot that will hold these entries, with repeats along an axis left to broadcast."""
        slot = next(self.slots)
        if table.size == 0:
            nothing = np.zeros(table.shape[1:], node.dtype)
            self._add(lambda: nothing, [], slot)
            return slot
        node, table = follow(node, table)
        table = self._squeezed(table).astype(np.int64)
        if node.is_constant:
            values = self._squeezed(np.asarray(node.value()).ravel()[table])
            self._add(lambda member: line_of(values, member), [self.member_slot], slot)
            return slot
        return self.requests[node].setdefault((table.shape, table.tobytes()), (slot, table))[0]

    def _squeezed(self, table: np.ndarray) -> np.ndarray:
        table = squeeze_repeats(table)
        return np.broadcast_to(table, (self.members, *table.shape[1:]))

    def _add(self, function: Any, reads: list[int], slot: int) -> None:
        self.backwards.append(Instruction(lambda *xs: [function(*xs)], reads, [slot], Level.STATE))
