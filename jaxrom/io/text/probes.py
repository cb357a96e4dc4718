"""Rows of a time and bracketed vectors, as OpenFOAM's probes write: 0.1 (1 0 0) (2 0 0)."""

import re
from pathlib import Path

import numpy as np

from jaxrom.io.entry import Entry, Refusal
from jaxrom.io.text.cells import Row, is_blank, is_comment, number

_ROW = re.compile(r"\s*([^\s()]+)((?:\s+\([^\s(),]+(?:\s+[^\s(),]+)+\s*\))+)\s*")


def list_vectors(path: Path, lines: list[Row]) -> dict[str, Entry]:
    """Empty if the text is not of this kind."""
    rows = [row for row in lines if not is_blank(row) and not is_comment(row)]
    comments = (row.text for row in lines if is_comment(row))
    if not rows or not _read_row(rows[0]) or not any("Time" in text for text in comments):
        return {}
    times: list[float | complex] = []
    states: list[np.ndarray] = []
    for row in rows:
        found = _read_row(row)
        if not found or (states and found[1].shape != states[0].shape):
            raise Refusal(
                f"Line {row.line} of {path} does not hold a time and vectors in brackets, as the "
                "first does. The file may be truncated; if the line is not data, start it with #."
            )
        times.append(found[0])
        states.append(found[1])
    values = np.array(states)
    entry = Entry(values.shape, values.itemsize, lambda: values, time_axis=0, stacked=True)
    return {"": entry._replace(times=lambda: np.array(times))}


def _read_row(row: Row) -> tuple[float | complex, np.ndarray] | None:
    if not (found := _ROW.fullmatch(row.text)) or (time := number(found[1])) is None:
        return None
    vectors = [list(map(number, text.split())) for text in re.findall(r"\((.*?)\)", found[2])]
    if len(set(map(len, vectors))) > 1 or any(None in vector for vector in vectors):
        return None
    return time, np.array(vectors)
