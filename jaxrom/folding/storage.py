"""A fold as plain data, and the way back. Its code is derived again from the right-hand side."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.folding.fold import Fold
from jaxrom.folding.frame import Point
from jaxrom.folding.maps import MatrixKey, SeparableMap
from jaxrom.folding.program import FoldProgram, FoldSettings
from jaxrom.folding.traced import trace_rhs

_OTHER_TERMS = (
    "The right-hand side does not fold as it did when this model was saved. If it is the same "
    "function, this version of JAX traces it differently: call hyperreduce again."
)


def as_data(fold: Fold, probe: Point) -> dict[str, Any]:
    """The result at the probe is kept too, to show that the code is the same on loading."""
    program = fold.program

    def map_as_data(own: SeparableMap | None) -> Any:
        if own is None:
            return None
        # How many scalars a trace has depends on JAX's version, so only those in use are counted.
        return [
            ([program.scalars.index(number) for number in factor], source, matrix)
            for (factor, source), matrix in zip(own.blocks, own.matrices, strict=True)
        ]

    return {
        "free": program.traced.free,
        "recipe": dataclasses.asdict(program.settings),
        "entries": program.entries,
        "maps": list(map(map_as_data, (fold.rate, fold.memory, *fold.operands))),
        "probe": tuple(probe),
        "result": _at(fold, probe)[0],
    }


def from_data(data: dict[str, Any], rhs: RightHandSide, y: State, args: Args) -> tuple[Fold, Point]:
    traced = trace_rhs(rhs, y, [args], data["free"])
    settings = data["recipe"] | {"attained": list(map(np.asarray, data["recipe"]["attained"]))}
    probe = Point(*data["probe"])

    def map_from_data(own: Any) -> Any:
        if own is None:
            return None
        blocks = [MatrixKey(tuple(program.scalars[i] for i in factor), x) for factor, x, _ in own]
        return SeparableMap(tuple(matrix for _, _, matrix in own), tuple(blocks))

    try:
        program = FoldProgram(traced, FoldSettings(**settings), data["entries"])
        rate, memory, *operands = map(map_from_data, data["maps"])
        fold = Fold(tuple(operands), rate, memory, program)
        result, size = _at(fold, probe)
    except (TypeError, ValueError, LookupError, StopIteration) as error:
        raise ValueError(_OTHER_TERMS) from error
    limit = np.sqrt(jnp.finfo(traced.precision).eps) * size
    if not np.allclose(result, data["result"], rtol=0, atol=limit, equal_nan=True):
        raise ValueError(_OTHER_TERMS)
    return fold, probe


def _at(fold: Fold, point: Point) -> tuple[Any, Any]:
    """The result, and its size if nothing cancelled."""

    def evaluate(fold: Fold, point: Any) -> tuple[Any, Any]:
        bound = fold.bind(point.parameters)
        inputs = bound.inputs(point.t, point.z)
        return bound.rate(*inputs), bound.rate.magnitude(*inputs).max()

    return jax.device_get(fold.compile(evaluate)(point))
