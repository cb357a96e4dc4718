"""What a text file offers: its whole table, and each column by its heading."""

import collections
import functools
import re
from pathlib import Path

import numpy as np

from jaxrom.core.warnings import DataWarning, warn
from jaxrom.io.entry import Entry, Refusal, Role
from jaxrom.io.names import coordinate_columns, is_time
from jaxrom.io.text import octave, probes, tecplot
from jaxrom.io.text.blocks import Blocks, find_blocks
from jaxrom.io.text.cells import Row, number, read_lines
from jaxrom.io.text.doubts import other_structure
from jaxrom.io.text.table import Table, read_table

# COMSOL heads a column for each variable and time: "T (K) @ t=0.5".
_AT_A_TIME = re.compile(r"(.+?)\s*@\s*(?:.*\b)?t\s*=\s*([^\s,;]+)")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_FILL = re.compile(r"(?i)(?:no_?data|(?:fill|missing)[ _]?value)\w*[\s:=,;]+([+-]?[\d.][\w.+-]*)")


def list_text(path: Path) -> dict[str, Entry]:
    lines = read_lines(path)
    if lines[0].text.lstrip().startswith(("<?xml", "<VTKFile", "<Xdmf")):
        raise Refusal(
            f"{path} is XML, which jaxrom reads only as VTK or XDMF. If it is one of those, give "
            "it that extension, such as .vtu; else export it as one."
        )
    if entries := octave.list_variables(path, lines) or probes.list_vectors(path, lines):
        return entries
    table, blocks = tecplot.read_zones(path, lines) or _read_blocks(path, lines)
    entry = functools.partial(_entry, table, blocks, _find_fill(table, lines))

    every = list(range(table.shape[1]))
    whole = entry(every)
    entries = {name: entry(column) for name, column in _columns_by_heading(table).items()}
    variables = {
        name: entry(list(at.values()))._replace(time_axis=1, times=np.array(list(at)).copy)
        for name, at in _variables_in_time(table).items()
    }
    clocks = {i for line in table.headings for i, name in enumerate(line) if is_time(name)}
    if len({_UNIT.sub("", name) for name in variables}) == 1:
        whole = whole._replace(as_fields=next(iter(variables.values())))
    elif len(clocks) == 1 < len(every):
        whole = whole._replace(as_fields=entry([i for i in every if i not in clocks]))
    named = {name: own._replace(role=Role.ASIDE) for name, own in (variables | entries).items()}
    return {"": whole} | named


def _read_blocks(path: Path, lines: list[Row]) -> tuple[Table, Blocks | None]:
    table = read_table(path, lines)
    return table, find_blocks(table, lines)


def _entry(
    table: Table, blocks: Blocks | None, fill: float | None, which: int | list[int]
) -> Entry:
    """One column as a vector, or several as a matrix; for blocks of times, one from each block."""
    columns = [which] if isinstance(which, int) else which
    rows, across = len(table.rows), () if isinstance(which, int) else (len(columns),)
    steps = blocks if blocks and blocks.are_steps else None
    shape = (steps.count, rows // steps.count, *across) if steps else (rows, *across)
    if steps and across == (1,):
        shape = shape[:2]

    def load() -> np.ndarray:
        values = table.read(columns)
        if blocks and not steps:
            warn(
                f"{table.path} holds {blocks.count} blocks of rows, which are read as one table. "
                "If each is a snapshot, reshape the result, or head each with a line # t = ….",
                DataWarning,
            )
        if len(columns) > 1:
            _warn_of_what_is_not_data(table, columns, values, steps)
        return (values if fill is None else np.where(values == fill, np.nan, values)).reshape(shape)

    entry = Entry(shape, 8, load, padded=bool(across), has_fills=fill is not None)
    return entry._replace(time_axis=0, stacked=True, times=lambda: steps.times) if steps else entry


def _warn_of_what_is_not_data(
    table: Table, columns: list[int], values: np.ndarray, steps: Blocks | None
) -> None:
    found = {
        column: repr(line[column])
        for line in table.headings
        for column in coordinate_columns(line)
        if column in columns
    }
    if steps and not table.headings:
        firsts = values[:, 0].reshape(steps.count, -1)
        found = {0: "the same in every block"} if (firsts == firsts[0]).all() else {}
    if found:
        numbers = ", ".join(str(column + 1) for column in sorted(found))
        names = ", ".join(found[column] for column in sorted(found))
        subject = (
            f"Column {numbers} of {table.path}, {names}, looks like a coordinate or a time, but is"
            if len(found) == 1
            else f"Columns {numbers} of {table.path}, {names}, look like coordinates, but are"
        )
        warn(
            f"{subject} read as data. Slice the result, or pass name= to read one column.",
            DataWarning,
        )
    elif not steps and (structure := other_structure(table.rows, values)):
        warn(
            f"{table.path} seems to hold {structure}, but is read as one table. If so, save the "
            "snapshots alone, as a full array.",
            DataWarning,
        )


def _columns_by_heading(table: Table) -> dict[str, int]:
    """Those with a heading of their own. "u (m/s)" also goes by "u"."""
    columns = collections.defaultdict(set)
    for line in reversed(table.headings):
        for column, heading in enumerate(line):
            columns[heading].add(column)
    written = set(columns)
    for heading in list(columns):
        if (short := _UNIT.sub("", heading)) not in written:
            columns[short] |= columns[heading]
    return {name: min(own) for name, own in columns.items() if name and len(own) == 1}


def _variables_in_time(table: Table) -> dict[str, dict[float, int]]:
    """For each variable, its column at each time."""
    found = collections.defaultdict(list)
    for column, heading in enumerate(table.headings[0] if table.headings else []):
        if (match := _AT_A_TIME.match(heading)) and isinstance(time := number(match[2]), float):
            for name in {match[1], _UNIT.sub("", match[1])}:
                found[name].append((time, column))
    # A time that comes twice belongs to a sweep of parameters.
    return {name: dict(pairs) for name, pairs in found.items() if len(dict(pairs)) == len(pairs)}


def _find_fill(table: Table, lines: list[Row]) -> float | None:
    found = _FILL.search("\n".join(row.text for row in lines[: table.rows[0].line - 1]))
    fill = number(found[1]) if found else None
    return fill if isinstance(fill, float) else None
