"""One uniform XDMF grid: its mesh, and the attributes on it."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.meshes.cells import POLYHEDRON, Ragged, Unstructured
from jaxrom.io.meshes.joining import MeshPart
from jaxrom.io.meshes.mesh import Location, Mesh
from jaxrom.io.meshes.xdmf import checkpoints
from jaxrom.io.meshes.xdmf.document import Element
from jaxrom.io.meshes.xdmf.items import identity, read_item, shape_of

# For each type of cell: its code in a mixed topology, VTK's code, and its points if they are fixed.
_CELLS = {
    "polyvertex": (1, 2, 0),
    "polyline": (2, 4, 0),
    "polygon": (3, 7, 0),
    "triangle": (4, 5, 3),
    "quadrilateral": (5, 9, 4),
    "tetrahedron": (6, 10, 4),
    "pyramid": (7, 14, 5),
    "wedge": (8, 13, 6),
    "hexahedron": (9, 12, 8),
    "polyhedron": (16, POLYHEDRON, 0),
    "edge_3": (34, 21, 3),
    "quadrilateral_9": (35, 28, 9),
    "triangle_6": (36, 22, 6),
    "quadrilateral_8": (37, 23, 8),
    "tetrahedron_10": (38, 24, 10),
    "pyramid_13": (39, 27, 13),
    "wedge_15": (40, 26, 15),
    "wedge_18": (41, 32, 18),
    "hexahedron_20": (48, 25, 20),
    "hexahedron_24": (49, 33, 24),
    "hexahedron_27": (50, 29, 27),
}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_LOCATIONS: dict[str, Location] = {"node": "point", "cell": "cell"}
# The rows of a symmetric tensor, from its upper triangle.
_SYMMETRIC = [0, 1, 2, 1, 3, 4, 2, 4, 5]


@dataclasses.dataclass(frozen=True)
class UniformGrid:
    element: Element

    def locations(self) -> dict[tuple[str, Location], Element]:
        """The attributes that are read. Of two with one name, the later counts."""
        return {
            (attribute.get("Name", default="values"), _location(attribute)): attribute
            for attribute in self.element.children("Attribute")
            if not _fault(attribute)
        }

    def refused(self) -> dict[str, str]:
        faults = ((x.get("Name"), _fault(x)) for x in self.element.children("Attribute"))
        return {name: fault for name, fault in faults if fault}

    def part(self) -> MeshPart:
        """Nothing is read until it is asked for."""
        with reading(self.element.source.path, "XDMF"):
            mesh = Mesh((identity(self._topology), identity(self._geometry)), self._build)
        arrays = {
            variable: functools.partial(self._read, attribute, mesh)
            for variable, attribute in self.locations().items()
        }
        return MeshPart(mesh, arrays)

    @functools.cached_property
    def _topology(self) -> Element:
        return self._only("Topology")

    @functools.cached_property
    def _geometry(self) -> Element:
        return self._only("Geometry")

    def _only(self, tag: str) -> Element:
        if found := self.element.children(tag):
            return found[0]
        raise Refusal(
            f"The XDMF grid {self.element.get('Name')!r} of {self.element.source.path} has no "
            f"{tag}. Write the mesh too, or read the HDF5 file with name=."
        )

    @property
    def _is_structured(self) -> bool:
        return self._topology.kind("TopologyType", "").endswith("mesh")

    @property
    def _dimensions(self) -> tuple[int, ...]:
        """Those of the topology, with the slowest first."""
        return tuple(map(int, self._topology.get("Dimensions", "NumberOfElements").split()))

    def _count(self, location: Location, mesh: Mesh) -> int:
        """From the XML where it tells, so that a step's mesh need not be read."""
        if self._is_structured:
            return math.prod(max(n - (location == "cell"), 1) for n in self._dimensions)
        if location == "cell":
            is_stated = self._dimensions and self._topology.kind("TopologyType", "") != "mixed"
            return self._dimensions[0] if is_stated else len(mesh.cells.types)
        shape = shape_of(self._geometry.children("DataItem")[0])
        return shape[0] if len(shape) == 2 else len(mesh.cells.points)

    def _read(self, attribute: Element, mesh: Mesh) -> np.ndarray:
        path, name = self.element.source.path, attribute.get("Name")
        with reading(path, "XDMF"):
            if checkpoints.is_checkpoint(attribute):
                values = checkpoints.read_checkpoint(attribute, mesh.cells)
            else:
                item, count = (
                    attribute.children("DataItem")[0],
                    self._count(_location(attribute), mesh),
                )
                values = read_item(item)
                declared = math.prod(shape_of(item))
                if not values.size or values.size % count or values.size < declared:
                    raise Refusal(
                        f"{name} in the XDMF file {path} has {values.size} values, and its mesh "
                        f"has {count} {_location(attribute)}s. Write the mesh that it lies on."
                    )
                values = values.reshape(count, -1)
        # As ParaView shows them.
        kind, components = attribute.kind("AttributeType", "scalar"), values.shape[1]
        if kind == "vector" and components == 2:
            return np.pad(values, [(0, 0), (0, 1)])
        if kind == "tensor6" and components == 6:
            return values[:, _SYMMETRIC]
        return values[:, 0] if components == 1 else values

    def _build(self) -> Any:
        with reading(self.element.source.path, "XDMF"):
            if self._is_structured:
                return self._structured()
            return _cells(self._topology, self._points())

    def _points(self) -> np.ndarray:
        kind = self._geometry.kind("GeometryType", "xyz")
        arrays = [read_item(item) for item in self._geometry.children("DataItem")]
        if "_" in kind:  # X_Y_Z
            return np.stack([array.ravel() for array in arrays], axis=1)
        return arrays[0].reshape(-1, arrays[0].shape[1] if arrays[0].ndim == 2 else len(kind))

    def _structured(self) -> Any:
        import pyvista

        kind, counts = self._geometry.kind("GeometryType", "xyz"), (*self._dimensions[::-1], 1)[:3]
        if not kind.startswith(("origin", "vx")):
            points = self._points().astype(float).reshape(math.prod(counts), -1)
            grid = pyvista.StructuredGrid()
            grid.points, grid.dimensions = (
                np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
                counts,
            )
            return grid
        arrays = [read_item(x).astype(float).ravel() for x in self._geometry.children("DataItem")]
        if kind.startswith("vx"):
            axes = [axis[:count] for axis, count in zip(arrays, counts, strict=False)]
            return pyvista.RectilinearGrid(*axes)
        origin, spacing = (array[: len(self._dimensions)][::-1] for array in arrays)
        return pyvista.ImageData(
            dimensions=counts, origin=(*origin, 0)[:3], spacing=(*spacing, 1)[:3]
        )


def _location(attribute: Element) -> Location:
    if checkpoints.is_checkpoint(attribute):
        return checkpoints.location_of(attribute)
    return _LOCATIONS[attribute.get("Center", default="Node").lower()]


def _fault(attribute: Element) -> str | None:
    if checkpoints.is_checkpoint(attribute):
        return checkpoints.fault_of(attribute)
    if (centre := attribute.get("Center", default="Node")).lower() in _LOCATIONS:
        return None
    return (
        f"is an XDMF attribute with Center={centre!r}, which jaxrom does not read. Write it on "
        "nodes or cells, or read the HDF5 file with name=."
    )


def _cells(topology: Element, points: np.ndarray) -> Unstructured:
    written = topology.kind("TopologyType", "")
    shape, mark, count = written.partition("_")
    kind, items = _SHORT.get(shape, shape) + mark + count, topology.children("DataItem")
    if kind != "mixed" and kind not in _CELLS:
        raise Refusal(
            f"{topology.source.path} has XDMF cells of the type {written}, which jaxrom does not "
            "measure. Write cells of the first or second order."
        )
    base = int(topology.get("BaseOffset", default="0"))
    stored = read_item(items[0]).astype(np.int64) if items else np.arange(len(points)) + base
    if kind == "mixed":
        return _mixed_cells(stored.ravel().tolist(), points, base)
    _, code, size = _CELLS[kind]
    size = size or int(topology.get("NodesPerElement", default="0"))
    size = size or (stored.shape[1] if stored.ndim == 2 else {"polyline": 2}.get(kind, 1))
    return Unstructured.of_cells(points, code, Ragged.of_table(stored.reshape(-1, size) - base))


def _mixed_cells(stream: list[int], points: np.ndarray, base: int) -> Unstructured:
    """Each cell is its code, a count if the code does not give it, and its points or faces."""
    by_code = {code: (kind, size) for code, kind, size in _CELLS.values()}
    numbers = iter(stream)

    def take(count: int) -> list[int]:
        return [next(numbers) - base for _ in range(count or next(numbers))]

    types, nodes, faces, face_counts = [], [], [], []
    try:
        for code in numbers:
            kind, size = by_code[code]
            own = [take(0) for _ in range(next(numbers))] if kind == POLYHEDRON else []
            nodes.append(sorted({x for face in own for x in face}) if own else take(size))
            types.append(kind)
            faces += own
            face_counts.append(len(own))
    except StopIteration:
        raise ValueError("its mixed topology ends inside a cell") from None
    return dataclasses.replace(
        Unstructured.of_cells(points, np.array(types), Ragged.of_rows(nodes)),
        faces=Ragged.of_rows(faces),
        cell_faces=Ragged.of_lengths(face_counts, np.arange(len(faces))),
    )
