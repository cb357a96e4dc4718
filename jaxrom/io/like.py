"""The meshes that `like` offers to write fields on, in the order that `read_fields` gives."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxrom.io.entry import Refusal, import_extra, reading
from jaxrom.io.meshes.entries import first_snapshot
from jaxrom.io.meshes.formats import format_of
from jaxrom.io.meshes.frames import mesh_of, variables_of
from jaxrom.io.meshes.joining import MeshPart
from jaxrom.io.meshes.mesh import Location, Mesh
from jaxrom.io.paths import require_file


@dataclasses.dataclass(frozen=True)
class Like:
    main: Mesh
    # Others by name, such as those of the fields of one region. None if one cannot be read.
    others: Mapping[str, Callable[[], Mesh | None]]
    # Where its own fields lie.
    locations: set[Location]

    def candidates(self, names: list[str]) -> Iterator[dict[str, Mesh]]:
        """Those of fields with these names, then the main one, then the rest."""
        yield self._distinct([name for name in names if name in self.others][:1])
        yield {"": self.main}
        yield self._distinct(list(self.others))

    def _distinct(self, names: list[str]) -> dict[str, Mesh]:
        meshes: dict[str, Mesh] = {}
        for name in names:
            if (mesh := self.others[name]()) and not any(map(mesh.equals, meshes.values())):
                meshes[name] = mesh
        return meshes


def read_like(like: Any) -> Like:
    if isinstance(like, Like):
        return like
    pyvista = import_extra("pyvista", "mesh", "Fields for ParaView are written as VTK files")
    if isinstance(like, pyvista.DataObject):
        return _of_data_set(like)
    if not isinstance(like, str | os.PathLike):
        raise TypeError(f"like must be a mesh file or a pyvista data set, not {like!r:.60}.")
    path = require_file(Path(like).expanduser())
    if not (kind := format_of(path)):
        raise ValueError(
            f"{path} holds no mesh. Give a VTK, XDMF, OpenFOAM, Exodus or Tecplot one."
        )
    file = kind.open(path)
    with reading(path, kind.name):
        main = file.mesh()
        main.to_grid()  # A fault in it shows now, before any work.

    def mesh_of_field(name: str) -> Mesh | None:
        try:
            return first_snapshot(file.fields[name]).mesh
        except Refusal:
            return None

    others = {name: functools.partial(mesh_of_field, name) for name in file.fields}
    return Like(main, others, {field.location for field in file.fields.values()})


def _of_data_set(data: Any) -> Like:
    from jaxrom.io.meshes.vtk.worker import arrays_of, parts_of  # It imports pyvista.

    frame: dict[str, Any] = {
        name: MeshPart(
            Mesh(object(), part.copy), {key: x.view for key, x in arrays_of(part).items()}
        )
        for name, part in parts_of(data).items()
    }
    if not frame:
        raise ValueError("like is an empty mesh. Give the one that the snapshots lie on.")
    # States that were taken from the data set itself still have its ghost cells.
    others = {"": lambda: next(iter(frame.values())).mesh} if len(frame) == 1 else {}
    return Like(mesh_of(frame), others, {location for _, location in variables_of(frame)})
