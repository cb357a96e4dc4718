"""Opening an OpenFOAM case with pyvista."""

import re
from pathlib import Path
from typing import Any


def is_case(folder: Path) -> bool:
    return (folder / "system" / "controlDict").is_file() or any(folder.glob("*.foam"))


def open_case(pyvista: Any, path: Path) -> Any:
    """A reader of the cells' own values: none on patches, and none interpolated to points."""
    folder = path if path.is_dir() else path.parent
    if path.is_dir():
        path = next(folder.glob("*.foam"), folder / "system" / "controlDict")
    if _count_times(folder / "processor0") > _count_times(folder):
        # The reader first looks for the whole mesh, which such a case need not have.
        with pyvista.VtkErrorCatcher(send_to_logging=False):
            reader = pyvista.POpenFOAMReader(path)
        reader.case_type = "decomposed"
    else:
        reader = pyvista.POpenFOAMReader(path)
    reader.cell_to_point_creation = False
    reader.disable_all_patch_arrays()
    reader.enable_patch_array("internalMesh")
    return reader


def _count_times(folder: Path) -> int:
    return sum(bool(re.fullmatch(r"[\d.e+-]+", step.name)) for step in folder.glob("*/"))
