"""Running a part of a graph on whole arrays. Folding sees all values as real vectors.

A complex entry is a pair of real ones, since `conj`, `real` and `irfft` are linear over the reals
only.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.basis.layout import cut
from jaxrom.folding.traversal import ancestors
from jaxrom.restriction.entries import Ids
from jaxrom.runtime.offline import offline_jit
from jaxrom.runtime.stale import cached
from jaxrom.tracing.graph import Node, Operation

Vector = Float[Array, " _"]
Apply = Callable[[Operation, list[Any]], list[Any]]


def is_complex(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.complexfloating))


def is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def real_size(value: Any) -> int:
    return math.prod(value.shape) * (2 if is_complex(value) else 1)


def real_ids(node: Node, ids: Ids) -> Ids:
    """Where these entries of the node stand in its real vector."""
    return np.add.outer(2 * ids, [0, 1]).ravel() if is_complex(node) else ids.ravel()


def to_real(arrays: Sequence[Any]) -> Vector:
    pieces = [jnp.stack([x.real, x.imag], axis=-1) if is_complex(x) else x for x in arrays]
    return jnp.concatenate([jnp.ravel(piece) for piece in pieces])


def from_real(vector: Vector, likes: Sequence[Any]) -> list[Array]:
    """The inverse of `to_real`, for arrays of these shapes and types."""
    arrays = []
    for piece, like in zip(cut(vector, list(map(real_size, likes))), likes, strict=True):
        if is_complex(like):
            pairs = piece.reshape(-1, 2)
            piece = jax.lax.complex(pairs[:, 0], pairs[:, 1])
        arrays.append(piece.reshape(like.shape).astype(like.dtype))
    return arrays


def _as_traced(op: Operation, operands: list[Any]) -> list[Any]:
    return op.apply(*operands)


def compile_graph(
    inputs: Sequence[Node],
    outputs: Sequence[Node],
    use: Callable[..., Any],
    apply: Apply = _as_traced,
    settings: Hashable = None,
) -> Callable[..., Any]:
    """`use(run, *arguments)` compiled, where `run(*inputs)` gives the outputs.

    Folds of one function share the program, so `use` may depend only on the nodes and `settings`.
    """
    key = use.__code__, tuple(inputs), tuple(outputs), apply, settings
    return cached(key, lambda: _compile(inputs, outputs, use, apply))


def _compile(
    inputs: Sequence[Node], outputs: Sequence[Node], use: Callable[..., Any], apply: Apply
) -> Callable[..., Any]:
    """The graph's constants are passed as arguments: XLA is slow to compile large ones in."""
    operations = ancestors(outputs, set(inputs))
    constants = [node for node in _read_by(operations, outputs) if node.is_constant]
    _work_out(constants)

    def call(values: list[Any], *arguments: Any) -> Any:
        def run(*given: Any) -> list[Any]:
            known = dict(zip([*constants, *inputs], [*values, *given], strict=True))
            return _interpret(operations, known, outputs, apply)

        with jax.default_matmul_precision("highest"):
            return use(run, *arguments)

    compiled = offline_jit(call, max((node.size for node in inputs), default=0))
    return functools.partial(compiled, jax.device_put([node.known for node in constants]))


def _work_out(constants: list[Node]) -> None:
    """Find their values in one program, where `Node.value` compiles each operation by itself."""
    missing = [node for node in constants if node.known is None]
    if not missing:
        return
    operations = ancestors(missing, constants=True)
    sources = [node for node in _read_by(operations, []) if node.known is not None]

    def run(values: list[Any]) -> list[Any]:
        return _interpret(operations, dict(zip(sources, values, strict=True)), missing, _as_traced)

    values = offline_jit(run, rarely_run=True)([node.known for node in sources])
    for node, value in zip(missing, values, strict=True):
        node.known = value


def _read_by(operations: list[Operation], outputs: Sequence[Node]) -> list[Node]:
    return list(dict.fromkeys([*(node for op in operations for node in op.inputs), *outputs]))


def _interpret(
    operations: list[Operation], values: dict[Node, Any], outputs: Sequence[Node], apply: Apply
) -> list[Any]:
    for op in operations:
        results = apply(op, [values[node] for node in op.inputs])
        for node, result in zip(op.outputs, results, strict=True):
            values.setdefault(node, result)
    return [values[node] for node in outputs]
