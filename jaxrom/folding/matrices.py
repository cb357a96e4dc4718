"""The matrices of linear stretches: modes are pushed forwards, and tests pulled backwards."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxrom.basis.layout import cut
from jaxrom.core.tangents import bind
from jaxrom.folding.expansion import Expansion
from jaxrom.folding.frame import STATES_AT_ONCE, Frame, Rows
from jaxrom.folding.maps import COORDINATES, ONE, MatrixKey
from jaxrom.folding.parts import Dependence, Factor, Sum
from jaxrom.folding.splitting import Splitting
from jaxrom.folding.subgraph import Vector, compile_graph, from_real, real_ids, real_size, to_real
from jaxrom.restriction.entries import Ids
from jaxrom.tracing.graph import Node, Operation
from jaxrom.tracing.primitives import with_explicit_modes

Matrices = dict[MatrixKey, np.ndarray]

_VALUES_AT_ONCE = 2**23


class Functionals(NamedTuple):
    """`size` linear functionals of some values: Σ testsᵢ · sumᵢ. Tests are dense or sparse."""

    sums: list[Sum]
    tests: list[Any]
    size: int

    @classmethod
    def of_rate(cls, expansion: Expansion, frame: Frame) -> "Functionals":
        sizes = list(map(real_size, expansion.traced.outputs))
        return cls(expansion.outputs, cut(frame.tests, sizes), len(frame.tests))

    @classmethod
    def of_entries(cls, expansion: Expansion, nodes: list[Node], ids: list[Ids]) -> "Functionals":
        places = list(map(real_ids, nodes, ids))
        edges = [0, *itertools.accumulate(map(len, places))]
        tests = [
            scipy.sparse.csr_array(
                (np.ones(len(own)), (start + np.arange(len(own)), own)),
                shape=(edges[-1], real_size(node)),
            )
            for node, own, start in zip(nodes, places, edges, strict=False)
        ]
        return cls([expansion.sums[node] for node in nodes], tests, edges[-1])

    def parts(self, affine: bool) -> Iterator[tuple[Factor, Sum, Any]]:
        """Each affine part, or each other part, with its factor and its tests."""
        for total, tests in zip(self.sums, self.tests, strict=True):
            for key, part in total.items():
                if (key.dependence == Dependence.AFFINE) == affine:
                    yield key.factor, {key: part}, tests


def push_forward(state: list[Node], frame: Frame, outputs: Sequence[Functionals]) -> list[Matrices]:
    """For each set of functionals, the b and L of its affine parts, Σ θ (b + L z)."""
    found: list[Matrices] = [{} for _ in outputs]
    parts = [
        (matrices, factor, _node_of(part), tests)
        for matrices, functionals in zip(found, outputs, strict=True)
        for factor, part, tests in functionals.parts(affine=True)
    ]

    def with_tangents(run: Any, y: Vector, direction: Vector) -> Any:
        def values(y: Vector) -> list[Vector]:
            return [to_real([value]) for value in run(*from_real(y, state))]

        return jax.jvp(values, (y,), (direction,))

    push = compile_graph(state, [node for _, _, node, _ in parts], with_tangents)
    origin, columns = jax.device_put(frame.origin), []
    size = max(sum(real_size(node) for _, _, node, _ in parts), 1)
    at_once = min(max(_VALUES_AT_ONCE // size, 1), STATES_AT_ONCE)
    for start in range(0, len(frame.directions), at_once):
        directions = frame.directions[start : start + at_once]
        pushed = jax.device_get([push(origin, direction) for direction in directions])
        values, tangents = pushed[0][0], zip(*(own for _, own in pushed), strict=True)
        pairs = zip(parts, tangents, strict=True)
        columns.append([tests @ np.array(vectors).T for (*_, tests), vectors in pairs])
    for number, (matrices, factor, _, tests) in enumerate(parts):
        accumulate(matrices, MatrixKey(factor, ONE), (tests @ values[number])[:, None])
        linear = np.hstack([column[number] for column in columns])
        accumulate(matrices, MatrixKey(factor, COORDINATES), linear)
    return found


def pull_back(splitting: Splitting, functionals: Functionals) -> dict[tuple[Factor, Node], Rows]:
    """The Λ of the other parts, Σ θ Λ g, for each factor θ and each whole term g."""
    parts = list(functionals.parts(affine=False)) if functionals.size else []
    found: dict[tuple[Factor, Node], Rows] = {}
    for factor in dict.fromkeys(factor for factor, _, _ in parts):
        sums = [part for own, part, _ in parts if own == factor]
        tests = [tests for own, _, tests in parts if own == factor]
        terms = splitting.terms_of(sums)
        matrices = transposed(terms, list(map(_node_of, sums)))(tests, None)
        pieces = cut(matrices, list(map(real_size, terms)))
        found |= {(factor, term): piece for term, piece in zip(terms, pieces, strict=True)}
    return found


def transposed(inputs: list[Node], outputs: list[Node]) -> Any:
    """A function that gives Σ testsᵢ · ∂outputᵢ/∂inputs, at given inputs or for None at zero."""

    def gradient(run: Any, x: Vector, weights: list[Vector]) -> Vector:
        def total(x: Vector) -> Any:
            pairs = zip(weights, run(*from_real(x, inputs)), strict=True)
            return sum(jnp.sum(weight * to_real([value])) for weight, value in pairs)

        return jax.grad(total)(x)

    pull = compile_graph(inputs, outputs, gradient, _transposable)

    def rows(tests: list[Any], x: np.ndarray | None) -> Rows:
        at = jax.device_put(np.zeros(sum(map(real_size, inputs))) if x is None else x)
        count = tests[0].shape[0]
        return np.stack([pull(at, [_row(own, i) for own in tests]) for i in range(count)])

    return rows


def accumulate(matrices: Matrices, block: MatrixKey, matrix: np.ndarray) -> None:
    matrices[block] = matrices[block] + matrix if block in matrices else matrix


def _node_of(part: Sum) -> Node:
    (only,) = part.values()
    return only.node


def _row(tests: Any, number: int) -> np.ndarray:
    return tests[[number]].toarray()[0] if scipy.sparse.issparse(tests) else tests[number]


def _transposable(op: Operation, operands: list[Any]) -> list[Any]:
    """The operation, in a form whose transpose is right.

    `where(k > 0, x / k, 0)` is finite, but its transpose is 0 / 0. Such entries are dropped.
    """
    if op.name == "div" and op.inputs[1].is_constant:
        pole = operands[1] == 0
        (quotient,) = op.apply(operands[0], jnp.where(pole, 1, operands[1]))
        return [jnp.where(pole, 0, quotient)]
    if op.name == "mul":
        operands = [
            jnp.where(jnp.isfinite(value), value, 0) if node.is_constant else value
            for node, value in zip(op.inputs, operands, strict=True)
        ]
    return bind(with_explicit_modes(op.equation), *operands)
