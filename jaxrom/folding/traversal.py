"""Walking, copying and extending a graph, by the links from each node to its operation."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

from jaxrom.tracing.graph import Node, Operation
from jaxrom.tracing.trace import trace

# The nodes that are to stand for an operation's outputs, or None to keep it.
Rule = Callable[[Operation], Sequence[Node] | None]


def label(op: Operation) -> str:
    return f"{op.name} at {op.source}"


def ancestors(
    outputs: Iterable[Node], given: Container[Node] = (), constants: bool = False
) -> list[Operation]:
    """The operations that lead from the given nodes to the outputs, each after those it reads.

    Those on constants alone are left out, unless `constants` asks for the ones not yet worked out.
    """
    order: list[Operation] = []
    seen: set[Operation] = set()
    pending: list[Node | Operation] = [*reversed(list(outputs))]
    while pending:
        item = pending.pop()
        if isinstance(item, Operation):
            order.append(item)
            continue
        op = item.operation
        wanted = not item.is_constant or (constants and item.known is None)
        if op is not None and wanted and op not in seen and item not in given:
            seen.add(op)
            pending += [op, *reversed(op.inputs)]
    return order


def on_inputs(op: Operation, inputs: Sequence[Node]) -> Operation:
    """The same operation on other operands of the same shapes."""
    if list(inputs) == op.inputs:
        return op
    return Operation(op.equation, inputs, op.source, op.depth)


def derive(function: Callable[..., Any], *inputs: Node, source: str = "") -> Node:
    """The node `function(*inputs)`."""
    return trace(lambda *values: [function(*values)], inputs, source).outputs[0]


def replace(
    outputs: Sequence[Node], swaps: Mapping[Node, Node], rule: Rule = lambda op: None
) -> list[Node]:
    """The outputs of a copy of the graph, with some nodes swapped and a rule tried everywhere."""
    new = dict(swaps)
    for op in ancestors(outputs, swaps):
        copy = on_inputs(op, [new.get(node, node) for node in op.inputs])
        for old, node in zip(op.outputs, rule(copy) or copy.outputs, strict=True):
            new.setdefault(old, node)
    return [new.get(node, node) for node in outputs]


def before_broadcasts(node: Node) -> Node:
    while node.operation is not None and node.operation.name == "broadcast_in_dim":
        node = node.operation.inputs[0]
    return node
