"""Tables with a column of times: a signal to read, and outputs to write."""

import csv
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrom.core.signal import Signal, scalar_names
from jaxrom.io.entry import Refusal
from jaxrom.io.names import is_time
from jaxrom.io.paths import require_file
from jaxrom.io.text.cells import find_separator, is_blank, is_comment, read_lines, split
from jaxrom.io.text.cells import number as read_number
from jaxrom.io.text.columns import column_of_numbers
from jaxrom.io.text.headings import read_headings
from jaxrom.runtime.files import written_whole


def read_signal(path: Path, shape: tuple[int, ...], held: bool) -> Signal:
    """A row for each knot: its time, and the entries of a value of that shape.

    The time comes first, unless another column is headed as one. Lines of words above the rows,
    columns of words and an index from pandas are passed over.
    """
    lines = [row for row in read_lines(require_file(path)) if not is_blank(row)]
    rows = [row for row in lines if not is_comment(row)]
    separator = find_separator(rows)
    rows = rows[_first_knot(path, [split(row, separator) for row in rows]) :]
    table = [split(row, separator) for row in rows]
    width = max(map(len, table))
    columns = list(zip(*(cells + [""] * (width - len(cells)) for cells in table), strict=True))
    above = [row for row in lines if row.line < rows[0].line]
    used = _time_and_channels(columns, read_headings(above, separator, len(table[0])))
    if len(used) != 1 + math.prod(shape):
        raise Refusal(
            f"{path} has {len(used)} columns of numbers, and this signal needs "
            f"{1 + math.prod(shape)}: the time, and then one for each channel."
        )
    knots, *values = (column_of_numbers(path, f"column {i + 1}", rows, columns[i]) for i in used)
    if (backward := np.diff(knots) < 0).any():
        line = rows[1 + int(backward.argmax())].line
        raise Refusal(
            f"In {path}, the time on line {line} is before the last. Sort the rows, and put the "
            "times first or head them t."
        )
    return Signal(knots, np.transpose(values).reshape(len(knots), *shape).tolist(), held)


def _first_knot(path: Path, table: list[list[str]]) -> int:
    """The first row with a number where the last has one, so that a damaged row is not lost."""
    last = table[-1] if table else []
    numeric = [i for i, cell in enumerate(last) if read_number(cell) is not None]
    for index, cells in enumerate(table):
        if read_number(cells[0]) is not None:
            return index
        # Channels may be headed 0, 1, 2, … beside the time's name.
        is_heading = any(map(is_time, cells)) or len(cells) != len(last)
        if not is_heading and any(read_number(cells[i]) is not None for i in numeric):
            return index
    raise Refusal(f"{path} has no rows of numbers. Give it a row for each knot, with its time.")


def _time_and_channels(columns: list[tuple[str, ...]], headings: list[list[str]]) -> list[int]:
    """The columns that hold numbers, with that of the time first."""
    used = [i for i, own in enumerate(columns) if any(re.match(r"[^A-Za-z]*\d", x) for x in own)]
    clocks = [
        i for i in used if any(is_time(name) for line in headings for name in line[i : i + 1])
    ]
    if len(clocks) != 1:
        return used
    has_index = not headings[0][0] and columns[0] == tuple(map(str, range(len(columns[0]))))
    return clocks + [i for i in used[has_index:] if i not in clocks]


def write_outputs(path: Path, ts: Float[np.ndarray, " times"], outputs: dict[str, Any]) -> None:
    """As CSV, with a heading for each scalar."""
    values = {name: np.asarray(outputs[name]) for name in sorted(outputs)}
    headings = ["t", *scalar_names({name: value.shape[1:] for name, value in values.items()})]
    columns = [
        column.tolist() for x in (ts, *values.values()) for column in x.reshape(len(ts), -1).T
    ]
    csv.writer(text := io.StringIO()).writerows([headings, *zip(*columns, strict=True)])
    with written_whole(path) as file:
        file.write(text.getvalue().encode())
