"""The names of a table's columns, from the lines above its numbers, be they comments or not."""

import re
from collections.abc import Iterator

from jaxrom.io.names import is_coordinate
from jaxrom.io.text.cells import Row, is_comment, is_step_line, number, split

# Names may stand above units or remarks.
_MOST_LINES = 6
_LEAD = re.compile(
    r"""^\s*"?([#%!]+|//)\s?|^\s*(columns?|fields|variables)\s*[:=]""", re.IGNORECASE
)
_COLUMN_NUMBER = re.compile(r"^(\d+[:)]|\[\d+\]=?)\s*(?=[A-Za-z])")
_HOLDS_A_VALUE = re.compile(r"\d[.,]\d")
_PROSE = {"=", "in", "of", "by", "and", "at", "is", "for", "the"}
_A_SHAPE = re.compile(r"\d+ x \d+|\w{4,} x (space|time|nodes|points|cells|dofs|unknowns)s?")
# One of "x", "T (K)" and "T (K) @ t=0.5, k=2", in a line with single spaces between them.
_HEADING = re.compile(
    r"(?:\d+[:)] )?"  # The column's number.
    r"(?:[^\s(\[]|\(.*?\)+|\[.*?\])+"  # Its name.
    r"(?: [(\[]\S*[)\]])?"  # Its unit.
    r"(?: @ \S+(?:(?<=[,;]) \S+=\S+)*)?"  # Its time and parameters.
)


def read_headings(above: list[Row], separator: str, width: int) -> list[list[str]]:
    """Each line that names every column, the nearest first."""
    lines = []
    for distance, row in enumerate(reversed(above[-_MOST_LINES:])):
        cells = next((cut for cut in _cuts(row, separator, width) if len(cut) == width), None)
        if cells and _are_names(cells, beside_the_numbers=distance == 0):
            lines.append([_COLUMN_NUMBER.sub("", cell) for cell in cells])
        # Such a line may be a damaged row of data, which a name from further up would leave out.
        is_text = is_comment(row) or is_step_line(row)
        if cells and not is_text and any(map(_HOLDS_A_VALUE.search, cells)):
            break
    if not lines and above and width > 1:
        # Some name only the first columns, as OpenFOAM's "# Time" does.
        text = _bare(above[-1])
        words = _HEADING.findall(re.sub(r"[,;|\t]", " ", text))
        is_short = len(words) < width and all(is_coordinate(word, True) for word in words)
        if words and (is_short or (is_coordinate(words[0], True) and re.search(r"\.\.\.|…", text))):
            named = words if is_short else words[:1]
            lines.append(named + [""] * (width - len(named)))
    return lines


def _bare(row: Row) -> str:
    text = row.text.replace('"', "", 2) if re.match(r'\s*"[#%]', row.text) else row.text
    return _LEAD.sub("", _LEAD.sub("", text))


def _cuts(row: Row, separator: str, width: int) -> Iterator[list[str]]:
    """The ways to part the line. A comment need not use the separator of the numbers."""
    text = _bare(row)
    if text.strip().startswith('("'):  # Fluent's reports.
        text = text.strip().strip("()")
    bare = Row(row.line, text)
    if separator != " ":
        cells = split(bare, separator)
        if separator == "," and len(cells) > width:
            cells = _rejoined(cells)
        yield cells if any(cells[width:]) else cells[:width]
    if separator == " " or is_comment(row):
        text = text.strip(" \t,;")
        yield re.split(r"\s*\t\s*| {2,}", text.replace('"', ""))
        if '"' not in text:
            yield [word.rstrip(",;") for word in _HEADING.findall(text)]
        for other in (",", ";"):
            yield split(bare, other)
        if '"' in text or not re.search(r"\s[(\[]", text) or not is_comment(row):
            yield split(Row(row.line, text.replace("\t", " ")), " ")


def _rejoined(cells: list[str]) -> list[str]:
    """COMSOL does not quote the commas in "T (K) @ t=0, k=3", nor those in "d(u,x)"."""
    headings: list[str] = []
    for cell in cells:
        last = headings[-1] if headings else ""
        if sum(map(last.count, "([")) > sum(map(last.count, ")]")):
            headings[-1] += f",{cell}"
        elif "@" in last and re.fullmatch(r"[\w.]+\s*=[^@]*", cell):
            headings[-1] += f", {cell}"
        else:
            headings.append(cell)
    return headings


def _are_names(cells: list[str], beside_the_numbers: bool) -> bool:
    """Not a remark such as "t = 0.5" that happens to have as many words as there are columns."""
    if _PROSE & set(cells) or cells[0].endswith((":", "=")) or not any(cells):
        return False
    if _A_SHAPE.fullmatch(" ".join(cells)):
        return False
    are_numbers = [number(cell) is not None for cell in cells]
    if not beside_the_numbers or not any(are_numbers):
        return not any(are_numbers)
    # Probes are numbered, and a grid may head the columns, but "time step 5" is a remark.
    return " ".join(cells[:2]).lower() != "time step"
