"""Tables whose numbers could be read in two ways, or that are something else laid out as one."""

import re
from pathlib import Path

import numpy as np

from jaxrom.io.entry import Refusal
from jaxrom.io.text.cells import Row, split

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?")


def require_plain_commas(path: Path, rows: list[Row], separator: str, headings: list[str]) -> None:
    """Refuse commas that could mean two things."""
    if separator == "," and not any('"' in row.text for row in rows):
        pairs = (re.fullmatch(r"\s*[+-]?\d+,\d+([eEdD][+-]?\d+)?\s*", row.text) for row in rows)
        if len(headings) != 2 and all(pairs):
            raise Refusal(
                f"In {path}, {rows[0].text.strip()!r} on line {rows[0].line} could be two columns "
                "or one number with a decimal comma. Write decimal points, or head each column."
            )
        return
    cells = ((row, cell) for row in rows if "," in row.text for cell in split(row, separator))
    doubtful, certain = None, False
    for row, cell in cells:
        if "," in cell and not cell.startswith(("[", "(")):
            doubtful = doubtful or (row.line, cell)
            if certain := not _THOUSANDS.fullmatch(cell):
                break
    if doubtful and (not certain or any("." in row.text for row in rows)):
        line, cell = doubtful
        raise Refusal(
            f"In {path}, the comma of {cell!r:.40} on line {line} could be a decimal mark or part "
            "thousands. Write all numbers with decimal points and no other marks."
        )


def require_plain_spaces(path: Path, rows: list[Row], separator: str, columns: int | None) -> None:
    """Refuse single spaces that could part thousands. `columns` is the number of headings."""
    if separator != " " or columns == len(split(rows[0], separator)) != 1:
        return
    for row in rows:
        if "\t" in row.text.strip():
            pieces = row.text.split("\t")
        elif "," in row.text and (columns or "  " in row.text.strip()):
            pieces = row.text.split("  ")
        else:
            continue
        for piece in map(str.strip, pieces):
            if _SPACED_THOUSANDS.fullmatch(piece):
                raise Refusal(
                    f"In {path}, the space of {piece!r:.40} on line {row.line} could part columns "
                    "or thousands. Use one separator throughout, and none for thousands."
                )


def require_no_column_numbers(
    path: Path, rows: list[Row], cells: list[str], headings: list[str]
) -> None:
    counting = any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))
    if counting and not any(headings) and "." in rows[1].text:
        raise Refusal(
            f"Line {rows[0].line} of {path} counts {', '.join(cells[:3])}, …, so it could be "
            "headings or data. Start it with # if it is headings; if data, write decimal points."
        )


def other_structure(rows: list[Row], values: np.ndarray) -> str | None:
    """What the table seems to be, if not one array."""
    if values.shape[1] < 3 or len(values) < 3 or np.iscomplexobj(values):
        return None
    is_whole = np.array([not re.search("[.eEdD]", row.text) for row in rows])
    nodes = len(rows) - int(np.argmin(is_whole[::-1]))
    corners = np.sort(values[nodes:], axis=1)
    are_nodes = corners.size and corners.min() >= 0 and corners.max() <= nodes
    if are_nodes and np.diff(corners).all() and is_whole[:nodes].mean() < 0.5:
        return f"a mesh, with its connectivity from line {rows[nodes].line} on"
    places = values[:, :2]
    if values.shape[1] == 3 and (places >= 0).all() and (places == places.round()).all():
        repeats = all(len(set(column)) < len(column) for column in places.T)
        if repeats and len(np.unique(places, axis=0)) == len(places) and not is_whole.all():
            return "triplets of a row, a column and a value"
    return None
