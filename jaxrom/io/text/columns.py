"""One column of a small table, in which every cell must be a finite number."""

import math
import re
from pathlib import Path

from jaxrom.io.entry import Refusal
from jaxrom.io.text.cells import Row, number

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def column_of_numbers(
    path: Path, heading: str, rows: list[Row], cells: tuple[str, ...]
) -> list[float]:
    has_decimal_commas = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)
    values = []
    for row, cell in zip(rows, cells, strict=True):
        place, value = f"In {path}, {heading} = {cell!r} on line {row.line}", number(cell)
        if not cell:
            raise Refusal(f"{place} is empty. Fill it in, or start the line with #.")
        if not isinstance(value, float) or not math.isfinite(value):
            raise Refusal(
                f"{place} is no finite number. Write the number alone, as in -1500.5: with no "
                "unit, brackets or thousands separators."
            )
        if _THOUSANDS.fullmatch(cell) and not has_decimal_commas:
            raise Refusal(
                f"{place} could have a decimal comma or part thousands. Write decimal points, and "
                "no other marks."
            )
        values.append(value)
    return values
