"""The non-linear terms on the data: at the snapshots' projections, each with a random tangent."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrom.basis.layout import cut
from jaxrom.core.scratch import work_array
from jaxrom.core.solution import spread
from jaxrom.core.tangents import linearize
from jaxrom.folding.frame import Frame, Point
from jaxrom.folding.selection import Kinds, TermSnapshots
from jaxrom.folding.subgraph import Vector, compile_graph, from_real, real_size, to_real
from jaxrom.folding.traced import TracedRhs
from jaxrom.tracing.graph import Node

SNAPSHOTS = 400
_FEWEST_SNAPSHOTS, _FOR_EACH_MODE = 40, 4
_MEMORY = 2**27  # They hold about this many numbers at most: 1 GB.
_HELD_OUT_EVERY = 5


class WholeTerms:
    """Every entry of some terms, as a function of a point."""

    def __init__(self, traced: TracedRhs, terms: list[Node], frame: Frame) -> None:
        def with_tangent(run: Any, t: Any, y: Vector, direction: Vector, parameters: Any) -> Any:
            def values(y: Vector) -> Vector:
                return to_real(run(t, *from_real(y, traced.state), *parameters))

            value, tangent = linearize(values, y)
            return value, tangent(direction)

        self._compiled = compile_graph(traced.inputs, terms, with_tangent)
        self._terms, self._frame = terms, frame

    def at(self, points: Sequence[Point]) -> dict[Node, Kinds]:
        if not self._terms:
            return {}
        frame, sizes = self._frame, list(map(real_size, self._terms))
        found = [work_array((2, len(points), size), float) for size in sizes]
        noise = np.random.default_rng(0).standard_normal((len(points), len(frame.directions)))
        states, directions = frame.states([x.z for x in points]), frame.changes(list(noise))
        for index, (point, y, direction) in enumerate(zip(points, states, directions, strict=True)):
            for kind, vector in enumerate(self._compiled(point.t, y, direction, point.parameters)):
                for vectors, piece in zip(found, cut(np.asarray(vector), sizes), strict=True):
                    vectors[kind, index] = piece
        return dict(zip(self._terms, found, strict=True))

    def snapshots(self, points: Sequence[Point], at_least: int) -> dict[Node, TermSnapshots]:
        """If there are few points, they are used again, with other tangents."""
        fit_in_memory = _MEMORY // max(2 * sum(map(real_size, self._terms)), 1)
        wanted = max(SNAPSHOTS, at_least, _FOR_EACH_MODE * len(self._frame.directions))
        count = min(wanted, max(fit_in_memory, _FEWEST_SNAPSHOTS))
        points = spread(points, count)
        sources = np.arange(count) % len(points)
        held = sources % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
        found = self.at([points[source] for source in sources])
        return {term: TermSnapshots(vectors, held) for term, vectors in found.items()}
