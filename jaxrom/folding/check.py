"""The check that every fold passes when it is built: against the user's own function."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.core.solution import spread
from jaxrom.core.trees import index_leaves
from jaxrom.folding.fold import Fold, powers
from jaxrom.folding.frame import Frame, Point, Rows
from jaxrom.folding.maps import Source
from jaxrom.folding.operations import ITERATIVE
from jaxrom.folding.program import FoldProgram
from jaxrom.folding.subgraph import is_inexact
from jaxrom.folding.traced import TracedRhs
from jaxrom.folding.traversal import ancestors
from jaxrom.tracing.primitives import has_effects

# An iterative solve is linear only to its tolerance, which the trace does not show.
_ITERATIVE_ERROR = 1e-3
_SNAPSHOTS = 5
# How far the parameters are moved, in each direction, as a share of their size.
_MOVE = 0.3


class FoldMismatch(ValueError):
    """A fold does not give what its function does."""


def check_points(traced: TracedRhs, frame: Frame, points: Sequence[Point]) -> list[Point]:
    """Some snapshots, and two of them again at other parameters and times.

    A wrong factor can be right at the data's parameters, as θ² for θ is at 1. A function that may
    raise or call back is given only the data's own.
    """
    snapshots = spread(points, _SNAPSHOTS)
    if any(has_effects(op.equation) for op in ancestors(traced.outputs)):
        return snapshots
    rng, times = np.random.default_rng(0), [point.t for point in points]
    start, span = min(times), max(times) - min(times) or 1.0
    found = list(snapshots)
    for sign, point in ((1, snapshots[len(snapshots) // 2]), (-1, snapshots[-1])):
        parameters = [_moved(np.asarray(value), sign, rng) for value in point.parameters]
        moved = Point(start + span * rng.uniform(), point.z, jax.device_put(parameters))
        (y,) = frame.states([moved.z])
        if np.isfinite(np.asarray(traced.function(moved.t, y, moved.parameters))).all():
            found.append(moved)
    return found


def _moved(value: np.ndarray, sign: int, rng: np.random.Generator) -> np.ndarray:
    if value.dtype == bool:
        return np.asarray(~value) if sign > 0 else value
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    sizes = np.where(value != 0, value, np.abs(value).max(initial=0) or 1)
    return np.asarray(value + sign * _MOVE * rng.uniform(0.5, 1, value.shape) * sizes, value.dtype)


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

    compiled = fold.compile(evaluate)
    states = frame.states([point.z for point in points])
    expected = [
        frame.tests @ traced.rate(x.t, y, x.parameters) for x, y in zip(points, states, strict=True)
    ]
    # Waiting for each result keeps JAX from holding the work arrays of all the calls at once.
    results = [np.array(compiled(x, index_leaves(terms, i))) for i, x in enumerate(points)]
    found, magnitudes = np.swapaxes(np.array(results), 0, 1)

    nodes = [*traced.state, *(node for op in ancestors(traced.outputs) for node in op.outputs)]
    precision = max(float(jnp.finfo(node.dtype).eps) for node in nodes if is_inexact(node))
    gaps, sizes = np.abs(found - expected).max(axis=1), np.abs(expected).max(axis=1)
    # A moved point may have a far larger rate than the snapshots, and must not loosen their limit.
    sizes = np.maximum(sizes, sizes[:_SNAPSHOTS].max())
    magnitudes = np.maximum(magnitudes.max(axis=1), magnitudes[:_SNAPSHOTS].max())
    limits = precision ** (1 / 3) * np.maximum(sizes, magnitudes)
    limits += has_iterations(program) * _ITERATIVE_ERROR * sizes
    for gap, size, limit in zip(gaps, sizes, limits, strict=True):
        if not gap <= limit:
            raise FoldMismatch(
                f"The folded right-hand side misses the full one by {gap:.2g} in {size:.2g}. "
                "Unless rhs is impure, or is mostly round-off in this precision, that is a fault "
                'in jaxrom; use method="gappy" meanwhile.'
            )


def has_iterations(program: FoldProgram) -> bool:
    """Whether an iterative solve or a loop was taken to be linear."""
    folded = program.settings.fold_iterations
    return folded and any(op.kind in ITERATIVE for op in ancestors(program.traced.outputs))
