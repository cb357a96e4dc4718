"""The forward walk: each value of a graph as a `Sum`, with the scalar factors moved outside."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrom.folding.operations import (
    ITERATIVE,
    PRODUCTS,
    is_guard,
    linear_operands,
    offsets,
    zeros_like,
)
from jaxrom.folding.parts import Dependence, Factor, Key, Part, Sum, collect, times
from jaxrom.folding.subgraph import is_complex, is_inexact, real_size, to_real
from jaxrom.folding.traced import TracedRhs
from jaxrom.folding.traversal import ancestors, before_broadcasts, derive, label, on_inputs
from jaxrom.tracing.graph import MOST_SCALARS, Level, Node, Operation
from jaxrom.tracing.trace import trace

# Each part costs a matrix, so a value with more of them is sampled as it is.
_MOST_PARTS = 64
_PLAIN = Key((), Dependence.AFFINE)


class Expansion:
    """The parts of a function's values. Their nodes extend the function's graph.

    Attributes:
        outputs: The sum for each leaf of the rate.
        scalars: The nodes of which the factors are products. A boolean one is a switch.
        roots: The nodes that are no linear function of others, where the linear stretches begin.
    """

    def __init__(self, traced: TracedRhs, fold_iterations: bool = True) -> None:
        self.traced, self.fold_iterations = traced, fold_iterations
        self._skip_guards, self._guards_needed = True, False
        self._walk()
        if self._guards_needed:
            self._skip_guards = False
            self._walk()
        self.outputs = [self.sum_of(node) for node in traced.outputs]

    def _walk(self) -> None:
        traced = self.traced
        self.scalars: list[Node] = []
        self.roots: set[Node] = set()
        self.sums: dict[Node, Sum] = {node: {_PLAIN: Part(node, 1)} for node in traced.state}
        for node in [traced.time, *traced.parameters]:
            self._record(node, None, "a field in args that differs between the runs")
        for op in ancestors(traced.outputs):
            for node, found in itertools.zip_longest(op.outputs, self._expand(op) or ()):
                self._record(node, found, label(op))

    def sum_of(self, node: Node) -> Sum:
        if not node.is_constant:
            return self.sums[node]
        known = before_broadcasts(node).known
        return {} if known is not None and not np.any(known) else {_PLAIN: Part(node, 0)}

    def _record(self, node: Node, found: Sum | None, name: str) -> None:
        if not is_inexact(node):
            return
        if node.level < Level.STATE and node.size <= MOST_SCALARS:
            fields = found is None or any(key.dependence != Dependence.AFFINE for key in found)
            if found is None or fields or len(found) > real_size(node):
                found = self._by_entries(node)
        elif found is None or len(found) > _MOST_PARTS:
            self.roots.add(node)
            found = {Key((), Dependence(node.level)): Part(node, 0, (name,))}
        self.sums[node] = found
        for key, part in found.items():
            self.sums.setdefault(part.node, {Key((), key.dependence): part})

    def _by_entries(self, node: Node) -> Sum:
        """Σ θᵢ eᵢ, with a scalar for each real entry."""
        count = real_size(node)
        units = np.eye(count, dtype=np.finfo(node.dtype).dtype).view(node.dtype)
        scalars = [node]
        if node.size != 1 or is_complex(node):
            scalars = trace(lambda x: list(to_real([x])), [node]).outputs
        return {
            Key(self._factor(scalar), Dependence.AFFINE): Part(
                Node.constant(unit.reshape(node.shape)), 0
            )
            for scalar, unit in zip(scalars, units, strict=True)
        }

    def _factor(self, scalar: Node) -> Factor:
        self.scalars.append(scalar)
        return (len(self.scalars) - 1,)

    def _expand(self, op: Operation) -> Sequence[Sum] | None:
        """The sum for each output, or None if the operation is neither linear nor a product."""
        if op.kind in ITERATIVE and not self.fold_iterations:
            return None
        if (numbers := linear_operands(op)) is not None:
            return self._linear(op, numbers)
        if op.kind in PRODUCTS:
            pair = [op.inputs[number] for number in PRODUCTS[op.kind]]
            fixed = all(node.is_constant or node in pair for node in op.inputs)
            if fixed and all(map(is_inexact, pair)):
                return [collect(self._product(op))]
        if op.kind == "select_n" and is_inexact(op.outputs[0]):
            return self._choice(before_broadcasts(op.inputs[0]), op.inputs[1:])
        return None

    def _choice(self, which: Node, cases: list[Node]) -> list[Sum] | None:
        """A choice by t or args between polynomials. Any other case may be NaN when not taken."""
        if which.size != 1 or which.level == Level.STATE:
            return None
        if is_guard(cases):
            return [self.sum_of(cases[1])] if self._skip_guards else None
        if any(part.obstacles for case in cases for part in self.sum_of(case).values()):
            self._guards_needed = True
            return None
        return [collect(self._switch(which, cases))]

    def _linear(self, op: Operation, numbers: list[int]) -> list[Sum]:
        """A linear operation acts on each part by itself."""
        operands = {number: self.sum_of(op.inputs[number]) for number in numbers}
        sums: list[Sum] = [{} for _ in op.outputs]
        for key in dict.fromkeys(itertools.chain(*operands.values())):
            parts = {number: own[key] for number, own in operands.items() if key in own}
            swaps = {number: zeros_like(op.inputs[number]) for number in numbers}
            swaps |= {number: part.node for number, part in parts.items()}
            for total, node in zip(sums, _outputs_with(op, swaps), strict=True):
                total[key] = Part.linear_in(node, parts.values())
        return list(map(_with_offset_once, sums, offsets(op, numbers)))

    def _product(self, op: Operation) -> Iterator[tuple[Key, Part]]:
        """Multiply out the factors, and the constants: (1 + g) x has the linear part x."""
        numbers = PRODUCTS[op.kind]
        left, right = (self.sum_of(op.inputs[number]) for number in numbers)

        def multiply(x: Part, y: Part) -> Part:
            (node,) = _outputs_with(op, dict(zip(numbers, (x.node, y.node), strict=True)))
            return Part.product_of(node, x, y)

        for (first, x), (second, y) in itertools.product(left.items(), right.items()):
            if x.node.is_constant or y.node.is_constant:
                dependence = max(first.dependence, second.dependence)
                yield Key(times(first.factor, second.factor), dependence), multiply(x, y)
        for (first, x), (second, y) in itertools.product(_varying(left), _varying(right)):
            part = multiply(x, y)
            self.roots.add(part.node)
            yield Key(times(first.factor, second.factor), Dependence(part.node.level)), part

    def _switch(self, which: Node, cases: list[Node]) -> Iterator[tuple[Key, Part]]:
        """The sum of the cases, each with a factor of 0 or 1."""

        def switches(which: Any) -> list[Any]:
            return [which.astype(int) == number for number in range(len(cases))]

        for switch, case in zip(trace(switches, [which]).outputs, cases, strict=True):
            factor = self._factor(switch)
            for key, part in self.sum_of(case).items():
                yield Key(times(key.factor, factor), key.dependence), part


def _with_offset_once(total: Sum, offset: Node | None) -> Sum:
    """An affine operation has added its offset to every part, but only the plain one is due it."""
    if offset is None:
        return total
    return {_PLAIN: Part(offset, 0)} | {
        key: part
        if key == _PLAIN
        else Part.linear_in(derive(jax.lax.sub, part.node, offset), [part])
        for key, part in total.items()
    }


def _varying(total: Sum) -> list[tuple[Key, Part]]:
    """For each factor, the sum of the parts that are not constant."""
    parts = [(key, part) for key, part in total.items() if not part.node.is_constant]
    return list(
        collect(
            (key._replace(dependence=Dependence.NONLINEAR), part) for key, part in parts
        ).items()
    )


def _outputs_with(op: Operation, swaps: dict[int, Node]) -> list[Node]:
    return on_inputs(op, [swaps.get(*pair) for pair in enumerate(op.inputs)]).outputs
