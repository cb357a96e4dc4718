"""Rewriting a graph so that what is linear or polynomial is written in sums and products."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrom.folding.operations import CUSTOM, PRODUCTS, linear_operands
from jaxrom.folding.solves import with_constant_settings
from jaxrom.folding.subgraph import compile_graph, from_real, is_inexact, real_size, to_real
from jaxrom.folding.traversal import Rule, ancestors, before_broadcasts, derive, on_inputs, replace
from jaxrom.tracing.graph import MOST_SCALARS, Level, Node, Operation
from jaxrom.tracing.trace import trace

_HIGHEST_POWER = 16


def rewrite(outputs: Sequence[Node]) -> list[Node]:
    return replace(outputs, {}, lambda op: _RULES[op.kind](op) if op.kind in _RULES else None)


def _power(op: Operation) -> list[Node] | None:
    """A whole power is a product, and so is an even power of a modulus."""
    base, exponent = op.inputs[0], _exponent(op)
    if exponent not in range(1, _HIGHEST_POWER + 1) or base.struct != op.outputs[0].struct:
        return None
    count = int(exponent)
    if base.operation is not None and base.operation.kind == "abs" and count % 2 == 0:
        base = derive(lambda x: (x * x.conj()).real, *base.operation.inputs, source=op.source)
        count //= 2
    return [derive(lambda x: functools.reduce(operator.mul, [x] * count), base, source=op.source)]


def _exponent(op: Operation) -> Any:
    if op.kind != "pow":
        return op.params.get("y", 2)
    exponent = before_broadcasts(op.inputs[1])
    known = exponent.is_constant and exponent.size == 1
    return np.real_if_close(exponent.value()).item() if known else None


def _quotient(op: Operation) -> list[Node] | None:
    """Division by a function of t and args is a product with its reciprocal."""
    numerator, denominator = op.inputs
    if denominator.level not in (Level.PARAMETER, Level.TIME) or not is_inexact(denominator):
        return None
    return [derive(jax.lax.mul, numerator, _reciprocal(denominator, op.source), source=op.source)]


def _reciprocal(node: Node, source: str) -> Node:
    """1 / node, taken of each of its factors, so that a scalar among them stays a scalar."""
    op = node.operation
    is_product = op is not None and op.kind in ("mul", "broadcast_in_dim", "convert_element_type")
    if op and is_product and node.size > MOST_SCALARS and all(map(is_inexact, op.inputs)):
        return on_inputs(op, [_reciprocal(factor, source) for factor in op.inputs]).outputs[0]
    return derive(lambda x: 1 / x, node, source=source)


def _inner_product(op: Operation) -> list[Node] | None:
    """The inner product of two fields is the sum of a term that can be sampled."""
    (summed, batched), (left, right) = op.params["dimension_numbers"], op.inputs
    length = math.prod(left.shape[axis] for axis in summed[0])
    if left.is_constant or right.is_constant or not left.size == right.size == length:
        return None
    if batched[0] or not is_inexact(left):
        return None
    (output,) = op.outputs

    def total(*operands: Any) -> Any:
        x, y = (
            jnp.moveaxis(operand, axes, range(len(axes))).ravel().astype(output.dtype)
            for operand, axes in zip(operands, summed, strict=True)
        )
        return jnp.sum(x * y).reshape(output.shape)

    return [derive(total, left, right, source=op.source)]


def _custom_derivative(op: Operation) -> list[Node] | None:
    """Look inside a polynomial whose own rule gives its true derivative."""
    varying = list(dict.fromkeys(node for node in op.inputs if not node.is_constant))
    if op.level < Level.STATE or not all(map(is_inexact, varying + op.outputs)):
        return None
    fresh = {node: Node(node.shape, node.dtype, node.level) for node in varying}
    closed = on_inputs(op, [fresh.get(node, node) for node in op.inputs])
    body = jaxpr_as_fun(op.params["call_jaxpr"])
    opened = rewrite(trace(body, closed.inputs, op.source, op.depth).outputs)
    polynomial = all(
        inner.level < Level.STATE or inner.kind in PRODUCTS or linear_operands(inner)
        for inner in ancestors(opened)
    )
    if polynomial and _same_derivative(list(fresh.values()), closed.outputs, opened):
        return replace(opened, {copy: node for node, copy in fresh.items()})
    return None


def _same_derivative(inputs: list[Node], first: list[Node], second: list[Node]) -> bool:
    def gradients(run: Any, x: Any, weights: Any) -> list[Any]:
        def total(x: Any, outputs: slice) -> Any:
            return weights @ to_real(run(*from_real(x, inputs))[outputs])

        return [jax.grad(total)(x, half) for half in (slice(len(first)), slice(len(first), None))]

    rng = np.random.default_rng(0)
    x, weights = (rng.standard_normal(sum(map(real_size, nodes))) for nodes in (inputs, first))
    try:
        own, true = map(np.asarray, compile_graph(inputs, first + second, gradients)(x, weights))
    except (TypeError, ValueError, NotImplementedError):  # A rule that has no transpose.
        return False
    precision = max(jnp.finfo(node.dtype).eps for node in inputs)
    return bool(np.linalg.norm(own - true) <= np.sqrt(precision) * np.linalg.norm(true))


_RULES: dict[str, Rule] = {
    **dict.fromkeys(["integer_pow", "pow", "square"], _power),
    **dict.fromkeys(CUSTOM, _custom_derivative),
    "custom_linear_solve": with_constant_settings,
    "div": _quotient,
    "dot_general": _inner_product,
}
