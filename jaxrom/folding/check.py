"""The check that every fold passes when it is built: against the user's own function."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrom.core.trees import index_leaves
from jaxrom.folding.fold import Fold, powers
from jaxrom.folding.frame import Frame, Point, Rows
from jaxrom.folding.maps import Source
from jaxrom.folding.operations import ITERATIVE
from jaxrom.folding.program import FoldProgram
from jaxrom.folding.subgraph import is_inexact
from jaxrom.folding.traversal import ancestors
from jaxrom.runtime.offline import offline_jit

# An iterative solve is linear only to its tolerance, which the trace does not show.
_ITERATIVE_ERROR = 1e-3
CHECKS = 5  # How many snapshots a fold is checked at.


class FoldMismatch(ValueError):
    """A fold does not give what its function does."""


def check(fold: Fold, frame: Frame, points: Sequence[Point], terms: dict[Source, Rows]) -> None:
    """Check a fold whose maps read whole terms, given those at each point, and so is exact."""
    program, traced = fold.program, fold.program.traced

    def evaluate(fold: Fold, point: Any, whole: dict[Source, Any]) -> tuple[Any, Any]:
        bound = fold.bind(point.parameters)
        scalars, sources = bound.scalars(point.t), powers(point.z, bound.rate) | whole
        for number, term in enumerate(program.sampled):
            # The sampled entries come from the fold's own code, so that it is checked too.
            source, places = program.source(term), program.places(term)
            entries = bound.term(number, point.t, scalars, sources).astype(whole[source].dtype)
            sources[source] = whole[source].at[places].set(entries)
        return bound.rate(scalars, sources), bound.rate.magnitude(scalars, sources)

    compiled = offline_jit(evaluate, rarely_run=True)
    states = frame.states([point.z for point in points])
    expected = [
        frame.tests @ traced.rate(x.t, y, x.parameters) for x, y in zip(points, states, strict=True)
    ]
    results = [compiled(fold, x, index_leaves(terms, i)) for i, x in enumerate(points)]
    found, magnitudes = np.swapaxes(np.array(results), 0, 1)

    nodes = [*traced.state, *(node for op in ancestors(traced.outputs) for node in op.outputs)]
    precision = max(float(jnp.finfo(node.dtype).eps) for node in nodes if is_inexact(node))
    gap, size = np.abs(found - expected).max(), np.abs(expected).max()
    limit = precision ** (1 / 3) * max(size, magnitudes.max())
    if not gap <= limit + has_iterations(program) * _ITERATIVE_ERROR * size:
        raise FoldMismatch(
            f"The folded right-hand side misses the full one by {gap:.2g} in {size:.2g}. Unless "
            "rhs is impure, or is mostly round-off in this precision, that is a fault in jaxrom; "
            'use method="gappy" meanwhile.'
        )


def has_iterations(program: FoldProgram) -> bool:
    """Whether an iterative solve or a loop was taken to be linear."""
    folded = program.settings.fold_iterations
    return folded and any(op.name in ITERATIVE for op in ancestors(program.traced.outputs))
