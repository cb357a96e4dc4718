"""An iterative solve with a constant operator, freed of all else that it takes from the state."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrom.folding.traversal import on_inputs, replace
from jaxrom.tracing.graph import Node, Operation
from jaxrom.tracing.trace import trace


def with_constant_settings(op: Operation) -> list[Node] | None:
    """A first guess becomes zero, and a tolerance that grows with the load that of a unit load."""
    edges = [0, *itertools.accumulate(op.params["const_lengths"])]
    operator, settings, loads = (op.inputs[i:j] for i, j in itertools.pairwise([*edges[::2], None]))
    if not _all_constant(operator) or _all_constant(settings) or len(loads) != len(op.outputs):
        return None
    shapes = [load.struct for load in loads]
    settings = [
        Node.constant(np.zeros(x.shape, x.dtype)) if not x.is_constant and x.struct in shapes else x
        for x in settings
    ]
    if _all_constant(settings):
        return on_inputs(op, operator + settings + loads).outputs
    entry = 1 / np.sqrt(sum(load.size for load in loads))
    settings = replace(
        settings, {x: Node.constant(np.full(x.shape, entry, x.dtype)) for x in loads}
    )
    if not _all_constant(settings) or op.params["jaxprs"].transpose_solve is None:
        return None

    def solve(*values: Any) -> list[Any]:
        def bound(number: int) -> Callable[[list[Any]], list[Any]]:
            function = jaxpr_as_fun(op.params["jaxprs"][number])
            return lambda xs: function(*values[edges[number] : edges[number + 1]], *xs)

        product, inverse, transposed = map(bound, (0, 2, 3))
        solvers = map(_at_unit_size, (inverse, transposed))
        return jax.lax.custom_linear_solve(product, list(values[edges[-1] :]), *solvers)

    return trace(solve, operator + settings + loads, op.source, op.depth).outputs


def _at_unit_size(inverse: Callable[[list[Any]], list[Any]]) -> Callable[..., list[Any]]:
    def solve(_: Any, loads: list[Any]) -> list[Any]:
        size = jnp.sqrt(sum(jnp.sum(abs(load) ** 2) for load in loads))
        units = [(load / jnp.where(size > 0, size, 1)).astype(load.dtype) for load in loads]
        return [(size * x).astype(x.dtype) for x in inverse(units)]

    return solve


def _all_constant(nodes: list[Node]) -> bool:
    return all(node.is_constant for node in nodes)
