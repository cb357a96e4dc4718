"""From a file's bytes to its lines, their cells, and the numbers in those."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

from jaxrom.io.entry import Refusal
from jaxrom.runtime.memory import require_room

# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
SEPARATORS = (";", "\t", "|", ",", " ")
_INVISIBLE = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\ufeff": None, "\u200b": None, "\x1a": None}
)
# Fortran writes 1.0D-3, and for three digits drops the letter: 1.0-100.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)|(?<=\.\d)(\d*)(?=[+-]\d{3}$)")
_FIXED_SPACE = re.compile(r"(?<![\d.])[1-9]\d{0,2}[\xa0\u202f\u2009]\d{3}(?!\d)")
# "t = 0.5", "Time: 2 s" or "step 3", as a line of its own.
STEP_LINE = re.compile(
    r"""[\s"#%]*(t|time|(time ?)?step|iter(ation)?|snapshot|frame)\s*([=:]\s*| )[+-]?\.?\d""",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    text: str


def read_lines(path: Path) -> list[Row]:
    # The bytes, the text and its lines are each held for a while.
    require_room(3 * path.stat().st_size, f"{path} is text")
    text = _decode(path)
    _refuse_fixed_spaces(path, text)
    lines = re.split(r"\r\n|\r|\n", text.translate(_INVISIBLE))
    return [Row(line, text) for line, text in enumerate(lines, 1)]


def is_blank(row: Row) -> bool:
    """Also the fence round a table that was pasted from Markdown."""
    return not row.text.strip(' \t,;|"') or row.text.startswith("```")


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! and #N/A are cells."""
    return bool(re.match(r"""\s*("?#(?![A-Z/0]+[!?]|N/A)|"?%)""", row.text))


def is_step_line(row: Row) -> bool:
    """Not the headings "t 0.0 0.5 1.0", nor "t=0,t=1"."""
    if not STEP_LINE.match(row.text):
        return False
    return len(row.text.split()) <= 4 and len(re.findall(r"\d[\d.eE+-]*", row.text)) == 1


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
        raise Refusal(
            f"{path} is binary, in a format that jaxrom does not know. For bare numbers or "
            "Fortran records use np.fromfile or scipy.io.FortranFile, and save the array as .npy."
        )
    return text


def _refuse_fixed_spaces(path: Path, text: str) -> None:
    if not text.isascii() and (found := _FIXED_SPACE.search(text)):
        line = len(text[: found.end()].splitlines())
        if not re.search("[A-DF-Za-df-z#%]", text.splitlines()[line - 1]):  # Not a title.
            raise Refusal(
                f"In {path}, the space of {found[0]!r} on line {line} seems to part thousands. "
                "Write the numbers with no thousands separators."
            )


def find_separator(rows: list[Row]) -> str:
    """The one under which the most of the last rows are all numbers."""

    def merit(separator: str) -> tuple[int, int]:
        cut = [split(row, separator) for row in rows[-8:] if separator in row.text]
        whole = sum(all(number(cell) is not None for cell in cells if cell) for cells in cut)
        return whole, len(cut)

    return max(SEPARATORS, key=merit)


def split(row: Row, separator: str) -> list[str]:
    if '"' in row.text:
        text = row.text.strip() if separator == " " else row.text
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = row.text.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def number(cell: str) -> float | complex | None:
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
