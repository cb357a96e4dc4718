"""What folding knows of each primitive: in which operands it is linear, and how far it reaches."""

import math

import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrom.folding.subgraph import is_inexact
from jaxrom.folding.traversal import ancestors, derive
from jaxrom.restriction.local import Need
from jaxrom.tracing.graph import Level, Node, Operation
from jaxrom.tracing.trace import loop_sizes, trace

# Arrays of up to this many entries are lists of scalars. Larger ones are fields.
MOST_SCALARS = 16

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
_GLOBAL |= {"linear_solve", "triangular_solve", "tridiagonal_solve"}


def linear_operands(op: Operation) -> list[int] | None:
    """The operands in which the operation is jointly linear, if all its others are constant."""
    numbers = list(range(len(op.inputs)))
    if op.name == "custom_linear_solve":
        linear = numbers[sum(op.params["const_lengths"]) :]
    elif op.name == "linear_solve":  # Lineax's. A lone operand that varies is taken for the load.
        linear = [number for number in numbers if not op.inputs[number].is_constant][:1]
    elif op.name == "scan":
        linear = _linear_in_loop(op)
    elif op.name in PRODUCTS:
        linear = [number for number in PRODUCTS[op.name] if not op.inputs[number].is_constant][:1]
    elif op.name in _LINEAR_IN and not _fills_in(op):
        linear = numbers[_LINEAR_IN[op.name]]
    else:
        return None
    fixed = all(node.is_constant for number, node in enumerate(op.inputs) if number not in linear)
    smooth = all(is_inexact(op.inputs[number]) for number in linear)
    return linear if linear and fixed and smooth and any(map(is_inexact, op.outputs)) else None


def _fills_in(op: Operation) -> bool:
    """Whether it is a gather that gives a number of its own for an index out of range."""
    fill = op.params.get("fill_value")
    return fill is not None and fill != 0 and not np.isnan(fill)


def _linear_in_loop(op: Operation) -> list[int]:
    """A long loop of linear steps, such as Jacobi's, is linear in what it reads and carries."""
    fixed, carried = loop_sizes(op.params)
    numbers = [
        number
        for number, node in enumerate(op.inputs)
        if not node.is_constant or (fixed <= number < fixed + carried and is_inexact(node))
    ]
    inputs = []
    for number, node in enumerate(op.inputs):
        shape = node.shape if number < fixed + carried else node.shape[1:]
        # What changes from step to step is no constant, but its first value serves for one.
        first = node if number < fixed + carried else derive(lambda xs: xs[0], node)
        inputs.append(Node(shape, node.dtype, Level.STATE) if number in numbers else first)
    body = ancestors(trace(jaxpr_as_fun(op.params["jaxpr"]), inputs, op.source).outputs)
    return numbers if all(map(linear_operands, body)) else []


def is_nonlocal(op: Operation, state_size: int) -> bool:
    """Whether an entry of its output depends on a number of entries that grows with the mesh."""
    varying = [node for node in op.inputs if node.level >= Level.TIME]
    if not varying:
        return False
    if op.name in CUSTOM:
        body = trace(jaxpr_as_fun(op.params["call_jaxpr"]), op.inputs, op.source, op.depth)
        return any(is_nonlocal(inner, state_size) for inner in body.operations)
    operand = max(varying, key=lambda node: node.size)
    if op.name in _GLOBAL:
        return operand.size > min(MOST_SCALARS, state_size // 8)
    field = Node(operand.shape, operand.dtype, Level.STATE)
    return Need([], state_size).is_global(field, _reach(op))


def _reach(op: Operation) -> int:
    """How many terms an entry of the output combines."""
    shape, params = op.inputs[0].shape, op.params
    if op.name == "dot_general":
        summed = params["dimension_numbers"][0]
        for node, axes in zip(op.inputs, summed, strict=True):
            if node.is_constant and math.prod(shape[axis] for axis in summed[0]) > 4:
                return int(np.count_nonzero(np.asarray(node.value()), axis=tuple(axes)).max())
        return math.prod(shape[axis] for axis in summed[0])
    if op.name == "conv_general_dilated":
        return op.inputs[1].size // op.inputs[1].shape[params["dimension_numbers"].rhs_spec[0]]
    if op.name.startswith("reduce_window"):
        return math.prod(params["window_dimensions"])
    if op.name.startswith(("reduce_", "arg")) and "axes" in params:
        return math.prod(shape[axis] for axis in params["axes"])
    if op.name.startswith("cum") or op.name == "sort":
        return shape[params["dimension" if op.name == "sort" else "axis"]]
    if op.name.startswith("scatter"):
        return op.inputs[2].size // max(op.inputs[0].size, 1)
    return 1
