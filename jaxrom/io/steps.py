"""Arrays that a file holds one for each step, such as u/0, u/1, …, under one name: u/*."""

import collections
import math
import re

import numpy as np

from jaxrom.io.entry import Entry, Role, unreadable
from jaxrom.io.order import natural_order

_STEP = r"(?:(?<![^_=/])-)?\d+(?:[.,p_]\d+)?(?:[eE][+-]?\d+)?"


def find_patterns(entries: dict[str, Entry]) -> dict[str, list[str]]:
    """The names that differ only in their numbers, under a name with * for those numbers."""
    families = collections.defaultdict(list)
    for name, entry in entries.items():
        if entry.role is not Role.ASIDE and (not entry.stacked or _is_one_step(entry)):
            families[tuple(re.split(_STEP, name))].append(name)
    return {_pattern(texts, names): names for texts, names in families.items() if len(names) > 1}


def matching(pattern: str, entries: dict[str, Entry]) -> list[str]:
    expression = re.compile(_STEP.join(map(re.escape, pattern.split("*"))))
    return [name for name in entries if expression.fullmatch(name)]


def stack_steps(names: list[str], entries: dict[str, Entry]) -> Entry:
    order = natural_order(names)
    steps = [entries[name] for name in order.names]
    shapes = {_state_shape(step) for step in steps}
    shape = (len(steps), *_state_shape(steps[0]))
    size = sum(step.size for step in steps)
    fault = next((step.fault for step in steps if step.fault), None)
    if len(shapes) > 1:
        fault = fault or f"holds arrays of {len(shapes)} shapes. Pass name= with one of them."
    if order.doubt or order.tie:
        doubt = order.doubt or "two have the same number"
        fault = fault or f"has no certain order: {doubt}. Read each by its name, and stack them."
    if fault:
        return unreadable(shape, fault, size)

    def load() -> np.ndarray:
        return np.stack([step.load().reshape(shape[1:]) for step in steps])

    def times() -> np.ndarray | None:
        found = [time for step in steps if (time := step.times()) is not None and time.size == 1]
        if len(found) < len(steps):
            return None
        # Fields of one step of a mesh file all have that step's time.
        return None if steps[0].mesh and len(np.unique(found)) == 1 else np.concatenate(found)

    return Entry(
        shape,
        steps[0].itemsize,
        load,
        role=Role.INNER,
        has_fills=any(step.has_fills for step in steps),
        time_axis=0,
        stacked=True,
        times=times,
        volumes=steps[0].volumes,
        mesh=steps[0].mesh,
    )


def _is_one_step(entry: Entry) -> bool:
    return entry.mesh is not None and entry.stacked and entry.shape[0] == 1


def _state_shape(step: Entry) -> tuple[int, ...]:
    if _is_one_step(step):
        return step.shape[1:]
    is_vector = step.padded and len(step.shape) == 2 and 1 in step.shape
    return (math.prod(step.shape),) if is_vector else step.shape


def _pattern(texts: tuple[str, ...], names: list[str]) -> str:
    columns = zip(*(re.findall(_STEP, name) for name in names), strict=True)
    numbers = [column[0] if len(set(column)) == 1 else "*" for column in columns]
    return "".join(text + number for text, number in zip(texts, [*numbers, ""], strict=True))
