"""A value as a sum of parts, each an array times a factor θ(t, args)."""

import dataclasses
import enum
from collections.abc import Iterable
from typing import NamedTuple

import jax

from jaxrom.folding.traversal import derive
from jaxrom.tracing.graph import Level, Node

# A product of scalars, as their sorted numbers in `Expansion.scalars`. The empty product is 1.
Factor = tuple[int, ...]


class Dependence(enum.IntEnum):
    """What a part is a linear function of."""

    AFFINE = 0  # The state, and the number 1.
    PARAMETER = Level.PARAMETER.value  # Fields that depend on args alone, such as exp(μx).
    TIME = Level.TIME.value  # Fields that depend on t, such as sin(x − t).
    NONLINEAR = Level.STATE.value  # Non-linear functions of the state.


class Key(NamedTuple):
    factor: Factor
    dependence: Dependence


@dataclasses.dataclass(frozen=True)
class Part:
    """`degree` is in the state. `obstacles` are the operations that make it no polynomial."""

    node: Node
    degree: int
    obstacles: tuple[str, ...] = ()

    @classmethod
    def linear_in(cls, node: Node, parts: Iterable["Part"]) -> "Part":
        parts = list(parts)
        return cls(node, max(part.degree for part in parts), _obstacles(parts))

    @classmethod
    def product_of(cls, node: Node, left: "Part", right: "Part") -> "Part":
        return cls(node, left.degree + right.degree, _obstacles([left, right]))

    def __add__(self, other: "Part") -> "Part":
        return Part.linear_in(derive(jax.lax.add, self.node, other.node), [self, other])


Sum = dict[Key, Part]


def times(left: Factor, right: Factor) -> Factor:
    return tuple(sorted(left + right))


def collect(parts: Iterable[tuple[Key, Part]]) -> Sum:
    """Add up the parts that have the same key."""
    total: Sum = {}
    for key, part in parts:
        total[key] = total[key] + part if key in total else part
    return total


def _obstacles(parts: list[Part]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for part in parts for name in part.obstacles))
