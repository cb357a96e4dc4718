"""The variables of a file, and for each zone its settings and where its numbers are."""

import itertools
import math
import mmap
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom.io.entry import Refusal
from jaxrom.io.text.cells import number
from jaxrom.io.text.tecplot import variable_names

_RECORD = re.compile(
    rb'(?i)"(?:\\"|[^"\n])*"|#[^\n]*|\b(ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)\b'
)
_SETTING = re.compile(
    rb'(?i)(?:[\s,]|#[^\n]*)*+(AUXDATA\s+)?([A-Z][\w.]*)\s*=\s*("(?:\\"|[^"])*"|\([^)]*\)|[^\s,]+)'
)
_RANGES = re.compile(r"\[([\d\s,-]+)\]\s*(?:=\s*(\w+))?")
_SYNONYMS = {"NODES": "N", "ELEMENTS": "E", "F": "DATAPACKING", "ET": "ZONETYPE"}


class Zone(NamedTuple):
    path: Path
    number: int
    settings: dict[str, str]
    # Where its numbers are in the file.
    start: int
    end: int

    @property
    def shape(self) -> str:
        """Its kind of element, such as TRIANGLE, or ORDERED."""
        is_finite_element = self.settings.get("DATAPACKING", "").startswith("FE")
        stated = self.settings.get("ZONETYPE", "QUADRILATERAL" if is_finite_element else "ORDERED")
        return stated.removeprefix("FE")

    @property
    def is_block(self) -> bool:
        default = "POINT" if self.shape == "ORDERED" else "BLOCK"
        return self.settings.get("DATAPACKING", default).endswith("BLOCK")

    @property
    def dimensions(self) -> tuple[int, ...]:
        return tuple(int(self.settings.get(axis, 1)) for axis in "IJK")

    @property
    def counts(self) -> dict[str, int]:
        if self.shape == "ORDERED":
            cells = math.prod(max(count - 1, 1) for count in self.dimensions)
            return {"point": math.prod(self.dimensions), "cell": cells}
        points, cells, _ = self.dimensions  # Old files count so in these zones too.
        stated = self.settings.get("N", points), self.settings.get("E", cells)
        return {"point": int(stated[0]), "cell": int(stated[1])}

    @property
    def time(self) -> float | None:
        stated = number(self.settings.get("SOLUTIONTIME", ""))
        return stated if isinstance(stated, float) else None

    def listed(self, key: str) -> dict[int, str]:
        """A setting such as ([1-2,4]=1, [5]), as the value for each variable, counted from 0."""
        text = self.settings.get(key, "")
        if "[" not in text:  # One for each variable, or the old list of numbers.
            words = re.findall(r"\w+", text)
            if key == "VARLOCATION" and "=" not in text:
                return dict(enumerate(words))
            pairs = re.findall(r"(\d+)\s*(?:=\s*(\w+))?", text)
            return {int(variable) - 1: value for variable, value in pairs}
        found: dict[int, str] = {}
        for ranges, value in _RANGES.findall(text):
            for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", ranges):
                found |= dict.fromkeys(range(int(first) - 1, int(last or first)), value)
        return found

    def numbers(self) -> Float[np.ndarray, " n"]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            text = re.sub(rb"#[^\n]*", b"", file.read(self.end - self.start))
        words = text.replace(b",", b" ").split()
        try:
            return np.array(words, float)
        except ValueError:  # Repeats such as 3*0.5, or Fortran's exponents.
            pairs = [word.decode("latin-1").rpartition("*") for word in words]
        values = [number(value) for *_, value in pairs]
        if None in values:
            raise self.misfit(f"holds {pairs[values.index(None)][2]!r:.40}, which is no number")
        return np.repeat(np.array(values, float), [int(count or 1) for count, *_ in pairs])

    def misfit(self, fault: str) -> Refusal:
        return Refusal(
            f"Tecplot zone {self.number + 1} of {self.path} {fault}. The file may be truncated: "
            "check that it is whole, and that the zone states its size and its DATAPACKING."
        )


def read_records(path: Path) -> tuple[list[str], list[Zone]]:
    zones: list[Zone] = []
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        records = [(x[1].upper(), x.start(), x.end()) for x in _RECORD.finditer(text) if x[1]]
        header = text[: next(start for word, start, _ in records if word == b"ZONE")]
        for (word, _, start), (_, end, _) in itertools.pairwise([*records, (b"", len(text), 0)]):
            if word != b"ZONE":
                continue
            settings = {}
            while found := _SETTING.match(text, start, end):
                key, start = found[2].decode().upper(), found.end()
                value = found[3].decode("latin-1").strip('"')
                if not found[1]:
                    settings[_SYNONYMS.get(key, key)] = value if key == "T" else value.upper()
            zones.append(Zone(path, len(zones), settings, start, end))
    try:
        return variable_names(header.decode("utf-8-sig")), zones
    except UnicodeDecodeError:
        return variable_names(header.decode("cp1252", errors="replace")), zones
