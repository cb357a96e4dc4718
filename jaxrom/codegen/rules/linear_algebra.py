"""Products, and the factors and solves that XLA leaves to LAPACK. Those are written in JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from jaxrom.codegen.rules.elementwise import converted, formula
from jaxrom.codegen.rules.moves import padded
from jaxrom.codegen.rules.reductions import sliding_windows
from jaxrom.codegen.translator import Application, NoRuleError, Rule, Translator
from jaxrom.codegen.views import Index, View, other_axes
from jaxrom.core.tangents import bind
from jaxrom.tracing.graph import Level, Node
from jaxrom.tracing.trace import trace

Matrix = Inexact[Array, "rows columns"]


def _add_products(code: Translator, total: View, left: View, right: View) -> None:
    """All three have the shape of the loops. Those that sum come first, so the last vectorises."""
    add, multiply = ("or", "and") if total.dtype.kind == "b" else ("add", "mul")

    def added(i: Index) -> str:
        product = formula(code, multiply, [left.at(i), right.at(i)], [total.dtype])
        return formula(code, add, [total.at(i), product], [total.dtype])

    code.assign(total, added)


def _dot(code: Translator, op: Application) -> list[View]:
    (summed, batch), result = op.params["dimension_numbers"], code.filled(op.results[0], 0)
    left, right = (
        code.packed(x.axes([*own, *shared, *other_axes(x.ndim, [*own, *shared])]))
        for x, own, shared in zip(op.inputs, summed, batch, strict=True)
    )
    left, right = (converted(code, x, result.dtype) for x in (left, right))
    common = len(summed[0]) + len(batch[0])
    shape = left.shape + right.shape[common:]
    right = right.broadcast(shape, [*range(common), *range(left.ndim, len(shape))])
    _add_products(code, result.broadcast(shape), left.broadcast(shape, range(left.ndim)), right)
    return [result]


def _convolution(code: Translator, op: Application) -> list[View]:
    params, result = op.params, code.filled(op.results[0], 0)
    if params["batch_group_count"] != 1:
        raise NoRuleError("with groups in the batch")
    # Each then has the batch or the filters first, the features second, and then space.
    x, kernel, total = (
        converted(code, array, result.dtype).axes(order)
        for array, order in zip([*op.inputs, result], params["dimension_numbers"], strict=True)
    )
    ends = zip(params["padding"], params["lhs_dilation"], strict=True)
    config = [(0, 0, 0)] * 2 + [(*pair, dilation - 1) for pair, dilation in ends]
    x = padded(code, x, code.constant(0, x.dtype), config)
    features, filters = kernel.shape[1], kernel.shape[0] // params["feature_group_count"]
    window, count = (1, *kernel.shape[1:]), (total.shape[0], filters, *total.shape[2:])
    dilations, steps = (1, 1, *params["rhs_dilation"]), (1, 0, *params["window_strides"])
    for group in range(params["feature_group_count"]):
        own = x.along(1, group * features, features)
        windows = sliding_windows(own, window, dilations, count, steps)
        weights = kernel.along(0, group * filters, filters)
        weights = weights.broadcast(windows.shape, [x.ndim + 1, *range(1, x.ndim)])
        part = total.along(1, group * filters, filters).broadcast(windows.shape)
        _add_products(code, part, windows, weights)
    return [result]


def _lu(matrix: Matrix) -> tuple[Matrix, Int[Array, " pivots"], Int[Array, " rows"]]:
    """With LAPACK's choice of pivots, and like it past one that is zero."""
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)

    def eliminate(k: Array, carry: Any) -> Any:
        matrix, pivots, order = carry
        sizes = abs(matrix[:, k].real) + abs(matrix[:, k].imag)
        pivot = jnp.argmax(jnp.where(rows >= k, sizes, -1)).astype(jnp.int32)
        swapped = rows.at[k].set(pivot).at[pivot].set(k)
        matrix = matrix[swapped]
        row, column = matrix[k], matrix[:, k]
        factors = jnp.where(rows > k, column / jnp.where(row[k] == 0, 1, row[k]), 0)
        matrix -= factors[:, None] * jnp.where(columns > k, row, 0)
        matrix = matrix.at[:, k].set(jnp.where(rows > k, factors, column))
        return matrix, pivots.at[k].set(pivot), order[swapped]

    count = jnp.int32(min(matrix.shape))
    return jax.lax.fori_loop(
        jnp.int32(0), count, eliminate, (matrix, rows[: min(matrix.shape)], rows)
    )


def _permutation(pivots: Int[Array, " pivots"], *, permutation_size: int) -> Int[Array, " rows"]:
    def swap(k: Array, order: Array) -> Array:
        return order.at[k].set(order[pivots[k]]).at[pivots[k]].set(order[k])

    return jax.lax.fori_loop(0, len(pivots), swap, jnp.arange(permutation_size, dtype=jnp.int32))


def _triangular_solve(
    a: Matrix,
    b: Matrix,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Matrix:
    a = a.conj() if conjugate_a else a
    if transpose_a == left_side:
        a, lower = a.T, not lower
    rows = jnp.arange(len(a))

    def substitute(x: Matrix, k: Array) -> tuple[Matrix, None]:
        found = x[k] if unit_diagonal else x[k] / a[k, k]
        is_open = rows > k if lower else rows < k
        return jnp.where(is_open[:, None], x - a[:, k, None] * found, x).at[k].set(found), None

    x, _ = jax.lax.scan(substitute, b if left_side else b.T, rows, reverse=not lower)
    return x if left_side else x.T


def _cholesky(matrix: Matrix) -> Matrix:
    rows = jnp.arange(len(matrix))

    def next_column(factor: Matrix, k: Array) -> tuple[Matrix, None]:
        rest = matrix[:, k] - factor @ factor[k].conj()
        return factor.at[:, k].set(jnp.where(rows >= k, rest / jnp.sqrt(rest[k].real), 0)), None

    factor, _ = jax.lax.scan(next_column, jnp.zeros_like(matrix), rows)
    return jnp.where(jnp.isfinite(factor).all(), factor, jnp.nan)


def _batched(function: Callable[..., Any], ndim: int = 2) -> Rule:
    """`ndim` is that of the first operand outside a batch."""

    def rule(code: Translator, op: Application) -> list[View]:
        batched = functools.partial(function, **op.params)
        for _ in op.inputs[0].shape[:-ndim]:
            batched = jax.vmap(batched)  # type: ignore[assignment]
        return code.call(batched, *op.inputs)

    return rule


def _sparse_product(code: Translator, op: Application) -> list[View]:
    """`trace` writes it as a gather and a sum by segments."""
    views = {
        Node.constant(x.value()) if x.is_constant else Node(x.shape, x.dtype, Level.STATE): x
        for x in op.inputs
    }
    graph = trace(functools.partial(bind, op.equation), list(views))
    for part in graph.operations:
        if part.name.endswith("_dot_general"):
            raise NoRuleError("of a batch, or with indices that change")
        inputs = [views.get(node) or code.constant(node.value()) for node in part.inputs]
        views.update(zip(part.outputs, code.apply(Application(part.equation, inputs)), strict=True))
    return [views[node] for node in graph.outputs]


RULES: dict[str, Rule] = {
    "bcoo_dot_general": _sparse_product,
    "bcsr_dot_general": _sparse_product,
    "cholesky": _batched(_cholesky),
    "conv_general_dilated": _convolution,
    "dot_general": _dot,
    "lu": _batched(_lu),
    "lu_pivots_to_permutation": _batched(_permutation, 1),
    "triangular_solve": _batched(_triangular_solve),
}
