"""Tables with time in the first column: a signal to read, and outputs to write."""

import csv
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrom.core.signal import Signal, scalar_names
from jaxrom.io.entry import Refusal
from jaxrom.io.paths import require_file
from jaxrom.io.text.cells import Row, find_separator, is_blank, is_comment, read_lines, split
from jaxrom.io.text.cells import number as read_number
from jaxrom.io.text.columns import column_of_numbers
from jaxrom.runtime.files import written_whole


def read_signal(path: Path, shape: tuple[int, ...], held: bool) -> Signal:
    """A row for each knot: its time, and the entries of a value of that shape.

    Lines of words above the rows are passed over.
    """
    rows = [x for x in read_lines(require_file(path)) if not (is_blank(x) or is_comment(x))]
    separator = find_separator(rows)
    starts = [read_number(split(row, separator)[0]) is not None for row in rows]
    if not any(starts):
        raise Refusal(f"{path} has no row that starts with a number. Put the times first.")
    rows, width = rows[starts.index(True) :], 1 + math.prod(shape)
    columns = zip(*(_cells(path, row, separator, width) for row in rows), strict=True)
    knots, *values = (
        column_of_numbers(path, f"column {i}", rows, cells) for i, cells in enumerate(columns, 1)
    )
    if (backward := np.diff(knots) < 0).any():
        line = rows[1 + int(backward.argmax())].line
        raise Refusal(f"In {path}, the time on line {line} is before the last. Sort the rows.")
    return Signal(knots, np.transpose(values).reshape(len(knots), *shape).tolist(), held)


def _cells(path: Path, row: Row, separator: str, width: int) -> list[str]:
    cells = split(row, separator)
    if len(cells) < width or any(cells[width:]):
        raise Refusal(
            f"Line {row.line} of {path} has {len(cells)} cells, and this signal needs {width}: the "
            "time, and then one for each channel."
        )
    return cells[:width]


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
