"""What a rule returns: an operation on just the entries that are needed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxrom.restriction.entries import Ids
from jaxrom.tracing.graph import Level, Node, Operation

# A sum over more entries than this is taken to run over the mesh, not over a cell.
_MOST_TERMS = 128
# An axis of up to this many entries is never taken for one of the mesh.
_LONGEST_CELL = 16


class Local(NamedTuple):
    """`function` takes the operands' entries, shaped as their ids, and returns the outputs'."""

    operands: Sequence[tuple[Node, Ids]]
    function: Callable[..., Sequence[Any]]
    outputs: Sequence[Ids]
    # Operations that had to be evaluated whole, each as its name and source line.
    whole: tuple[str, ...] = ()


class Need(NamedTuple):
    """The sorted ids that are needed of each output, and the size N of the whole state."""

    ids: list[Ids]
    state_size: int

    def is_global(self, operand: Node, terms: int) -> bool:
        """Whether an entry that depends on so many entries of the operand sees much of the mesh."""
        long = terms > _MOST_TERMS or (terms > 4 and 4 * terms >= self.state_size)
        return (long or _is_mesh_line(operand, terms)) and operand.level == Level.STATE


def _is_mesh_line(operand: Node, terms: int) -> bool:
    """Whether it fills one of the operand's long axes, as a dense derivative on a 2D grid does.

    The nodes of a cell make an axis that is short beside that of the cells.
    """
    longest = max(operand.shape, default=0)
    long_axes = [size for size in operand.shape if size > _LONGEST_CELL and 4 * size >= longest]
    return any(0.9 * size <= terms <= size for size in long_axes)


# A rule returns None for an operation that it cannot make local, which is then evaluated whole.
Rule = Callable[[Operation, Need], Local | None]
