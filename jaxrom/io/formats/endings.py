"""Text meshes that are cut short. VTK hangs on those, or returns memory that it never filled."""

import math
import re
from pathlib import Path
from typing import Any

from jaxrom.io.entry import Refusal
from jaxrom.io.text.tecplot import variable_names

_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_LINE_OF_NUMBERS = re.compile(r"(?m)^[ \t]*[+-]?\.?\d")


def require_whole_tecplot(path: Path) -> None:
    text = re.sub(r"(?m)^[ \t]*#.*", "", path.read_text(encoding="latin-1"))
    # A line that starts with Z may be what is left of a zone.
    head, *_, zone = re.split(r"(?im)^[ \t]*Z(?:ONE\b|O?N?\s*\Z)", text)
    start = _LINE_OF_NUMBERS.search(zone)
    if not start:
        raise _cut_short(path, "Tecplot")
    record, numbers = re.sub(r'"[^"]*"', "", zone[: start.start()].upper()), zone[start.start() :]
    if re.search(r"VARLOCATION|SHARE|PASSIVE|\bD\s*=", record) or "*" in numbers:
        return  # Such a zone holds fewer numbers.
    counts = {key: int(count) for key, count in re.findall(r"(\w+)\s*=\s*(\d+)", record)}
    points = counts.get("N") or counts.get("NODES") or math.prod(counts.get(x, 1) for x in "IJK")
    corners = next((count for shape, count in _CORNERS.items() if shape in record), 0)
    cells = counts.get("E") or counts.get("ELEMENTS", 0)
    promised = points * len(variable_names(head)) + cells * corners
    if len(numbers.replace(",", " ").split()) < promised:
        raise _cut_short(path, "Tecplot")


def require_whole_legacy_vtk(path: Path, mesh: Any) -> None:
    with path.open("rb") as file:
        title = [file.readline(300) for _ in range(3)]
        if not title[0].startswith(b"# vtk DataFile") or title[2].strip().upper() != b"ASCII":
            return
        text = file.read()
    starts: dict[int, int] = {}
    for store in (mesh.point_data, mesh.cell_data):
        for name, array in store.items():
            written = re.escape(name.replace(" ", "%20").encode())
            heading = rb"(?m)^(?:[A-Z_]+ +)?%b .*\n?(?:\s*LOOKUP_TABLE.*)?" % written
            for found in re.finditer(heading, text):
                # A name may be on both points and cells.
                starts[found.end()] = min(array.size, starts.get(found.end(), array.size))
    if starts and len(text[max(starts) :].split()) < starts[max(starts)]:
        raise _cut_short(path, "VTK")


def _cut_short(path: Path, kind: str) -> Refusal:
    return Refusal(
        f"{path} ends before the values that its {kind} header promises, so it is truncated. Copy "
        "it again, and check that no program is still writing it."
    )
