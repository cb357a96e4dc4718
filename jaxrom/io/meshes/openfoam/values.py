"""The values of a field's file in the cells or at the points. Its boundary is not looked at."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxrom.io.entry import Refusal
from jaxrom.io.meshes.mesh import Location
from jaxrom.io.meshes.openfoam.files import COMMENT, FoamFile, find, read_bytes

_CLASS = re.compile(r"(vol|point|surface|area|edge)(\w+?)Field(::\w*Internal\w*)?")
_COMPONENTS = {"Scalar": 1, "Vector": 3, "SphericalTensor": 1, "SymmTensor": 6, "Tensor": 9}
_LOCATIONS: dict[str, Location] = {"vol": "cell", "point": "point"}
# From xx, xy, xz, yy, yz, zz to the order in which ParaView shows them.
_SYMMETRIC = [0, 3, 5, 1, 4, 2]
_NONUNIFORM = re.compile(rb"\s+nonuniform\s*(List<\w+>)?")
_INCLUDE = re.compile(rb'#s?include(?:IfPresent)?\s+"([^"]+)"')
_MACRO = re.compile(rb"\$\{[:/!]?(\w+)\}|\$[:/!]?(\w+)(?![\w./])")
# Includes or macros that nest deeper than this refer to themselves.
_DEEPEST = 8


def is_field(kind: str) -> bool:
    """`kind` is the class in a file's header."""
    return bool((found := _CLASS.fullmatch(kind)) and found[2] in _COMPONENTS)


def location_of(kind: str) -> Location | None:
    """None for a field on faces."""
    return next((where for start, where in _LOCATIONS.items() if kind.startswith(start)), None)


def internal_field(
    file: FoamFile, case: Path, count: Callable[[], int]
) -> Float[np.ndarray, "n ..."]:
    """`count` gives the number of cells or points, which a uniform field does not."""
    kind = _CLASS.fullmatch(file.header.get("class", ""))
    if not kind:
        raise ValueError("it has no header of a field")
    components, keyword = _COMPONENTS[kind[2]], b"value" if kind[3] else b"internalField"
    start = _after(keyword, file.body)
    if start is None or not _NONUNIFORM.match(file.body, start):
        file, start = file._replace(body=_expanded(file, case, keyword, start)), 0
    if listed := _NONUNIFORM.match(file.body, start):
        values = file.numbers(listed.end(), components=components)[0]
    else:
        values = np.tile(_uniform(file, components), (count(), 1))
    return values[:, 0] if components == 1 else values[:, _SYMMETRIC] if components == 6 else values


def _after(keyword: bytes, text: bytes) -> int | None:
    found = re.finditer(rb"%b|(?<![\w$:.{/])(%b)(?=\s)" % (COMMENT, keyword), text)
    return next((match.end() for match in found if match[1]), None)


def _expanded(file: FoamFile, case: Path, keyword: bytes, start: int | None) -> bytes:
    """The entry of a file that was written by hand, with its includes and macros put in."""
    text = file.body if start is None else file.body[: file.body.index(b";", start) + 1]
    text = _with_includes(text, file.path.parent, case, _DEEPEST)
    while (outer := re.sub(rb"(?<!\$)(?<!#eval)(?<![\d])\{[^{}]*\}", b";", text)) != text:
        text = outer  # Only what is outside every dictionary defines a macro.
    entries = dict(re.findall(rb"(?m)(?:^|(?<=;))\s*(\w+)(\s[^;]*);", text))
    if keyword not in entries:
        raise ValueError(f"it has no {keyword.decode()}")
    entry = entries[keyword]
    for _ in range(_DEEPEST):
        entry = _MACRO.sub(lambda macro: entries.get(macro[1] or macro[2], macro[0]), entry)
    return entry


def _with_includes(text: bytes, folder: Path, case: Path, depth: int) -> bytes:
    def included(found: re.Match[bytes]) -> bytes:
        name = re.sub(r"^(<case>|\$\{?FOAM_CASE\}?)", "<.>", found[1].decode("latin-1"))
        tag = re.match(r"<(.+?)>/*", name)
        path = find(case / tag[1] / name[tag.end() :] if tag else folder / name)
        if path is None or not depth:
            return b""
        return _with_includes(read_bytes(path), path.parent, case, depth - 1)

    return _INCLUDE.sub(included, re.sub(COMMENT, b" ", text))


def _uniform(file: FoamFile, components: int) -> Float[np.ndarray, " components"]:
    text = " ".join(file.body.decode("latin-1").split())
    words = re.sub(r"^uniform\b|[()]", " ", text).split()
    try:
        return np.array(words, float).reshape(components)
    except ValueError:
        raise Refusal(
            f"The OpenFOAM file {file.path} gives its values as {text!r:.60}, and jaxrom does not "
            "run directives. Write plain numbers there, as foamDictionary -expand does."
        ) from None
