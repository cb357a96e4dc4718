"""What folding knows of each primitive: in which operands it is linear, and how far it reaches."""

import itertools
import math

import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrom.folding.subgraph import is_inexact
from jaxrom.folding.traversal import ancestors, on_inputs, replace
from jaxrom.restriction.local import Need
from jaxrom.tracing.graph import MOST_SCALARS, Level, Node, Operation
from jaxrom.tracing.primitives import UNLISTED
from jaxrom.tracing.trace import loop_sizes, trace

POINTWISE = {"add", "add_any", "complex", "conj", "convert_element_type", "div", "imag", "mul"}
POINTWISE |= {"neg", "real", "select_n", "sub"}
# The two operands of each product. Any others are its indices.
PRODUCTS = {
    "bcoo_dot_general": (0, 2),
    "conv_general_dilated": (0, 1),
    "dot_general": (0, 1),
    "mul": (0, 1),
}
CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
EXTREMES = {"reduce_max", "reduce_min"}
# These are taken to be linear until the fold's check says otherwise: they may stop too early.
ITERATIVE = {"custom_linear_solve", "linear_solve", "scan"}

_LINEAR_IN_ALL = """
    add add_any broadcast_in_dim complex concatenate conj convert_element_type cumsum fft imag neg
    pad real reduce_sum reduce_window_sum reshape rev slice split squeeze stack sub tile transpose
    unstack
"""
_LINEAR_IN: dict[str, slice] = {
    **dict.fromkeys(_LINEAR_IN_ALL.split(), slice(None)),
    **dict.fromkeys(["div", "dynamic_slice", "gather"], slice(1)),
    **dict.fromkeys(["spsolve", "triangular_solve", "tridiagonal_solve"], slice(-1, None)),
    **dict.fromkeys(
        ["scatter", "scatter-add", "scatter_add", "scatter-sub", "scatter_sub"], slice(0, 3, 2)
    ),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
_GLOBAL = {"bcoo_dot_general", "custom_linear_solve", "fft", "scan", "spsolve", "while"}
_GLOBAL |= {"linear_solve", "triangular_solve", "tridiagonal_solve", "cond", UNLISTED}


def linear_operands(op: Operation, known: Level = Level.CONSTANT) -> list[int] | None:
    """The operands in which the operation is jointly linear, if all its others are `known`.

    A loop may add a constant as well: see `offsets`.
    """
    numbers = list(range(len(op.inputs)))
    varying = [number for number in numbers if op.inputs[number].level > known]
    if op.kind == "custom_linear_solve":
        linear = numbers[sum(op.params["const_lengths"]) :]
        if len(linear) < sum(map(is_inexact, op.outputs)):  # The solver's own further results.
            return None
    elif op.kind == "linear_solve":  # Lineax's. A lone operand that varies is taken for the load.
        linear = varying[:1]
    elif op.kind == "scan":
        linear = _linear_in_loop(op, set(varying))
    elif op.kind in PRODUCTS:
        linear = [number for number in PRODUCTS[op.kind] if number in varying][:1]
    elif op.kind in _LINEAR_IN and not _fills_in(op) and not _rounds(op):
        linear = numbers[_LINEAR_IN[op.kind]]
    else:
        return None
    fixed = set(varying) <= set(linear)
    smooth = all(is_inexact(op.inputs[number]) for number in linear)
    return linear if linear and fixed and smooth and any(map(is_inexact, op.outputs)) else None


def offsets(op: Operation, linear: list[int]) -> list[Node | None]:
    """For each output, its value when the linear operands are zero, or None if that is zero."""
    if op.kind != "scan":
        return [None] * len(op.outputs)
    inputs = [zeros_like(x) if number in linear else x for number, x in enumerate(op.inputs)]
    outputs = on_inputs(op, inputs).outputs
    return [x if is_inexact(x) and np.any(np.asarray(x.value())) else None for x in outputs]


def zeros_like(node: Node) -> Node:
    return Node.constant(np.broadcast_to(np.zeros((), node.dtype), node.shape))


def is_guard(cases: list[Node]) -> bool:
    """Whether the choice is that of `trace`, which stops the gradients of a branch not taken."""
    stop = cases[0].operation
    return stop is not None and stop.kind == "stop_gradient" and stop.inputs == cases[1:]


def _rounds(op: Operation) -> bool:
    """Whether it converts to a type so short that its rounding is no round-off."""
    if op.kind != "convert_element_type":
        return False
    given, result = (np.dtype(node.dtype).itemsize for node in (op.inputs[0], op.outputs[0]))
    return result < min(given, 4)


def _fills_in(op: Operation) -> bool:
    """Whether it is a gather that gives a number of its own for an index out of range."""
    fill = op.params.get("fill_value")
    return fill is not None and fill != 0 and not np.isnan(fill)


def _linear_in_loop(op: Operation, varying: set[int]) -> list[int]:
    """A long loop of affine steps, such as Jacobi's, is affine in what it reads and carries."""
    (fixed, carried), body = loop_sizes(op.params), jaxpr_as_fun(op.params["jaxpr"])

    def in_a_step(number: int, node: Node) -> Node:
        if number < fixed and number not in varying:
            return node
        shape = node.shape if number < fixed + carried else node.shape[1:]
        # A counter is known, but no one value of it stands for every step.
        return Node(shape, node.dtype, Level.STATE if number in varying else Level.TIME)

    while True:
        outputs = trace(body, list(itertools.starmap(in_a_step, enumerate(op.inputs)))).outputs
        reached = {i for i, x in enumerate(outputs[:carried], fixed) if x.level == Level.STATE}
        if reached <= varying:
            break
        varying = varying | reached

    def without_guard(step: Operation) -> list[Node] | None:
        return step.inputs[2:] if step.kind == "select_n" and is_guard(step.inputs[1:]) else None

    steps = [x for x in ancestors(replace(outputs, {}, without_guard)) if x.level == Level.STATE]
    return sorted(varying) if all(linear_operands(x, Level.TIME) for x in steps) else []


def is_nonlocal(op: Operation, state_size: int) -> bool:
    """Whether an entry of its output depends on a number of entries that grows with the mesh."""
    varying = [node for node in op.inputs if node.level >= Level.TIME]
    if not varying:
        return False
    if op.kind in CUSTOM:
        body = trace(jaxpr_as_fun(op.params["call_jaxpr"]), op.inputs, op.source, op.depth)
        return any(is_nonlocal(inner, state_size) for inner in body.operations)
    operand = max(varying, key=lambda node: node.size)
    if op.kind in _GLOBAL:
        return operand.size > min(MOST_SCALARS, state_size // 8)
    field = Node(operand.shape, operand.dtype, Level.STATE)
    return Need([], state_size).is_global(field, _reach(op))


def _reach(op: Operation) -> int:
    """How many terms an entry of the output combines."""
    shape, params = op.inputs[0].shape, op.params
    if op.kind == "dot_general":
        summed = params["dimension_numbers"][0]
        for node, axes in zip(op.inputs, summed, strict=True):
            if node.is_constant and math.prod(shape[axis] for axis in summed[0]) > 4:
                return int(np.count_nonzero(np.asarray(node.value()), axis=tuple(axes)).max())
        return math.prod(shape[axis] for axis in summed[0])
    if op.kind == "conv_general_dilated":
        return op.inputs[1].size // op.inputs[1].shape[params["dimension_numbers"].rhs_spec[0]]
    if op.kind.startswith("reduce_window"):
        return math.prod(params["window_dimensions"])
    if op.kind.startswith(("reduce_", "arg")) and "axes" in params:
        return math.prod(shape[axis] for axis in params["axes"])
    if op.kind.startswith("cum") or op.kind == "sort":
        return shape[params["dimension" if op.kind == "sort" else "axis"]]
    if op.kind.startswith("scatter"):
        return op.inputs[2].size // max(op.inputs[0].size, 1)
    return 1
