"""The backward walk: from the wanted entries of a graph's outputs to a `Program`."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrom.restriction import pointwise, sums
from jaxrom.restriction.entries import Ids, everything, layout, picker, squeeze_repeats
from jaxrom.restriction.local import Local, Need, Rule
from jaxrom.restriction.moves import follow, is_move
from jaxrom.restriction.program import Instruction, Program
from jaxrom.runtime.stored import stored
from jaxrom.tracing.graph import LOOK_UPS, Graph, Level, Node, Operation
from jaxrom.tracing.trace import trace


def plan(graph: Graph, wanted: Sequence[Ids], state_size: int) -> Program:
    planner = _Planner(first_slot=len(graph.inputs))
    outputs = Local(list(zip(graph.outputs, wanted, strict=True)), lambda *xs: xs, wanted)
    results = planner.emit(outputs, Level.STATE)
    whole: list[str] = []
    for op in reversed(graph.operations):
        need = Need([planner.needed(node) for node in op.outputs], state_size)
        if not any(ids.size for ids in need.ids):
            continue
        rule = pointwise.join if is_move(op) else _RULES.get(op.kind)
        local = (rule and rule(op, need)) or evaluated_whole(op, need)
        planner.emit(local, op.level, op.outputs)
        whole += local.whole
    needs = [layout(planner.needed(node), node.shape) for node in graph.inputs]
    for slot, node in enumerate(graph.inputs):
        planner.serve(node, slot, needs[slot])
    noted = tuple(dict.fromkeys(reversed(whole)))
    return Program(needs, planner.constants, planner.backwards[::-1], results, noted)


class _Planner:
    """Collects what is asked of each array, and the instructions, last first."""

    def __init__(self, first_slot: int) -> None:
        self.slots = itertools.count(first_slot)
        self.requests: dict[Node, dict[Any, tuple[int, Ids]]] = collections.defaultdict(dict)
        self.constants: dict[int, Any] = {}
        self.backwards: list[Instruction] = []

    def needed(self, node: Node) -> Ids:
        asked = [ids.ravel() for _, ids in self.requests[node].values()]
        return np.unique(np.concatenate(asked)) if asked else np.zeros(0, np.int64)

    def emit(self, local: Local, level: Level, nodes: Sequence[Node] = ()) -> list[int]:
        writes = [next(self.slots) for _ in local.outputs]
        for node, slot, held in zip(nodes, writes, local.outputs, strict=False):
            self.serve(node, slot, held)
        function, shapes = local.function, [ids.shape for _, ids in local.operands]
        reads = [self._request(node, ids) for node, ids in local.operands]

        def run(*values: Any) -> Sequence[Any]:
            return function(*map(jnp.broadcast_to, values, shapes))

        self.backwards.append(Instruction(run, reads, writes, level))
        return writes

    def serve(self, node: Node, slot: int, held: Ids) -> None:
        """Answer the requests to a node, whose entries `held` will be in `slot`."""
        picks = {target: picker(held, ids) for target, ids in self.requests.pop(node, {}).values()}
        computed = node.operation is not None and node.level == Level.STATE
        store = computed and any(pick.gathers for pick in picks.values())
        source = next(self.slots) if store else slot
        for target, pick in picks.items():
            self.backwards.append(
                Instruction(_listed(pick.function), [source], [target], node.level)
            )
        if store:
            self.backwards.append(Instruction(_listed(stored), [slot], [source], node.level))

    def _request(self, node: Node, ids: Ids) -> int:
        """The slot that will hold these entries, with repeats along an axis left to broadcast."""
        slot = next(self.slots)
        if ids.size == 0:
            self.constants[slot] = np.zeros(ids.shape, node.dtype)
            return slot
        node, ids = follow(node, squeeze_repeats(ids))
        ids = squeeze_repeats(ids).astype(np.int64)
        if node.is_constant:
            self.constants[slot] = squeeze_repeats(np.asarray(node.value()).ravel()[ids])
            return slot
        return self.requests[node].setdefault((ids.shape, ids.tobytes()), (slot, ids))[0]


def _listed(function: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    return lambda value: [function(value)]


def evaluated_whole(op: Operation, need: Need) -> Local:
    varying = [node for node in op.inputs if not node.is_constant]
    apply, shapes = _with_constants(op, op.apply), [node.shape for node in varying]

    def function(*values: Any) -> list[Any]:
        results = apply(*map(jnp.reshape, values, shapes))
        # XLA would repeat the search for the index in every reader.
        results = list(map(stored, results)) if is_look_up and op.level == Level.TIME else results
        return [result.reshape(result.shape or (1,)) for result in results]

    # To look a few entries up in a table takes no longer if that is long.
    is_look_up = op.name in LOOK_UPS and op.inputs[0].level <= Level.PARAMETER
    largest = max(node.size for node in op.inputs[is_look_up:] + op.outputs)
    # Work on parameters alone is done once, outside the time loop.
    costly = op.level >= Level.TIME and largest > min(need.state_size // 8, 16)
    return Local(
        [(node, everything(node.shape)) for node in varying],
        function,
        [everything(node.shape) for node in op.outputs],
        (f"{op.name} at {op.source}",) if costly else (),
    )


def _with_constants(op: Operation, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of the operation's varying inputs alone."""
    given = [node.value() if node.is_constant else None for node in op.inputs]

    def call(*values: Any) -> Any:
        remaining = iter(values)
        return function(*(next(remaining) if value is None else value for value in given))

    return call


def _custom_jvp(op: Operation, need: Need) -> Local:
    held = [layout(ids, node.shape) for ids, node in zip(need.ids, op.outputs, strict=True)]
    return with_own_derivative(op, held, lambda graph, wanted: plan(graph, wanted, need.state_size))


def with_own_derivative(
    op: Operation,
    held: list[Ids],
    planned: Callable[[Graph, list[Ids]], Program],
    shared: Sequence[tuple[Node, Ids]] = (),
) -> Local:
    """Restrict a function and its jvp rule apart, so that the user's derivative is kept.

    `shared` are further operands, which each program takes after its own inputs.
    """
    nodes = [node for node in op.inputs if not node.is_constant]
    moving = [i for i, node in enumerate(nodes) if jnp.issubdtype(node.dtype, jnp.inexact)]
    smooth = [i for i, node in enumerate(op.outputs) if jnp.issubdtype(node.dtype, jnp.inexact)]
    original = _with_constants(op, op.apply)

    def with_tangents(*values: Any) -> list[Any]:
        primals, given = values[: len(nodes)], dict(zip(moving, values[len(nodes) :], strict=True))
        outputs, tangents = jax.jvp(original, primals, _or_no_tangent(given, primals))
        return [*outputs, *(tangents[i] for i in smooth)]

    def restricted(function: Any, inputs: list[Node], wanted: list[Ids], depth: int) -> Program:
        fresh = [dataclasses.replace(node, operation=None) for node in inputs]
        return planned(trace(function, fresh, op.source, depth), wanted)

    body = _with_constants(op, jaxpr_as_fun(op.params["call_jaxpr"]))
    primal = restricted(body, nodes, held, op.depth)
    rule_inputs, rule_outputs = (
        nodes + [nodes[i] for i in moving],
        held + [held[i] for i in smooth],
    )
    rule = restricted(with_tangents, rule_inputs, rule_outputs, op.depth + 1)
    count, end = len(nodes), len(nodes) + len(rule_inputs)

    # Its arguments are the entries that the function needs, then those that the rule needs.
    @jax.custom_jvp
    def function(*values: Any) -> list[Any]:
        return primal(*values[:count], *values[end:])

    @function.defjvp
    def _(values: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        results = rule(*values[count : 2 * count], *tangents[2 * count : end], *values[end:])
        outputs, given = results[: len(held)], results[len(held) :]
        return outputs, list(_or_no_tangent(dict(zip(smooth, given, strict=True)), outputs))

    operands = list(zip(nodes + rule_inputs, primal.needs + rule.needs, strict=True))
    return Local([*operands, *shared], function, held, primal.whole + rule.whole)


def _or_no_tangent(tangents: dict[int, Any], primals: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(tangents.get(i, np.zeros(x.shape, jax.float0)) for i, x in enumerate(primals))


_RULES: dict[str, Rule] = pointwise.RULES | sums.RULES | {"custom_jvp_call": _custom_jvp}
