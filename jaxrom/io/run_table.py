"""A table of runs: a column "file", and one for each parameter."""

import re
from pathlib import Path
from typing import NamedTuple

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.entry import Refusal
from jaxrom.io.paths import require_file
from jaxrom.io.text.cells import SEPARATORS, Row, is_blank, is_comment, read_lines, split
from jaxrom.io.text.columns import column_of_numbers

_FILE_HEADING = re.compile(r"#?\s*(file|path|file[ _]?name)s?", re.IGNORECASE)


class RunTable(NamedTuple):
    """For each run, its file or pattern, and its value of each parameter."""

    files: list[Path]
    names: tuple[str, ...]
    values: list[tuple[float, ...]]


def read_run_table(path: Path) -> RunTable:
    """Files are named from the table's own folder."""
    lines = [row for row in read_lines(require_file(path)) if not is_blank(row)]
    header, separator = _find_header(path, lines)
    headings = split(header, separator)
    rows = [row for row in lines if row.line > header.line and not is_comment(row)]
    if not rows:
        raise Refusal(f"{path} has headings and no runs. Add a row for each run.")
    cells = [_cells(path, row, separator, len(headings)) for row in rows]
    columns = list(zip(headings, zip(*cells, strict=True), strict=True))
    names = next(own for heading, own in columns if _FILE_HEADING.fullmatch(heading))
    _require_distinct(path, rows, names)
    parameters: dict[str, list[float]] = {}
    for heading, own in columns:
        # A column with no heading numbers the rows, or is empty.
        if own is names or not heading:
            continue
        if not any(re.match(r"[^A-Za-z]*\d", cell) for cell in own):
            warn(f"Column {heading!r} of {path} holds no numbers, and is left out.", DataWarning)
        elif heading in parameters:
            raise Refusal(f"{path} has two columns {heading!r}. Rename or delete one.")
        else:
            parameters[heading] = column_of_numbers(path, heading, rows, own)
    files = [path.parent / Path(name.replace("\\", "/")).expanduser() for name in names]
    values = [tuple(own[i] for own in parameters.values()) for i in range(len(rows))]
    return RunTable(files, tuple(parameters), values)


def _find_header(path: Path, lines: list[Row]) -> tuple[Row, str]:
    """The last line with such a heading, as a title above it may hold the word too."""
    for row in reversed(lines):
        for separator in sorted(SEPARATORS, key=lambda mark: mark not in row.text):
            if any(map(_FILE_HEADING.fullmatch, split(row, separator))):
                return row, separator
    raise Refusal(
        f'{path} has no column headed "file". Give it a row for each run: its file or pattern '
        "under that heading, and a column for each parameter."
    )


def _cells(path: Path, row: Row, separator: str, width: int) -> list[str]:
    cells = split(row, separator)
    if any(cells[width:]):
        raise Refusal(
            f"Line {row.line} of {path} has {len(cells)} cells under {width} headings. Write "
            "decimal points, and put quotes round a name that holds a separator."
        )
    return (cells + [""] * width)[:width]


def _require_distinct(path: Path, rows: list[Row], names: tuple[str, ...]) -> None:
    for index, (row, name) in enumerate(zip(rows, names, strict=True)):
        if not name or name in names[:index]:
            fault = f"names {name!r} again" if name else "names no file"
            raise Refusal(
                f"Line {row.line} of {path} {fault}. Give each run its own, in one row. Start a "
                "line of units or totals with #."
            )
