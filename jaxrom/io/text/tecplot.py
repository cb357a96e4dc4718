"""Tecplot's text, where it is a table: one ordered zone, or a line of points for each time."""

import dataclasses
import itertools
import math
import re
from pathlib import Path

import numpy as np

from jaxrom.io.entry import Refusal
from jaxrom.io.text.blocks import Blocks
from jaxrom.io.text.cells import Row
from jaxrom.io.text.table import Table, read_table

_SOLUTION_TIME = re.compile(r"(?i)SOLUTIONTIME\s*=\s*([\d.+-]+(?:e[+-]?\d+)?)")
# The records of a header may share a line.
_LINE_START = (
    r"(?im)^(?:\ufeff|\xef\xbb\xbf)?[ \t]*"
    r'(?:(?=(?:TITLE|FILETYPE|VARIABLES)\s*=|DATASETAUXDATA|"[^"\n]*"[ \t,])'
    r'(?:"[^"\n]*"|[^"\n])+?(?<=[\s,"]))??'
)
_ZONE = re.compile(_LINE_START + r"ZONE\b(?=\s*,?\s*\w+\s*=)|^[ \t]*ZONE(?=[ \t\r]*$)")
_VARIABLES = re.compile(
    _LINE_START + r'VARIABLES\s*=\s*((?:"[^"\n]*"[\s,]*)+|(?:,\s*(?=[A-Z"])|.)*?(?=\bZONE\b|$))'
)
_NOT_A_TABLE = re.compile(
    r'(?i)\b(F|DATAPACKING|ZONETYPE)\s*=\s*"?(FE|BLOCK)|\b(E|ELEMENTS|VARSHARELIST|PASSIVEVARLIST)\s*='
    r"|\bD\s*=\s*\("
)
_POINT = re.compile(r'(?i)\b(F|DATAPACKING)\s*=\s*"?POINT')
_LINE_OF_NUMBERS = re.compile(r"(?m)^[ \t]*[+-]?\.?\d.*")
_SECOND_DIMENSION = re.compile(r"(?i)\b[JK]\s*=\s*(?!1\b)\d")
_RECORD = re.compile(r"(?i)\s*(ZONE\b|(DATASET|VAR)?AUXDATA\b|\w+\s*=)")
_HEADER_SIZE = 2**16


def is_mesh(path: Path) -> bool:
    """Whether the file is Tecplot's, and more than a table."""
    with path.open(encoding="latin-1") as file:
        header = file.read(_HEADER_SIZE)
        if not (zone := _ZONE.search(header)):
            return False
        rest = header[zone.end() :]
        if _NOT_A_TABLE.search(rest) or _is_wrapped(header, rest):
            return True
        rest += file.read()
    if not _ZONE.search(rest):
        return False
    times = _SOLUTION_TIME.findall(rest)
    has_repeats = 1 < len(set(times)) < len(times)
    return has_repeats or bool(_SECOND_DIMENSION.search(rest) or _NOT_A_TABLE.search(rest))


def _is_wrapped(header: str, zone: str) -> bool:
    """Whether the points of a zone do not have a line each."""
    first, names = _LINE_OF_NUMBERS.search(zone), variable_names(header)
    if not first or not names or not _POINT.search(zone[: first.start()]):
        return False
    counts = {len(re.split(marks, first[0].strip(" \t,;"))) for marks in (r"[\s,;]+", r"[\s;]+")}
    return len(names) not in counts


def read_zones(path: Path, lines: list[Row]) -> tuple[Table, Blocks | None] | None:
    """None if the text is not Tecplot's."""
    header = "\n".join(row.text for row in lines[:1000])[:_HEADER_SIZE]
    names = variable_names(header)
    if not names and not _ZONE.search(header):
        return None
    table = read_table(path, [row for row in lines if not _RECORD.match(row.text)])
    if len(names) == len(table.used):
        table = dataclasses.replace(table, headings=[names])
    starts = [row.line for row in lines if _ZONE.match(row.text)]
    edges = np.searchsorted([row.line for row in table.rows], [*starts, len(lines) + 1])
    records = []
    for line, (first, end) in zip(starts, itertools.pairwise(edges), strict=True):
        above = lines[line - 1 : table.rows[first].line - 1] if first < end else []
        records.append(re.sub(r'"[^"]*"', "", "\n".join(row.text for row in above)))
        _require_a_line_for_each_point(path, line, records[-1], end - first)
    return table, _as_times(table, records, np.diff(edges)) if len(starts) > 1 else None


def variable_names(header: str) -> list[str]:
    variables = _VARIABLES.search(header)
    names = re.findall(r'"([^"]*)"|([^\s,"]+)', variables[1]) if variables else []
    return [(quoted or bare).strip() for quoted, bare in names]


def _require_a_line_for_each_point(path: Path, line: int, record: str, rows: int) -> None:
    counts = [int(count) for count in re.findall(r"(?i)\b[IJK]\s*=\s*(\d+)", record)]
    if not rows or _NOT_A_TABLE.search(record) or (counts and math.prod(counts) != rows):
        raise Refusal(
            f"The Tecplot zone on line {line} of {path} does not have one line for each of its "
            "points. Check that it is whole and in ASCII, and that it states its DATAPACKING."
        )


def _as_times(table: Table, records: list[str], lengths: np.ndarray) -> Blocks:
    stated = _SOLUTION_TIME.findall("\n".join(records))
    times = np.array(stated, float) if len(set(stated)) == len(records) else None
    if len(set(lengths)) == 1:
        positions = table.read([0]).reshape(len(records), -1)
        if times is not None or (positions == positions[0]).all():
            return Blocks(len(records), are_steps=True, times=times)
    raise Refusal(
        f"The {len(records)} Tecplot zones of {table.path} have different points, so they are not "
        "times of one state. Save each as a file of its own."
    )
