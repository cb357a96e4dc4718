"""The text that Octave's `save` writes by default."""

import collections
import math
import re
from pathlib import Path

import numpy as np

from jaxrom.io.entry import Entry, Role, reading, unreadable
from jaxrom.io.text.cells import Row

_VARIABLE = re.compile(r"(?m)^[#%] name: (.+)\n[#%] type: (?:global )?(.+)\n")
_NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(matrix|scalar)|bool( matrix)?")


def list_variables(path: Path, lines: list[Row]) -> dict[str, Entry]:
    """Empty if the text is not Octave's."""
    if not any(row.text.startswith(("# name: ", "% name: ")) for row in lines[:8]):
        return {}
    _, *pieces = _VARIABLE.split("\n".join(row.text for row in lines))
    entries: dict[str, Entry] = {}
    counts: collections.Counter[str] = collections.Counter()
    cell = ""
    for name, kind, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        if name == "<cell-element>":
            counts[cell] += 1
            name = f"{cell}{{{counts[cell]}}}"
        elif kind == "cell":
            cell = name
        elif name in entries:  # The fields of two structs.
            name = f"{name}({len(entries)})"
        with reading(path):
            entries[name] = _entry(kind.strip(), body)
    return entries


def _entry(kind: str, body: str) -> Entry:
    sizes = {key: int(size) for key, size in re.findall(r"(?m)^[#%] (\w+): (\d+)\s*$", body)}
    shape = (sizes.get("rows", 1), sizes.get("columns", 1))
    words = re.sub(r"(?m)^[#%].*", "", body).split()
    if kind in ("range", "double_range"):
        first, last, step = map(float, words)
        values = first + step * np.arange(math.floor((last - first) / step + 1e-10) + 1)[None]
    elif not _NUMERIC.fullmatch(kind):
        entry = unreadable(shape, f"is an Octave {kind}. Pass name= with a full numeric array.")
        return entry if "sparse" in kind else entry._replace(role=Role.ASIDE)
    elif axes := sizes.get("ndims"):
        values = _numbers(words[axes:], kind).reshape(list(map(int, words[:axes])), order="F")
    else:
        values = _numbers(words, kind).reshape(shape)
    return Entry(values.shape, values.itemsize, lambda: values, padded=True)


def _numbers(words: list[str], kind: str) -> np.ndarray:
    parts = re.sub(r"[(),]", " ", " ".join(words).replace("NA", "nan")).split()
    return np.array(parts, float).view(complex if "complex" in kind else float)
