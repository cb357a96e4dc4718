"""The fields of a case: at every time that it holds them, whole or decomposed, in each region."""

import collections
import contextlib
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.meshes.cells import Unstructured
from jaxrom.io.meshes.mesh import Field, Location, Mesh, MeshFile, Snapshot
from jaxrom.io.meshes.openfoam.files import read_header
from jaxrom.io.meshes.openfoam.folders import Decomposition, decompositions
from jaxrom.io.meshes.openfoam.polymesh import MeshRegion
from jaxrom.io.meshes.openfoam.values import internal_field, is_field, location_of

_BACKUPS = (".orig", ".org", ".bak", ".old", ".save", "~")
_ON_FACES = (
    "is an OpenFOAM field on faces, and jaxrom reads those in cells or at points. Read the field "
    "that it comes from, such as U."
)
# Of the largest value. A case may be reconstructed with fewer digits than it was run with.
_SAME_VALUES = 1e-4


class Copy(NamedTuple):
    """A field at one time, in one decomposition."""

    region: MeshRegion
    time: float
    name: Path
    # Its file, or that of one processor.
    file: Path


class FieldHistory(NamedTuple):
    """One field of one region."""

    # The class in its header.
    kind: str
    copies: dict[float, list[Copy]]


def is_case(folder: Path) -> bool:
    marks = ("system/controlDict", "system/controlDict.gz", "constant/polyMesh")
    return any((folder / mark).exists() for mark in marks) or any(folder.glob("*.foam"))


def open_case(path: Path) -> MeshFile:
    case = path if path.is_dir() else path.parent
    regions = _regions(decompositions(case))
    histories: dict[str, dict[str, FieldHistory]] = collections.defaultdict(dict)
    times: dict[str, set[float]] = collections.defaultdict(set)
    for region, forms in regions.items():
        for name, history in _histories(forms).items():
            histories[name][region] = history
            times[region] |= history.copies.keys()

    def field(held: dict[str, FieldHistory], is_aside: bool) -> Field:
        own = sorted(set().union(*(times[region] for region in held)))
        return _field(list(held.values()), own)._replace(is_aside=is_aside)

    fields, refused = {}, {}
    for name, held in sorted(histories.items()):
        if not all(location_of(history.kind) for history in held.values()):
            refused[name] = _ON_FACES
            continue
        main = _main_regions({region: max(own.copies) for region, own in held.items()})
        # U_0 is the time before, which some schemes keep for a restart.
        is_earlier = name.endswith("_0") and name[:-2] in histories
        fields[name] = field({region: held[region] for region in main}, is_earlier)
        for region in held if len(regions) > 1 else []:
            fields[f"{region or 'region0'}/{name}"] = field({region: held[region]}, is_aside=True)

    def mesh() -> Mesh:
        lasts = {region: max(own) for region, own in times.items()}
        main = _main_regions(lasts or {region: 0 for region in regions if region} or {"": 0})
        return _joined([_first_mesh(regions[x], min(times.get(x) or [0])) for x in main])

    return MeshFile(fields, mesh, refused)


def _regions(forms: list[Decomposition]) -> dict[str, list[MeshRegion]]:
    """Each in every decomposition. The default region has no name."""
    roots = (layout[0] for form in forms for layout in form.layouts)
    names = {x.parent.name for root in roots for x in root.glob("constant/*/polyMesh")}
    regions = {}
    for name in sorted({"", *names}):
        whole = MeshRegion(forms[0], name, None)
        regions[name] = [whole, *(MeshRegion(form, name, whole) for form in forms[1:])]
    return regions


def _main_regions(last_times: dict[str, float]) -> list[str]:
    """A case that was split into regions often keeps the unsplit mesh and its initial fields."""
    named = [region for region in last_times if region]
    if "" in last_times and named:
        is_left_over = last_times[""] < max(last_times[region] for region in named)
        return named if is_left_over else [""]
    return list(last_times)


def _first_mesh(forms: list[MeshRegion], time: float) -> Mesh:
    return next((form for form in forms if form.topology(time).exists), forms[0]).mesh(time)


def _histories(forms: list[MeshRegion]) -> dict[str, FieldHistory]:
    copies: dict[str, dict[float, list[Copy]]] = collections.defaultdict(dict)
    for region in forms:
        for time, folder in region.decomposition.times.items():
            roots = [layout[0] for layout in region.decomposition.layouts]
            files = (x for root in roots for x in (root / folder / region.name).glob("[!.]*"))
            for name, file in {x.name.removesuffix(".gz"): x for x in files if x.is_file()}.items():
                copy = Copy(region, time, Path(folder, region.name, name), file)
                copies[name].setdefault(time, []).append(copy)
    histories = {name: FieldHistory(_kind(own), own) for name, own in copies.items()}
    return {
        name: history
        for name, history in histories.items()
        if is_field(history.kind) and not name.endswith(_BACKUPS)
    }


def _kind(copies: dict[float, list[Copy]]) -> str:
    for copy in (copy for own in reversed(copies.values()) for copy in own):
        with contextlib.suppress(Refusal), reading(copy.file):
            if kind := read_header(copy.file).get("class"):
                return kind
    return ""


def _field(histories: list[FieldHistory], times: list[float]) -> Field:
    """The regions' values, one region after another."""
    location = location_of(histories[0].kind)
    assert location

    def read(step: int) -> Snapshot | None:
        if not all(times[step] in history.copies for history in histories):
            return None
        parts = [_read_newest(history.copies[times[step]], location) for history in histories]
        return Snapshot(np.concatenate([x.values for x in parts]), _joined([x.mesh for x in parts]))

    def doubts() -> list[str]:
        found = (x for own in histories for x in (_order(own, location), _rivals(own, location)))
        return list(dict.fromkeys(filter(None, found)))

    return Field(location, len(times), read, np.array(times), skips_unreadable=True, doubts=doubts)


def _joined(meshes: list[Mesh]) -> Mesh:
    if len(meshes) == 1:
        return meshes[0]
    return Mesh(
        tuple(mesh.key for mesh in meshes),
        lambda: Unstructured.joined([mesh.cells for mesh in meshes]),
        lambda: np.concatenate([mesh.volumes("cell") for mesh in meshes]),
    )


def _read_newest(copies: list[Copy], location: Location) -> Snapshot:
    """Or else another copy: decomposePar expands the directives of the initial fields."""
    *newer, oldest = sorted(copies, key=lambda copy: -copy.file.stat().st_mtime)
    for copy in newer:
        with contextlib.suppress(Refusal):
            return _read(copy, location)
    return _read(oldest, location)


def _read(copy: Copy, location: Location) -> Snapshot:
    decomposition, topology = copy.region.decomposition, copy.region.topology(copy.time)

    def count(processor: int) -> int:
        return topology.counts(location)[processor]

    shares = []
    for processor, file in enumerate(decomposition.read(copy.name)):
        with reading(file.path, "OpenFOAM"):
            values = internal_field(file, decomposition.case, functools.partial(count, processor))
        # Some cases are handed on without their mesh.
        if topology.exists and len(values) != count(processor):
            raise Refusal(
                f"The OpenFOAM file {file.path} has {len(values)} values, and its mesh has "
                f"{count(processor)} {location}s. Delete what is left from an earlier mesh."
            )
        shares.append(values)
    values = topology.in_order(np.concatenate(shares), location)
    return Snapshot(values, copy.region.mesh(copy.time))


def _order(history: FieldHistory, location: Location) -> str | None:
    for copy in (own[0] for own in history.copies.values()):
        decomposition = copy.region.decomposition
        with contextlib.suppress(Refusal):
            topology = copy.region.topology(copy.time)
            if decomposition.processors > 1 and topology.addresses(location) is None:
                return (
                    f"The processors of {decomposition.case} have no {location}ProcAddressing that "
                    f"fits their mesh, so its {location}s are in the processors' order. To compare "
                    "it with another case, reconstruct it."
                )
    return None


def _rivals(history: FieldHistory, location: Location) -> str | None:
    """Whether the last time that is held twice comes from two runs."""
    twice = [time for time, own in history.copies.items() if len(own) > 1]
    if not twice:
        return None
    copies = history.copies[max(twice)][:2]
    try:
        one, other = (_read(copy, location) for copy in copies)
    except Refusal:
        return None
    if one.mesh.key != other.mesh.key or one.values.shape != other.values.shape:
        return None
    if np.allclose(one.values, other.values, 0, _SAME_VALUES * np.abs(one.values).max()):
        return None
    return (
        f"{copies[0].file} and {copies[1].file} differ, as if the case was run again or restarted "
        "in parallel. At each time the newer file is read. Delete the older run's times, or "
        "reconstruct the case."
    )
