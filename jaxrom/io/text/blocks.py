"""Tables that come in blocks, one for each time, parted by comments or empty lines."""

import dataclasses
import itertools
import re

import numpy as np

from jaxrom.io.entry import Refusal
from jaxrom.io.text.cells import STEP_LINE, Row, is_blank, split
from jaxrom.io.text.table import Table

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TIME = re.compile(rf"(?<![a-z])(?:t|time)\s*[=: ]\s*({_NUMBER})", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Blocks:
    count: int
    # Whether each is surely one snapshot. If not, the table is read as one, with a warning.
    are_steps: bool
    times: np.ndarray | None = None


def find_blocks(table: Table, lines: list[Row]) -> Blocks | None:
    rows = table.rows
    starts = [0, *(i for i in range(1, len(rows)) if rows[i].line > rows[i - 1].line + 1)]
    if len(starts) == 1:
        return None
    # What stands before each block. Lines count from 1.
    gaps = [lines[rows[i - 1].line if i else 0 : rows[i].line - 1] for i in starts]
    heads = [[row.text for row in gap if not is_blank(row)] for gap in gaps]
    headed = [i for i, head in enumerate(heads) if _is_numbered_like(head, heads[0])]
    if len(headed) > 1 and len({tuple(heads[i][-len(heads[headed[1]]) :]) for i in headed}) > 1:
        return _headed_blocks(table, [starts[i] for i in headed], [heads[i] for i in headed])

    lengths = np.diff([*starts, len(rows)])
    if lengths.max() == 1:
        return None
    firsts = [split(row, table.separator)[table.used[0]] for row in rows]
    columns = [firsts[start:stop] for start, stop in itertools.pairwise([*starts, len(rows)])]
    restarts = len(table.used) > 1 and all(column == columns[0] for column in columns)
    if restarts and all(len(gap) > 1 for gap in gaps[1:]):  # As gnuplot parts its data sets.
        return Blocks(len(starts), are_steps=True)
    starts_alike = len(table.used) > 1 and len({column[0] for column in columns}) == 1
    holds_still = lengths.min() > 1 and all(len(set(column)) == 1 for column in columns)
    if len(set(lengths)) == 1 or starts_alike or holds_still:
        return Blocks(len(starts), are_steps=False)
    return None


def _is_numbered_like(head: list[str], first: list[str]) -> bool:
    """Whether it holds a step, or repeats a line above the first block with another number."""
    forms = {_form(text) for text in first if re.search(r"\d", text)}
    return any(STEP_LINE.match(text) or _form(text) in forms for text in head)


def _form(text: str) -> str:
    return "".join(re.sub(_NUMBER, "0", text).split())


def _headed_blocks(table: Table, starts: list[int], heads: list[list[str]]) -> Blocks | None:
    lengths = set(np.diff([*starts, len(table.rows)]))
    if lengths == {1} and starts[0] == 0:  # A row for each time is a plain table.
        return None
    if len(lengths) > 1 or starts[0]:
        raise Refusal(
            f"{table.path} holds blocks of unequal lengths, the second of them from line "
            f"{table.rows[starts[starts[0] == 0]].line}. If they are times, the file may be "
            "truncated; if they are one table, delete the lines between them."
        )
    found = [_TIME.findall("\n".join(head)) for head in heads]
    times = np.array([own[-1] for own in found], float) if all(found) else None
    return Blocks(len(starts), are_steps=True, times=times)
