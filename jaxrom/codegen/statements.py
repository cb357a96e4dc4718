"""C statements with the buffers that they touch, so that those of no use can be dropped."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Sequence

from jaxrom.codegen.views import Index

BUFFER = re.compile(r"\b(v\d+)\[")
INDENT = "    "


@dataclasses.dataclass(eq=False)
class Statement:
    """Lines of C, or the head of a block.

    Attributes:
        writes: Names of buffers. One that writes none, as a test does, stays with its block.
        body: What stands between the braces of a block.
        repeats: Whether that block is a loop.
        refusal: For an operation with no C form: the message, should its result be needed.
    """

    text: str
    writes: frozenset[str] = frozenset()
    body: list["Statement"] | None = None
    repeats: bool = False
    refusal: str = ""

    @functools.cached_property
    def buffers(self) -> frozenset[str]:
        return self.writes.union(BUFFER.findall(self.text))


def flattened(statements: Sequence[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        yield from flattened(statement.body or [])


def pruned(statements: Sequence[Statement], needed: set[str]) -> list[Statement]:
    """Those that the needed buffers depend on. `needed` gains all that they read."""
    while True:  # A loop reads what its later statements write.
        count, kept = len(needed), _kept(statements, needed)
        if len(needed) == count:
            return kept


def _kept(statements: Sequence[Statement], needed: set[str]) -> list[Statement]:
    kept = []
    for statement in reversed(statements):
        if statement.body is not None:
            if all(needed.isdisjoint(inner.writes) for inner in flattened(statement.body)):
                continue
            statement = dataclasses.replace(statement, body=_kept(statement.body, needed))
        elif statement.writes and needed.isdisjoint(statement.writes):
            continue
        needed |= statement.buffers
        kept.append(statement)
    return kept[::-1]


def lines_of(statements: Sequence[Statement]) -> Iterator[str]:
    for statement in statements:
        if statement.body is None:
            yield from statement.text.splitlines()
        else:
            yield f"{statement.text} {{"
            yield from (INDENT + line for line in lines_of(statement.body))
            yield "}"


def loops(shape: Sequence[int], body: Callable[[Index], str], counter: str = "i") -> str:
    """`body(index)` for each index of that shape, in row-major order."""
    if 0 in shape:
        return ""
    index = ["0" if length == 1 else f"{counter}{axis}" for axis, length in enumerate(shape)]
    heads = [
        f"for (long {i} = 0; {i} < {length}; ++{i})"
        for i, length in zip(index, shape, strict=True)
        if length > 1
    ]
    return block(" ".join(heads), body(index)) if heads else body(index)


def block(head: str, body: str) -> str:
    lines = body.splitlines()
    if len(lines) == 1 and not body.startswith("if"):
        return f"{head} {body}"
    return "\n".join([f"{head} {{", *(INDENT + line for line in lines), "}"])
