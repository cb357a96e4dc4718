"""A traced function as a flat list of operations, with what each value depends on."""

import dataclasses
import enum
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxrom.core.tangents import bind
from jaxrom.tracing.on_host import apply_on_host
from jaxrom.tracing.primitives import kind_of

Shape = tuple[int, ...]

# Arrays of up to this many entries are lists of scalars. Larger ones are fields.
MOST_SCALARS = 16
# The operations that read their first operand at indices which the others give.
LOOK_UPS = ("gather", "dynamic_slice")


class Level(enum.IntEnum):
    """The fastest-changing input that a value depends on."""

    CONSTANT = 0
    PARAMETER = 1
    TIME = 2
    STATE = 3


@dataclasses.dataclass(eq=False)
class Node:
    """An array: an input, a given constant, or the output of an operation."""

    shape: Shape
    dtype: Any
    level: Level
    operation: "Operation | None" = None
    known: Any = None

    @classmethod
    def constant(cls, value: Any, dtype: Any = None) -> "Node":
        # A copy, as the user may change a NumPy array in place later.
        value = value if isinstance(value, jax.Array) else np.array(value, dtype)
        return cls(value.shape, value.dtype, Level.CONSTANT, known=value)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_constant(self) -> bool:
        return self.level == Level.CONSTANT

    @property
    def struct(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def value(self) -> Any:
        """A constant's value, worked out when it is first asked for."""
        pending = [self]
        while pending:
            node = pending[-1]
            if node.known is not None or node.operation is None:
                pending.pop()
            elif unknown := [x for x in node.operation.inputs if x.known is None]:
                pending += unknown
            else:
                results = node.operation.on_constants()
                for output, result in zip(node.operation.outputs, results, strict=True):
                    output.known = result
        return self.known


class Operation:
    """One primitive.

    Attributes:
        kind: What rules are chosen by: see `kind_of`. `name` is for messages.
        source: The user's line.
        depth: How many jvp rules lie round it.
    """

    def __init__(self, equation: JaxprEqn, inputs: Sequence[Node], source: str, depth: int) -> None:
        self.equation, self.inputs, self.source, self.depth = equation, list(inputs), source, depth
        self.name, self.params = equation.primitive.name, equation.params
        self.kind = kind_of(equation)
        self.level = max((node.level for node in inputs), default=Level.CONSTANT)
        avals: list[Any] = [variable.aval for variable in equation.outvars]
        self.outputs = [Node(aval.shape, aval.dtype, self.level, self) for aval in avals]
        self.cache: Any = None  # For a rule that has something costly to work out.

    def on_constants(self) -> list[Any]:
        """The results, once all the inputs are known."""
        operands = [node.known for node in self.inputs]
        found = apply_on_host(self.kind, self.params, operands, self.outputs[0].dtype)
        return self.apply(*operands) if found is None else [found]

    @property
    def apply(self) -> Any:
        """The primitive, as a function that returns a list. It holds on to no node."""
        return functools.partial(bind, self.equation)


@dataclasses.dataclass
class Graph:
    inputs: list[Node]
    operations: list[Operation]
    outputs: list[Node]
