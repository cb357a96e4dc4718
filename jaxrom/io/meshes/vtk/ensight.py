"""EnSight cases. Where a file is cut short, VTK hangs, or returns memory that it never filled."""

import glob
import re
from pathlib import Path

from jaxrom.io.entry import Refusal
from jaxrom.io.meshes.frames import Frame
from jaxrom.io.meshes.mesh import MeshFile
from jaxrom.io.meshes.vtk.files import open_steps, read_file

_GEOMETRY = re.compile(r'(?m)^\s*model:(?:[ \t]+\d+)*[ \t]+("[^"]*"|\S+)')
_VARIABLE = re.compile(
    r"(?m)^\s*(?:scalar|vector|tensor symm) per (node|element):(?:[ \t]+\d+)*[ \t]+(\S+)[ \t]+(\S+)"
)
_NUMBERS = re.compile(r"filename numbers:([\s\d]+)")
_COUNTED = re.compile(r"filename start number:\s*(\d+)\s+filename increment:\s*(\d+)")
_NUMBER = re.compile(rb"(?i)\d[\d.]*(?:e[+-]?\d+)?|nan|inf")


def open_ensight(path: Path) -> MeshFile:
    case = re.sub(r"(?m)^#.*", "", path.read_text(encoding="latin-1"))
    if re.search(r"(?m)^\s*[A-Z][A-Z_]*\s*\Z", case) and not case.rstrip().endswith("VARIABLE"):
        raise Refusal(f"The EnSight case {path} is truncated in a heading. Copy it again.")
    geometry = _GEOMETRY.search(case)
    name = geometry[1].strip('"') if geometry else ""
    pattern = re.sub(r"(\[\*\])+", "*", glob.escape(name))
    if not any((path.parent / x).is_file() for x in glob.glob(pattern, root_dir=path.parent)):
        raise Refusal(
            f"The geometry file {name!r} of the EnSight case {path} is missing. Put it back, and "
            "check that the case file is whole."
        )

    def read(step: int) -> Frame:
        frame = read_file(path, "EnSight", step).frame
        for place, name, pattern in _VARIABLE.findall(case):
            variable = name, "point" if place == "node" else "cell"
            arrays = (part.arrays.get(variable) for part in frame.values())  # type: ignore[arg-type]
            if file := _file_at(path, case, pattern, step):
                _require_values(file, [array().size for array in arrays if array])
        return frame

    return open_steps(path, read_file(path, "EnSight").times or [None], read)


def _file_at(path: Path, case: str, pattern: str, step: int) -> Path | None:
    """None if the case has several sets of times, or does not number its files plainly."""
    if stars := re.search(r"\*+", pattern):
        listed, counted = _NUMBERS.search(case), _COUNTED.search(case)
        if case.count("time set:") != 1:
            return None
        if listed:
            number = int(listed[1].split()[step])
        elif counted:
            number = int(counted[1]) + step * int(counted[2])
        else:
            return None
        pattern = pattern.replace(stars[0], str(number).zfill(len(stars[0])))
    return file if (file := path.parent / pattern).is_file() else None


def _require_values(file: Path, sizes: list[int]) -> None:
    """`sizes` are those of the variable's arrays, one for each part."""
    content = file.read_bytes()
    if b"partial" in content:  # It gives values for only some of the places.
        return
    if b"\0" not in content:
        text = re.sub(rb"part\s+\d+|[a-z_]{3,}\d+", b"", content.partition(b"\n")[2])
        is_whole = len(_NUMBER.findall(text)) >= sum(sizes)
    else:  # A title, and at least a word for each part.
        is_whole = len(content) >= 80 + 80 * len(sizes) + 4 * sum(sizes)
    if not is_whole:
        raise Refusal(
            f"The EnSight file {file} ends before the values that its mesh needs, so it is "
            "truncated. Copy it again, and check that no program is still writing it."
        )
