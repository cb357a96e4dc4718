"""A table of numbers from a text file, as spreadsheets, Fortran and people write them.

`np.loadtxt` and its kin must be told the encoding, the separator and the header, and read neither
decimal commas nor Fortran's exponents.
"""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.runtime.memory import require_room

# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SEPARATORS = (";", "\t", "|", ",", " ")
_INVISIBLE = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)
# Fortran writes 1.0D-3, and for three digits drops the letter: 1.0-100.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)|(?<=\.\d)(\d*)(?=[+-]\d{3}$)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MEANT_AS_NUMBER = re.compile(r"[+-]?[.,]?\d|\*+$|#?n/?a$|null$|none$|-$", re.IGNORECASE)
_COORDINATES = re.compile(r"(t|time|step|index|x)\s*([(\[].*)?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    text: str


class Table(NamedTuple):
    path: Path
    values: Inexact[np.ndarray, "rows columns"]
    headings: list[str]

    def whole(self) -> Inexact[np.ndarray, "rows columns"]:
        first, *others = self.headings or [""]
        if others and _COORDINATES.fullmatch(first) and not _COORDINATES.fullmatch(others[0]):
            warn(
                f"The first column of {self.path}, {first!r}, looks like a coordinate, but is read "
                "as data. Slice it off the result, or pass name= to read one column.",
                DataWarning,
            )
        return self.values


def read_table(path: Path) -> Table:
    # The bytes, the text and its lines are each held for a while.
    require_room(3 * path.stat().st_size, f"{path} is text")
    lines = re.split(r"\r\n|\r|\n", _decode(path).translate(_INVISIBLE))
    rows = [
        Row(number, line)
        for number, line in enumerate(lines, 1)
        if line.strip(' \t,;|"') and not re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%)", line)
    ]
    separator = _separator(rows)
    width = len(_split(rows[-1], separator)) if rows else 0
    first = next((i for i, row in enumerate(rows) if _is_data(_split(row, separator), width)), None)
    if first is None:
        raise ValueError(
            f"{path} holds no rows of numbers. jaxrom reads .npy, .npz, .mat and HDF5 files, and "
            "text whose columns are parted by commas, semicolons, tabs or spaces."
        )
    if _is_frame_header(_split(rows[first], separator), rows[first + 1 :], separator):
        first += 1
    headings = _split(rows[first - 1], separator) if first else []
    rows = rows[first:]
    _require_plain_commas(path, rows, separator, headings)

    model = _split(rows[0], separator)
    # Spreadsheets pad a table with empty columns, and pandas puts its index under no heading.
    used = [i for i, cell in enumerate(model) if cell or any(headings[i : i + 1])]
    if len(headings) == len(model) > 1 and not headings[0] and all(headings[1:]):
        used = list(range(1, len(model)))
    values = [_read_row(path, row, separator, model, used) for row in rows]
    if len(used) > 2 and len(rows) > 1:
        _require_no_column_numbers(path, rows, [model[i] for i in used], headings)
    named = len(headings) > used[-1] and not any(headings[len(model) :])
    return Table(path, np.array(values), [headings[i] for i in used] if named else [])


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers are the same in every legacy code page; only a heading can come out wrong.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(
            f"{path} is truncated, or binary in a format that jaxrom does not read. Save it as "
            ".npy, .npz, .mat, HDF5 or CSV."
        )
    return text


def _separator(rows: list[Row]) -> str:
    """The one under which the most of the last rows are all numbers."""

    def merit(separator: str) -> tuple[int, int]:
        split = [_split(row, separator) for row in rows[-8:] if separator in row.text]
        whole = sum(all(_number(cell) is not None for cell in cells if cell) for cells in split)
        return whole, len(split)

    return max(_SEPARATORS, key=merit)


def _split(row: Row, separator: str) -> list[str]:
    if '"' in row.text:
        text = row.text.strip() if separator == " " else row.text
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = row.text.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | complex | None:
    if "_" in cell:  # Python alone reads 1_0 as 10.
        return None
    try:
        return float(cell)
    except ValueError:
        text = re.sub(r"(?<=\d),(?=\d)", ".", cell)
    try:
        if re.search(r"[\d.][ij]\)?$", text):
            return complex(re.sub(r"i(?=\)?$)", "j", text).replace("+-", "-"))
        return float(_FORTRAN_EXPONENT.sub(r"\1e", text))
    except ValueError:
        return None


def _is_data(cells: list[str], width: int) -> bool:
    """Whether a row near the top is data. A damaged one is, so that it is not lost as a title."""
    filled = [cell for cell in cells if cell]
    numbers = [_number(cell) is not None for cell in filled]
    meant = [ok or bool(_MEANT_AS_NUMBER.match(x)) for ok, x in zip(numbers, filled, strict=True)]
    return all(numbers) or (len(cells) == width and 2 * sum(meant) >= len(filled))


def _is_frame_header(cells: list[str], below: list[Row], separator: str) -> bool:
    """Whether this is the row ",0,1,2" that pandas writes above a first column of labels."""
    numbered = cells == ["", *map(str, range(len(cells) - 1))]
    return numbered and bool(below) and bool(_split(below[0], separator)[0])


def _read_row(
    path: Path, row: Row, separator: str, model: list[str], used: list[int]
) -> np.ndarray:
    cells = _split(row, separator)
    extra = [i for i in range(len(cells)) if cells[i] and not any(model[i : i + 1])]
    if len(cells) <= used[-1] or (extra and extra[-1] >= len(model)):
        raise ValueError(
            f"Line {row.line} of {path} has {sum(map(bool, cells))} values, but the first row of "
            f"numbers has {sum(map(bool, model))}. The file may be truncated; if either line is "
            "not data, start it with #."
        )
    if set(extra) - set(used):
        raise ValueError(
            f"Column {min(set(extra) - set(used)) + 1} of {path} is empty in the first row of "
            f"numbers, but not on line {row.line}. Fill in the missing value."
        )
    values = [_number(cells[i]) for i in used]
    if None in values:
        column = used[values.index(None)]
        raise ValueError(
            f"Line {row.line}, column {column + 1} of {path} holds {cells[column]!r:.40}, which is "
            "no number. Write it plainly, with no units or thousands separators; if the line is "
            "not data, start it with #."
        )
    return np.array(values)


def _require_plain_commas(path: Path, rows: list[Row], separator: str, headings: list[str]) -> None:
    """Refuse commas that could mean two things."""
    if separator == "," and not any('"' in row.text for row in rows):
        pairs = (re.fullmatch(r"\s*[+-]?\d+,\d+([eEdD][+-]?\d+)?\s*", row.text) for row in rows)
        if len(headings) != 2 and all(pairs):
            raise ValueError(
                f"In {path}, {rows[0].text.strip()!r} on line {rows[0].line} could be two columns "
                "or one number with a decimal comma. Write decimal points, or head each column."
            )
        return
    cells = ((row, cell) for row in rows if "," in row.text for cell in _split(row, separator))
    doubtful, certain = None, False
    for row, cell in cells:
        if "," in cell:
            doubtful = doubtful or (row.line, cell)
            if certain := not _THOUSANDS.fullmatch(cell):
                break
    if doubtful and (not certain or any("." in row.text for row in rows)):
        line, cell = doubtful
        raise ValueError(
            f"In {path}, the comma of {cell!r:.40} on line {line} could be a decimal mark or part "
            "thousands. Write all numbers with decimal points and no other marks."
        )


def _require_no_column_numbers(
    path: Path, rows: list[Row], cells: list[str], headings: list[str]
) -> None:
    counting = any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))
    if counting and not any(headings) and "." in rows[1].text:
        raise ValueError(
            f"Line {rows[0].line} of {path} counts {', '.join(cells[:3])}, …, so it could be "
            "headings or data. Start it with # if it is headings; if data, write decimal points."
        )
