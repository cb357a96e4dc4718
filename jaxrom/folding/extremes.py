"""A global maximum or minimum, taken over only the entries that attain it on the snapshots."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrom.folding.frame import Frame, Point
from jaxrom.folding.operations import EXTREMES, is_nonlocal
from jaxrom.folding.subgraph import Vector, compile_graph, from_real, is_inexact
from jaxrom.folding.traced import TracedRhs
from jaxrom.folding.traversal import ancestors, derive, replace
from jaxrom.restriction.entries import Ids
from jaxrom.tracing.graph import Node, Operation


def is_extreme(op: Operation, state_size: int) -> bool:
    return op.kind in EXTREMES and is_inexact(op.outputs[0]) and is_nonlocal(op, state_size)


def _extremes(traced: TracedRhs) -> list[Operation]:
    return [op for op in ancestors(traced.outputs) if is_extreme(op, traced.state_size)]


def every_entry(traced: TracedRhs) -> list[Ids]:
    return [np.arange(op.inputs[0].size // op.outputs[0].size) for op in _extremes(traced)]


def attained(
    traced: TracedRhs, frame: Frame, points: Sequence[Point], checks: Sequence[Point], tol: float
) -> list[Ids]:
    """For each extreme, entries that come within `tol` of it at the points, and meet the checks."""
    extremes = _extremes(traced)
    if not extremes:
        return []

    def shortfalls(run: Any, t: Any, y: Vector, parameters: list[Any]) -> list[Any]:
        found = []
        for op, value in zip(
            extremes, run(t, *from_real(y, traced.state), *parameters), strict=True
        ):
            lines = _lines(op, value if op.kind == "reduce_max" else -value)
            top = lines.max(axis=1, keepdims=True)
            found.append((top - lines <= tol * abs(top), lines == top))
        return found

    operands = [op.inputs[0] for op in extremes]
    find = compile_graph(traced.inputs, operands, shortfalls, settings=(tol, *extremes))
    every = [*checks, *points]
    states = frame.states([point.z for point in every])
    found = [find(point.t, y, point.parameters) for point, y in zip(every, states, strict=True)]
    return [
        _cover(np.vstack([at[number][index < len(checks)] for index, at in enumerate(found)]))
        for number in range(len(extremes))
    ]


def _cover(near: Float[np.ndarray, "lines entries"]) -> Ids:
    """A few entries, of which each line has one that is near its extreme."""
    chosen, near = [], near[near.any(axis=1)]
    while len(near):
        chosen.append(int(near.sum(axis=0).argmax()))
        near = near[~near[:, chosen[-1]]]
    return np.unique(chosen or [0])


def narrow(traced: TracedRhs, entries: Sequence[Ids]) -> TracedRhs:
    """The graph in which the extremes, in order, are taken over these entries."""
    remaining = iter(entries)

    def rule(op: Operation) -> list[Node] | None:
        if not is_extreme(op, traced.state_size):
            return None
        kept, extreme = next(remaining), jnp.max if op.kind == "reduce_max" else jnp.min

        def narrowed(value: Any) -> Any:
            return extreme(_lines(op, value)[:, kept], axis=1).reshape(op.outputs[0].shape)

        return [derive(narrowed, op.inputs[0], source=op.source)]

    outputs = replace(traced.outputs, {}, rule) if entries else traced.outputs
    return dataclasses.replace(traced, outputs=outputs)


def _lines(op: Operation, value: Any) -> Any:
    """The operand, with a row for each entry of the result."""
    axes = op.params["axes"]
    length = math.prod(value.shape[axis] for axis in axes)
    return jnp.moveaxis(value, axes, range(-len(axes), 0)).reshape(-1, length)
