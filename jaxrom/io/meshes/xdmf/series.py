"""The fields of an XDMF file. Each has times of its own, since a series may hold only one."""

import collections
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom.io.entry import Refusal
from jaxrom.io.meshes.frames import (
    Frame,
    Frames,
    aliases,
    frame_field,
    key_of,
    mesh_of,
    stems_of_step_names,
)
from jaxrom.io.meshes.joining import MeshPart, Variable
from jaxrom.io.meshes.mesh import Field, MeshFile
from jaxrom.io.meshes.restarts import timeline
from jaxrom.io.meshes.xdmf.document import Element, Source
from jaxrom.io.meshes.xdmf.grids import UniformGrid
from jaxrom.io.meshes.xdmf.items import read_item


class Leaf(NamedTuple):
    """A uniform grid, and where it stands among the collections."""

    grid: UniformGrid
    time: float | None
    # The temporal collection that it is in, and its step there.
    series: Element | None
    step: int
    # Its names in the collections that are not temporal.
    part: tuple[str, ...]


class Holder(NamedTuple):
    leaf: Leaf
    # The name under which it holds a field.
    variable: Variable


def open_xdmf(path: Path) -> MeshFile:
    source = Source(path)
    root = Element(source, source.root)
    leaves = list(_leaves(root, None, None, 0, ()))
    if not leaves:
        raise Refusal(f"The XDMF file {path} holds no grid. Check that the run wrote a step.")
    holders: dict[Variable, list[Holder]] = collections.defaultdict(list)
    refused: dict[str, str] = {}
    for leaf in leaves:
        refused |= leaf.grid.refused()
        for variable in leaf.grid.locations():
            holders[variable].append(Holder(leaf, variable))
    families = _named_by_step(holders)
    renamed = {holder.variable for own in families.values() for holder in own}
    steps = {(leaf.series, leaf.time): None for leaf in leaves if leaf.time is not None}
    counts = collections.Counter(series for series, _ in steps if series)

    fields: dict[str, Field] = {}
    for variable, own in (holders := families | holders).items():
        key, labels = key_of(variable, holders), _labels(own)
        in_time = [x for x in own if x.leaf.series or x.leaf.time is not None] or own
        field = _field(path, variable, in_time, labels, counts)
        fields[key] = field._replace(is_aside=variable in renamed or key.startswith("vtk"))
        parts = collections.defaultdict(list)
        for holder in own:
            parts[labels[holder.leaf]].append(holder)
        for label, alone in parts.items() if len(parts) > 1 else []:
            field = _field(path, variable, alone, labels, counts)
            fields[f"{label}/{key}"] = field._replace(is_aside=True)

    first = [leaf for leaf in leaves if (leaf.series, leaf.step) == (leaves[0].series, 0)]
    return MeshFile(
        fields,
        lambda: mesh_of({str(i): leaf.grid.part() for i, leaf in enumerate(first)}),
        {name: fault for name, fault in refused.items() if name not in fields},
    )


def _leaves(
    element: Element, time: float | None, series: Element | None, step: int, part: tuple[str, ...]
) -> Iterator[Leaf]:
    grids, stated = element.children("Grid", "Domain"), _times(element)
    is_temporal = _is_temporal(element)
    if len(stated) == 1 and not (is_temporal and len(grids) > 1):
        time = stated[0]
    if element.tag == "Grid" and element.kind("GridType", "uniform") == "subset":
        return
    if element.tag == "Grid" and not grids and not is_temporal:
        yield Leaf(UniformGrid(element), time, series, step, part)
    names = [grid.get("Name") for grid in grids]
    counts = collections.Counter(names)
    for number, (name, grid) in enumerate(zip(names, grids, strict=True)):
        if is_temporal:
            own = stated[number] if len(stated) >= len(grids) else None
            yield from _leaves(grid, own, series or element, number, part)
        elif grid.tag == "Domain":
            yield from _leaves(grid, time, series, step, part)
        else:
            # The parts of a step may be named after it, so their places tell them apart.
            # A restart may add a second series of the same name.
            is_named = name and not series and (counts[name] == 1 or _is_temporal(grid))
            own_part = (*part, name if is_named else f"Block-{number:02}")
            yield from _leaves(grid, time, series, step, own_part)


def _is_temporal(grid: Element) -> bool:
    return grid.get("CollectionType").lower() == "temporal"


def _times(grid: Element) -> list[float]:
    for time in grid.children("Time"):
        items = time.children("DataItem")
        values = read_item(items[0]).ravel() if items else np.array(time.get("Value").split())
        if time.kind("TimeType", "single") == "hyperslab":
            start, stride, count = values.astype(float)
            return (start + stride * np.arange(len(grid.children("Grid")) or count)).tolist()
        if time.kind("TimeType", "single") != "range":
            return values.astype(float).tolist()
    return []


def _named_by_step(holders: dict[Variable, list[Holder]]) -> dict[Variable, list[Holder]]:
    """Fields that have a new name at each step, under one name with a * in it."""
    steps: dict[tuple, dict[Variable, list[Holder]]] = {}
    for variable, own in holders.items():
        for holder in own:
            when = holder.leaf.time, holder.leaf.step if holder.leaf.time is None else 0
            steps.setdefault(when, {}).setdefault(variable, []).append(holder)
    stems = stems_of_step_names([list(step) for step in steps.values()])
    families: dict[Variable, list[Holder]] = collections.defaultdict(list)
    for step in steps.values():
        for variable, alias in aliases(list(step), stems).items():
            families[alias] += step[variable]
    return families


def _labels(holders: list[Holder]) -> dict[Leaf, str]:
    """The part of the mesh that each leaf holds.

    Grids at the top that each hold one time, and not all the same one, are steps and not parts.
    """
    times = collections.defaultdict(set)
    for holder in holders:
        times[holder.leaf.part[:1]].add(holder.leaf.time)
    every = set().union(*times.values())
    are_steps = None not in every and len(every) > 1 and all(len(x) == 1 for x in times.values())
    if not are_steps:
        return {holder.leaf: "/".join(holder.leaf.part) for holder in holders}
    labels, counts = {}, collections.Counter[float | None]()
    for holder in holders:
        labels[holder.leaf] = f"Block-{counts[holder.leaf.time]:02}"
        counts[holder.leaf.time] += 1
    return labels


def _field(
    path: Path,
    variable: Variable,
    holders: list[Holder],
    labels: dict[Leaf, str],
    counts: collections.Counter[Element],
) -> Field:
    """`counts` has the number of times in each series."""
    leaves = [holder.leaf for holder in holders]
    steps, times, doubts = timeline(path, [x.time for x in leaves], [labels[x] for x in leaves])
    series, held = leaves[0].series, len({leaf.time for leaf in leaves})
    if series and held < counts[series]:
        doubts.append(
            f"{variable[0]} is missing at {counts[series] - held} of the {counts[series]} times of "
            f"{path}, which are left out. read_fields gives the times that are read."
        )

    def read(step: int) -> Frame:
        frame = {}
        for leaf, written in (holders[item] for item in steps[step]):
            mesh, arrays = leaf.grid.part()
            frame[labels[leaf]] = MeshPart(mesh, {**arrays, variable: arrays[written]})
        return frame

    return frame_field(path, Frames(len(steps), read, times, doubts), variable)
