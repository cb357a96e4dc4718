"""The formats of mesh files. A new one is a function that opens it, and a row here."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxrom.io.entry import Entry, import_extra, reading
from jaxrom.io.meshes.entries import list_fields
from jaxrom.io.meshes.exodus import is_exodus, open_exodus
from jaxrom.io.meshes.mesh import MeshFile
from jaxrom.io.meshes.openfoam.case import open_case
from jaxrom.io.meshes.tecplot.zones import open_tecplot
from jaxrom.io.meshes.vtk.ensight import open_ensight
from jaxrom.io.meshes.vtk.files import is_legacy_vtk, is_vtkhdf, open_vtk
from jaxrom.io.meshes.vtk.indexes import open_pvd, open_series
from jaxrom.io.meshes.xdmf.series import open_xdmf
from jaxrom.io.text import tecplot


class MeshFormat(NamedTuple):
    name: str
    opener: Callable[[Path], MeshFile]
    suffixes: str = ""
    # Whether a file with another suffix is of this format.
    recognises: Callable[[Path], bool] = lambda path: False

    def open(self, path: Path) -> MeshFile:
        import_extra("pyvista", "mesh", f"{path} is in the {self.name} format")
        with reading(path, self.name):
            return self.opener(path)

    def list_arrays(self, path: Path) -> dict[str, Entry]:
        file = self.open(path)
        with reading(path, self.name):
            return list_fields(path, self.name, file)


_VTK_SUFFIXES = ".vtk .vtu .vtp .vti .vtr .vts .vtm .pvtu .pvtp .pvti .pvtr .pvts .vtkhdf"
# Those that are HDF5 or NetCDF files too.
IN_CONTAINERS = (
    MeshFormat("VTK", open_vtk, recognises=is_vtkhdf),
    MeshFormat("Exodus", open_exodus, recognises=is_exodus),
)
_FORMATS = (
    MeshFormat("OpenFOAM", open_case, ".foam .openfoam", Path.is_dir),
    MeshFormat("VTK", open_vtk, _VTK_SUFFIXES, is_legacy_vtk),
    MeshFormat("VTK", open_series, ".series"),
    MeshFormat("PVD", open_pvd, ".pvd"),
    MeshFormat("XDMF", open_xdmf, ".xdmf .xmf .xdmf2 .xdmf3 .xmf2 .xmf3"),
    MeshFormat("EnSight", open_ensight, ".case .encas"),
    *IN_CONTAINERS,
    MeshFormat("Tecplot", open_tecplot, recognises=tecplot.is_mesh),
)


def format_of(path: Path, formats: tuple[MeshFormat, ...] = _FORMATS) -> MeshFormat | None:
    """None if it is no mesh file."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    named = next((kind for kind in formats if suffix in kind.suffixes.split()), None)
    return named or next((kind for kind in formats if kind.recognises(path)), None)
