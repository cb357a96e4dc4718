"""Where a table's numbers start, which columns it has, and their values."""

import dataclasses
import functools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from jaxrom.io.entry import Refusal
from jaxrom.io.names import is_coordinate
from jaxrom.io.text import doubts
from jaxrom.io.text.cells import (
    Row,
    find_separator,
    is_blank,
    is_comment,
    is_step_line,
    number,
    split,
)
from jaxrom.io.text.headings import read_headings

_MEANT_AS_NUMBER = re.compile(
    r"[+-]?[.,]?\d|\*+$|#?n/?a$|#[a-z/0]+[!?]|null$|none$|-$", re.IGNORECASE
)


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells become numbers only when they are asked for, since other columns may hold text."""

    path: Path
    rows: list[Row]
    separator: str
    # Where the table's columns are among the cells of a row.
    used: list[int]
    # Each line of headings, with one for each column.
    headings: list[list[str]]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.used)

    def read(self, columns: list[int]) -> Inexact[np.ndarray, "rows columns"]:
        wanted = [self.used[column] for column in columns]
        return np.array([self._read_row(row, wanted) for row in self.rows])

    @functools.cached_property
    def _first(self) -> list[str]:
        return split(self.rows[0], self.separator)

    @functools.cached_property
    def _unused(self) -> list[int]:
        return sorted({i for i, cell in enumerate(self._first) if not cell} - set(self.used))

    def _read_row(self, row: Row, wanted: list[int]) -> np.ndarray:
        cells = split(row, self.separator)
        if len(cells) <= self.used[-1] or any(cells[len(self._first) :]):
            raise Refusal(
                f"Line {row.line} of {self.path} has {sum(map(bool, cells))} values, but the first "
                f"row of numbers has {sum(map(bool, self._first))}. The file may be truncated, or "
                "hold blocks or sections, such as times or a mesh's connectivity. Start each line "
                "that is not data with #."
            )
        if stray := [i for i in self._unused if any(cells[i : i + 1])]:
            raise Refusal(
                f"Column {stray[0] + 1} of {self.path} is empty in the first row of numbers, but "
                f"not on line {row.line}. Fill in the missing value."
            )
        values = [number(cells[i]) for i in wanted]
        if None in values:
            column = wanted[values.index(None)]
            raise Refusal(
                f"Line {row.line}, column {column + 1} of {self.path} holds {cells[column]!r:.40}, "
                f"which is no number. {self._remedy(cells, column)}"
            )
        return np.array(values)

    def _remedy(self, cells: list[str], column: int) -> str:
        if re.search(r"^[(\[{]|[)\]}]$", cells[column]):
            return "Write vectors as plain columns, and no number in brackets or parentheses."
        if all(number(cell) is None for cell in cells) and len(cells) > 1:
            return "If the line gives units, or heads a new block or section, start it with #."
        by_name = " To read another column alone, pass its heading as name=." * bool(self.headings)
        return (
            "Write it plainly, with no units or thousands separators; if the line is not data, "
            f"start it with #.{by_name}"
        )


def read_table(path: Path, lines: list[Row]) -> Table:
    lines = [row for row in lines if not is_blank(row)]
    rows = [row for row in lines if not is_comment(row) and not is_step_line(row)]
    separator = find_separator(rows)
    first = _first_row_of_numbers(rows, separator)
    if first is None:
        raise Refusal(_no_numbers(path, rows))
    is_frame = _is_frame_header(rows[first:], separator)
    first += is_frame
    plain = split(rows[first - 1], separator) if first else []
    rows = rows[first:]
    model = split(rows[0], separator)
    above = [row for row in lines if row.line < rows[0].line]
    headings = read_headings(above, separator, len(model))
    if not headings and model[-1] == "":  # A separator ends each row of numbers.
        headings = read_headings(above, separator, max(i for i, x in enumerate(model) if x) + 1)

    by_commas = above and "," in above[-1].text and headings
    doubts.require_plain_commas(path, rows, separator, headings[0] if by_commas else plain)
    doubts.require_plain_spaces(path, rows, separator, _count_headings(above))
    # Spreadsheets pad a table with empty columns, and pandas puts its index under no heading.
    used = [i for i, cell in enumerate(model) if cell or any(plain[i : i + 1])]
    if is_frame or (len(plain) == len(model) > 1 and not plain[0] and all(plain[1:])):
        used = [i for i in used if i]
    if len(used) > 2 and len(rows) > 1:
        doubts.require_no_column_numbers(path, rows, [model[i] for i in used], plain)
    lacks_one = len(plain) == len(model) - 1 > 0 and not any(map(_is_meant_as_number, plain))
    if not headings and lacks_one and _counts_rows(rows, separator):
        headings = [["index", *plain]]  # As R writes its row names.
    headings = [[line[i] if i < len(line) else "" for i in used] for line in headings]
    return Table(path, rows, separator, used, headings)


def _no_numbers(path: Path, rows: list[Row]) -> str:
    if any(re.search(r"[(\[{]\s*[+-]?\.?\d", row.text) for row in rows[-8:]):
        return f"{path} holds its numbers in brackets. Write them as plain columns."
    return (
        f"{path} holds no rows of numbers. As text, jaxrom reads tables whose columns are parted "
        "by commas, semicolons, tabs or spaces."
    )


def _first_row_of_numbers(rows: list[Row], separator: str) -> int | None:
    last = split(rows[-1], separator) if rows else []
    first = next(
        (i for i, row in enumerate(rows) if _is_data(split(row, separator), len(last))), None
    )
    numeric = [i for i, cell in enumerate(last) if number(cell) is not None]
    if not numeric or len(numeric) == sum(map(bool, last)):
        return first

    # Beside columns of text, the data are the rows with a number where the last row has one.
    def is_like_the_last(row: Row) -> bool:
        cells = split(row, separator)
        return len(cells) == len(last) and any(_is_meant_as_number(cells[i]) for i in numeric)

    start = len(rows) if first is None else first
    while start and is_like_the_last(rows[start - 1]):
        start -= 1
    # With no headings above them, they are more likely prose.
    return start if start or first is not None else None


def _is_data(cells: list[str], width: int) -> bool:
    """Whether a row near the top is data. A damaged one is, so that it is not lost as a title."""
    filled = [cell for cell in cells if cell]
    if all(number(cell) is not None for cell in filled):
        return True
    return len(cells) == width and 2 * sum(map(_is_meant_as_number, filled)) >= len(filled)


def _is_meant_as_number(cell: str) -> bool:
    return number(cell) is not None or bool(_MEANT_AS_NUMBER.match(cell))


def _is_frame_header(rows: list[Row], separator: str) -> bool:
    """Whether the first row is a grid, such as ",0,1,2" or "t,0.0,0.5", above labelled rows."""
    corner, *cells = split(rows[0], separator)
    is_named = bool(corner) and is_coordinate(re.split(r"[\\/]", corner)[0].strip(), first=True)
    if len(rows) < 2 or not cells or (corner and not is_named):
        return False
    labels = [split(row, separator)[0] for row in rows[1:]]
    if not labels[0]:
        return False
    if cells == [str(i) for i in range(len(cells))]:
        return True
    # Else the empty corner could be a missing value, and "x" the name of a row.
    indices = [number(label) for label in labels]
    is_index = _is_monotonic(indices) or (not corner and set(indices) == {None})
    return is_index and len(cells) > 1 and _is_monotonic([number(cell) for cell in cells])


def _is_monotonic(values: list[float | complex | None]) -> bool:
    if not all(isinstance(value, float) for value in values):
        return False
    steps = np.diff(np.array(values))
    return bool((steps > 0).all() or (steps < 0).all())


def _count_headings(above: list[Row]) -> int | None:
    return len(above[-1].text.lstrip("#% ").split()) if above else None


def _counts_rows(rows: list[Row], separator: str) -> bool:
    labels = [split(row, separator)[0] for row in rows]
    return any(labels == [str(i + start) for i in range(len(rows))] for start in (0, 1))
