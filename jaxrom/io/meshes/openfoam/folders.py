"""The forms in which a case holds its files: whole, or decomposed for some number of processors."""

import collections
import dataclasses
import functools
import re
from pathlib import Path

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.meshes.openfoam.files import FoamFile, find, read_blocks

_TIME = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_UNCOLLATED = re.compile(r"processor(\d+)")
_COLLATED = re.compile(r"processors(\d*)(?:_(\d+)-\d+)?")


@dataclasses.dataclass(frozen=True, eq=False)
class Decomposition:
    """The whole case counts as one, with no processors."""

    case: Path
    processors: int
    # Each holds all the processors, in order: a folder for each, or collated ones. A run that
    # changes its file handler leaves some files in one and some in another.
    layouts: list[list[Path]]

    @functools.cached_property
    def times(self) -> dict[float, str]:
        """The name of each time's folder."""
        folders = (x for layout in self.layouts for root in layout for x in root.glob("*/"))
        return dict(sorted({(float(x.name), x.name) for x in folders if _TIME.fullmatch(x.name)}))

    def find(self, name: Path) -> Path | None:
        """The first processor's file of that name, or any other's."""
        found = (find(root / name) for layout in self.layouts for root in layout)
        return next(filter(None, found), None)

    def read(self, name: Path) -> list[FoamFile]:
        """That file of each processor."""
        found = [[find(root / name) for root in layout] for layout in self.layouts]
        blocks = []
        for path in next((paths for paths in found if all(paths)), []):
            assert path
            with reading(path, "OpenFOAM"):
                blocks += read_blocks(path)
        if len(blocks) != max(self.processors, 1):
            whose = f" for each of its {self.processors} processors" * bool(self.processors)
            raise Refusal(
                f"The OpenFOAM case {self.case} does not have {name.as_posix()}{whose}. Copy the "
                "whole case, and check that the run finished writing it."
            )
        return blocks


def decompositions(case: Path) -> list[Decomposition]:
    """The whole case comes first."""
    uncollated: dict[int, Path] = {}
    collated: dict[int, dict[int, Path]] = collections.defaultdict(dict)
    for folder in case.glob("processor*/"):
        if found := _UNCOLLATED.fullmatch(folder.name):
            uncollated[int(found[1])] = folder
        elif found := _COLLATED.fullmatch(folder.name):
            collated[int(found[1] or _count_blocks(folder))][int(found[2] or 0)] = folder
    layouts = {count: [[own[i] for i in sorted(own)]] for count, own in collated.items() if count}
    if uncollated:
        count = max(uncollated) + 1
        layouts.setdefault(count, []).append([case / f"processor{i}" for i in range(count)])
    decomposed = [Decomposition(case, count, own) for count, own in sorted(layouts.items())]
    return [Decomposition(case, 0, [[case]]), *decomposed]


def _count_blocks(folder: Path) -> int:
    """OpenFOAM 5 leaves the number of processors out of the folder's name."""
    return next((len(read_blocks(file)) for file in folder.glob("constant/**/boundary*")), 0)
