"""A place for each buffer in one array for each type. Those never live at once may share it."""

import collections
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxrom.codegen.statements import Statement
from jaxrom.codegen.views import Buffer

# The numbers of the first statement and the last during which a buffer must keep its values.
Lifetimes = dict[str, tuple[int, int]]


def allocate(
    routines: Sequence[Sequence[Statement]], scratch: Mapping[str, Buffer]
) -> tuple[dict[str, int], dict[Any, int]]:
    """The offset of each buffer, and the length of each type's array.

    A buffer that two routines touch carries values from one to the other, and so is never shared.
    """
    each = [_lifetimes(statements, scratch) for statements in routines]
    users = collections.Counter(name for lifetimes in each for name in lifetimes)
    offsets: dict[str, int] = {}
    kept: dict[Any, int] = collections.defaultdict(int)
    for buffer in scratch.values():
        if users[buffer.name] > 1:
            offsets[buffer.name] = kept[buffer.dtype]
            kept[buffer.dtype] += buffer.size
    for lifetimes in each:
        own = {name: span for name, span in lifetimes.items() if users[name] == 1}
        offsets |= _first_fit(own, scratch, kept)
    lengths: dict[Any, int] = collections.defaultdict(int)
    for name, offset in offsets.items():
        buffer = scratch[name]
        lengths[buffer.dtype] = max(lengths[buffer.dtype], offset + buffer.size)
    return offsets, dict(lengths)


def _lifetimes(statements: Sequence[Statement], names: Collection[str]) -> Lifetimes:
    touches: dict[str, list[int]] = collections.defaultdict(list)
    loops: list[tuple[int, int]] = []
    for number, statement in enumerate(_in_order(statements, loops)):
        for name in sorted(statement.buffers):
            if name in names:
                touches[name].append(number)
    lifetimes = {}
    for name, numbers in touches.items():
        first, last = numbers[0], numbers[-1]
        for start, end in loops:  # What enters or leaves a loop must last through all of it.
            if first < start <= last <= end or start <= first <= end < last:
                first, last = min(first, start), max(last, end)
        lifetimes[name] = first, last
    return lifetimes


def _in_order(
    statements: Sequence[Statement], loops: list[tuple[int, int]], first: int = 0
) -> list[Statement]:
    """All of them. `loops` gains the first and last number of each, the inner ones first."""
    found: list[Statement] = []
    for statement in statements:
        start = first + len(found)
        found += [statement, *_in_order(statement.body or [], loops, start + 1)]
        if statement.repeats:
            loops.append((start, first + len(found) - 1))
    return found


def _first_fit(
    lifetimes: Lifetimes, buffers: Mapping[str, Buffer], floors: Mapping[Any, int]
) -> dict[str, int]:
    offsets: dict[str, int] = {}
    live: list[str] = []
    for name in sorted(lifetimes, key=lifetimes.__getitem__):
        buffer = buffers[name]
        live = [other for other in live if lifetimes[other][1] >= lifetimes[name][0]]
        offset = floors[buffer.dtype]
        for other in sorted(live, key=offsets.__getitem__):
            if buffers[other].dtype == buffer.dtype and offsets[other] < offset + buffer.size:
                offset = max(offset, offsets[other] + buffers[other].size)
        offsets[name] = offset
        live.append(name)
    return offsets
