"""Legacy FEniCS's checkpoints: a vector of coefficients, and those that each cell uses."""

import re

import numpy as np
from jaxtyping import Shaped

from jaxrom.io.entry import Refusal
from jaxrom.io.meshes.cells import Unstructured
from jaxrom.io.meshes.mesh import Location
from jaxrom.io.meshes.xdmf.document import Element
from jaxrom.io.meshes.xdmf.items import read_item

# The elements whose coefficients are values at the mesh's points, or in its cells.
_ELEMENTS: dict[tuple[str, str], Location] = {
    ("CG", "1"): "point",
    ("Q", "1"): "point",
    ("DG", "0"): "cell",
    ("DQ", "0"): "cell",
}
# FEniCS counts the corners of a box along its axes, and XDMF round its sides.
_CORNERS = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def is_checkpoint(attribute: Element) -> bool:
    return attribute.get("ItemType") == "FiniteElementFunction"


def location_of(attribute: Element) -> Location:
    return _ELEMENTS[_element(attribute)]


def fault_of(attribute: Element) -> str | None:
    if _element(attribute) in _ELEMENTS:
        return None
    items = attribute.children("DataItem")
    file, _, name = (items[1].text if len(items) > 1 else "").partition(":")
    pattern = re.sub(r"_\d+/vector$", "_*/vector", name.strip("/"))
    stored = f", or read its coefficients from {file} with name={pattern!r}" if name else ""
    return (
        f"is an XDMF checkpoint of a {''.join(_element(attribute))} finite-element function, and "
        f"jaxrom puts only CG1 and DG0 on the mesh. Save it with XDMFFile.write{stored}."
    )


def read_checkpoint(attribute: Element, mesh: Unstructured) -> Shaped[np.ndarray, "n components"]:
    """In the mesh's order, which stays the same when the coefficients are numbered anew."""
    stored, vector = (read_item(item).ravel() for item in attribute.children("DataItem")[:2])
    dofs: np.ndarray = stored.astype(np.int64).reshape(len(mesh.types), -1)
    if location_of(attribute) == "cell":
        return vector[dofs]
    nodes = mesh.nodes.entries.reshape(len(mesh.types), -1)
    # Each cell lists its first component at all its corners, then its second.
    dofs = dofs.reshape(len(nodes), -1, nodes.shape[1]).transpose(0, 2, 1)
    for corners in (_CORNERS.get(attribute.get("ElementCell"), slice(None)), slice(None)):
        at_points = np.full((len(mesh.points), dofs.shape[2]), -1)
        at_points[nodes] = dofs[:, corners]
        if at_points.min() >= 0 and np.array_equal(at_points[nodes], dofs[:, corners]):
            return vector[at_points]
    raise Refusal(
        f"The coefficients of {attribute.get('Name')} in the XDMF checkpoint "
        f"{attribute.source.path} are not one for each point. Save it with XDMFFile.write."
    )


def _element(attribute: Element) -> tuple[str, str]:
    return attribute.get("ElementFamily"), attribute.get("ElementDegree")
