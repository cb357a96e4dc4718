"""Where to cut the graph: the terms that are sampled, and the operands that they are made from."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxrom.folding.expansion import Expansion
from jaxrom.folding.operations import POINTWISE, is_nonlocal
from jaxrom.folding.parts import Dependence, Sum
from jaxrom.folding.traversal import ancestors
from jaxrom.tracing.graph import Level, Node, Operation

# Each term costs its own entries and products, so more than this are joined where that is local.
_MOST_TERMS = 4


@dataclasses.dataclass(frozen=True)
class _LinearStretch:
    """The linear operations that lead to a node."""

    terms: tuple[Node, ...]
    local: bool
    pointwise: bool


class Splitting:
    """The terms of an expansion.

    Attributes:
        terms: The nodes of which the rate is a linear function, beside the state, and those of
            which their operands are. Each comes after any that it needs.
        operands: For each term, the nodes from which local operations make it. They are affine in
            the state, or come from a non-local linear operation on earlier terms.
        inside: The operations between the operands and the terms, which a fold still runs.
    """

    def __init__(self, expansion: Expansion, between_terms: bool = True) -> None:
        """Without `between_terms`, non-local operations between two terms are left in the later."""
        self.expansion, self.between_terms = expansion, between_terms
        self.operands: dict[Node, list[Node]] = {}
        self.inside: set[Operation] = set()
        self._visit(expansion.outputs)
        self.terms = list(self.operands)

    def terms_of(self, sums: Sequence[Sum]) -> list[Node]:
        """The terms at which the stretches that end in these sums begin."""
        roots, size = self.expansion.roots, self.expansion.traced.state_size
        ends = [part.node for total in sums for key, part in total.items() if key.dependence]
        stretches = {root: _LinearStretch((root,), local=True, pointwise=True) for root in roots}
        for op in ancestors(ends, roots):
            inputs = [node for node in op.inputs if not node.is_constant]
            terms = _unique(term for node in inputs for term in stretches[node].terms)
            local = all(stretches[node].local for node in inputs) and not is_nonlocal(op, size)
            pointwise = op.kind in POINTWISE and all(
                stretches[node].pointwise and node.shape == op.outputs[0].shape for node in inputs
            )
            # The terms of u uₓ + v u_y nearly cancel, so their sum takes fewer entries than each.
            joined = len(terms) > 1 and (pointwise or (local and len(terms) > _MOST_TERMS))
            for node in op.outputs:
                stretches[node] = _LinearStretch((node,) if joined else terms, local, pointwise)
        return list(_unique(term for node in ends for term in stretches[node].terms))

    def _visit(self, sums: Sequence[Sum]) -> None:
        for term in self.terms_of(sums):
            if term not in self.operands:
                operands = self._operands_of(term)
                self._visit([self.expansion.sums[node] for node in operands])
                self.operands[term] = operands

    def _operands_of(self, term: Node) -> list[Node]:
        operands, seen, pending = [], {term}, [term]
        while pending:
            node = pending.pop()
            if node is not term and self._is_operand(node):
                operands.append(node)
            elif node.operation is not None and node.level >= Level.TIME:
                self.inside.add(node.operation)
                unseen = _unique(x for x in node.operation.inputs if x not in seen)
                seen.update(unseen)
                pending += unseen
        return operands

    def _is_operand(self, node: Node) -> bool:
        total = self.expansion.sums.get(node)
        if total is None or node.level < Level.TIME or node in self.expansion.roots:
            return False
        if all(key.dependence == Dependence.AFFINE for key in total):
            # What depends on t alone is cheaper to work out than to fold, if it is local.
            if node.level == Level.STATE:
                return True
        elif not self.between_terms:
            return False
        size = self.expansion.traced.state_size
        return node.operation is not None and is_nonlocal(node.operation, size)


def _unique(nodes: Iterable[Node]) -> tuple[Node, ...]:
    return tuple(dict.fromkeys(nodes))
