"""The mesh of one region at one time, and the way from the processors' order to its own."""

import dataclasses
import functools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.meshes.cells import Ragged, Unstructured
from jaxrom.io.meshes.mesh import Location, Mesh
from jaxrom.io.meshes.numbering import match_places
from jaxrom.io.meshes.openfoam.folders import Decomposition
from jaxrom.io.meshes.volumes import volumes_between_faces

# Points, faces, and the cell on either side of each face.
Piece = tuple[np.ndarray, Ragged, np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Topology:
    """What stays the same while a mesh only moves."""

    decomposition: Decomposition
    # Its polyMesh folder, from the case or a processor's folder.
    folder: Path
    # The same folder in the whole case, if this is a decomposed one and that exists.
    whole: "Topology | None"

    @property
    def exists(self) -> bool:
        return self.decomposition.find(self.folder / "faces") is not None

    def counts(self, location: Location) -> list[int]:
        """For each processor."""
        return self._cell_counts if location == "cell" else self._point_counts

    def addresses(self, location: Location) -> Int[np.ndarray, " n"] | None:
        """For the processors' cells or points, one after another, their numbers in the mesh."""
        return self._cell_addresses if location == "cell" else self._point_addresses

    def in_order(self, values: np.ndarray, location: Location) -> np.ndarray:
        if (addresses := self.addresses(location)) is None:
            return values
        ordered = np.empty_like(values, shape=(addresses.max() + 1, *values.shape[1:]))
        ordered[addresses] = values
        return ordered

    def mesh(self, points: Path) -> Mesh:
        """With the points from that polyMesh folder."""
        is_ordered = not self.decomposition.processors or self.addresses("cell") is not None
        owner = 0 if is_ordered else self.decomposition.processors
        key = self.decomposition.case.absolute(), self.folder, owner
        return Mesh(key, lambda: self._cells(points), lambda: self._volumes(points))

    def _labels(self, name: str) -> list[np.ndarray]:
        files = self.decomposition.read(self.folder / name)
        with reading(files[0].path, "OpenFOAM"):
            return [file.labels() for file in files]

    def _points(self, folder: Path) -> list[np.ndarray]:
        files = self.decomposition.read(folder / "points")
        with reading(files[0].path, "OpenFOAM"):
            return [file.numbers(components=3)[0].astype(float) for file in files]

    def _pieces(self, points: Path) -> list[Piece]:
        faces = [file.faces() for file in self.decomposition.read(self.folder / "faces")]
        sides = self._labels("owner"), self._labels("neighbour")
        return [
            (own, rows, owner, np.pad(others, (0, len(owner) - len(others)), constant_values=-1))
            for own, rows, owner, others in zip(self._points(points), faces, *sides, strict=True)
        ]

    def _unordered(self, points: Path) -> Unstructured:
        with reading(self.decomposition.case / self.folder, "OpenFOAM"):
            return Unstructured.joined([Unstructured.of_faces(*x) for x in self._pieces(points)])

    def _cells(self, points: Path) -> Unstructured:
        cells = self._unordered(points)
        if (addresses := self.addresses("cell")) is not None:
            cells = cells.take(np.argsort(addresses))
        if (addresses := self.addresses("point")) is not None:
            cells = cells.with_points(self.in_order(cells.points, "point"), addresses)
        return cells

    def _volumes(self, points: Path) -> Float[np.ndarray, " cells"]:
        with reading(self.decomposition.case / self.folder, "OpenFOAM"):
            volumes = [volumes_between_faces(*piece) for piece in self._pieces(points)]
        return self.in_order(np.concatenate(volumes), "cell")

    @functools.cached_property
    def _cell_counts(self) -> list[int]:
        sides = zip(self._labels("owner"), self._labels("neighbour"), strict=True)
        cells = [np.concatenate(both) for both in sides]
        if any(own.max(initial=-1) >= len(own) for own in cells):
            raise Refusal(
                f"The OpenFOAM mesh {self.decomposition.case / self.folder} numbers more cells "
                "than it has faces. Run checkMesh, and copy it again."
            )
        return [int(own.max(initial=-1)) + 1 for own in cells]

    @functools.cached_property
    def _point_counts(self) -> list[int]:
        return [len(points) for points in self._points(self.folder)]

    @functools.cached_property
    def _point_addresses(self) -> Int[np.ndarray, " n"] | None:
        return self._stored_addresses("point")

    @functools.cached_property
    def _cell_addresses(self) -> Int[np.ndarray, " n"] | None:
        if not self.decomposition.processors or not self.exists:
            return None
        self._require_every_processor()
        addresses = self._stored_addresses("cell")
        if addresses is not None and addresses.max() + 1 == len(addresses):
            return addresses
        # A mesh that was made or balanced in parallel has none.
        if self.whole and sum(self.whole.counts("cell")) == sum(self.counts("cell")):
            whole = self.whole.mesh(self.folder).cells
            return match_places(self._unordered(self.folder), whole, "cell")
        return None

    def _stored_addresses(self, location: Location) -> Int[np.ndarray, " n"] | None:
        """None if they are missing, or left from an earlier mesh."""
        name = f"{location}ProcAddressing"
        if not self.decomposition.processors or not self.decomposition.find(self.folder / name):
            return None
        shares = self._labels(name)
        addresses = np.concatenate(shares)
        if list(map(len, shares)) != self.counts(location):
            return None
        is_in_range = addresses.min() >= 0 and addresses.max() < len(addresses)
        return addresses if is_in_range and np.bincount(addresses).all() else None

    def _require_every_processor(self) -> None:
        count, needed = self.decomposition.processors, 0
        for file in self.decomposition.read(self.folder / "boundary"):
            needed = max([needed, *map(int, re.findall(rb"neighbProcNo\s+(\d+)", file.body))])
        is_short = False
        if self.whole and self.decomposition.find(self.folder / "cellProcAddressing"):
            is_short = sum(self.counts("cell")) < sum(self.whole.counts("cell"))
        if needed >= count or is_short:
            raise Refusal(
                f"The {count} processor folders of the OpenFOAM case {self.decomposition.case} "
                "hold only a part of its mesh. Copy the others too, or reconstruct the case."
            )


class MeshRegion:
    """The meshes of one region in one decomposition. A time's folder may hold a new one."""

    def __init__(self, decomposition: Decomposition, name: str, whole: "MeshRegion | None") -> None:
        self.decomposition, self.name, self._whole = decomposition, name, whole
        self._topologies: dict[Path, Topology] = {}
        self._changes = {
            file: [
                time
                for time, folder in decomposition.times.items()
                if decomposition.find(Path(folder, name, "polyMesh", file))
            ]
            for file in ("faces", "points")
        }

    def topology(self, time: float) -> Topology:
        folder = self._folder("faces", time)
        if folder not in self._topologies:
            whole = self._whole.topology(time) if self._whole else None
            whole = whole if whole and whole.exists and whole.folder == folder else None
            self._topologies[folder] = Topology(self.decomposition, folder, whole)
        return self._topologies[folder]

    def mesh(self, time: float) -> Mesh:
        return self.topology(time).mesh(self._folder("points", time))

    def _folder(self, file: str, time: float) -> Path:
        earlier = [change for change in self._changes[file] if change <= time]
        instance = self.decomposition.times[earlier[-1]] if earlier else "constant"
        return Path(instance, self.name, "polyMesh")
