"""Zones as the parts of a mesh and as its times."""

import collections
import functools
import hashlib
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrom.io.entry import Refusal, reading
from jaxrom.io.meshes.frames import Frame, Frames, open_frames
from jaxrom.io.meshes.joining import MeshPart
from jaxrom.io.meshes.mesh import Location, Mesh, MeshFile
from jaxrom.io.meshes.restarts import timeline
from jaxrom.io.meshes.tecplot.elements import ELEMENTS, build_cells
from jaxrom.io.meshes.tecplot.records import Zone, read_records

# "X", "x [m]", "X mm", "x/c", "CoordinateX" or "x-coordinate", but not "X Velocity".
_AXIS = r"(?i)(coord(inate)?|points?)?[ _:-]?{}(\s*[(\[].*|[ /]\w\w?|[ _-]?coord\w*.*)?"


class ZoneData(NamedTuple):
    """What a zone itself holds: the variables that it does not share, and its connectivity."""

    columns: dict[int, np.ndarray]
    connectivity: np.ndarray


def open_tecplot(path: Path) -> MeshFile:
    names, zones = read_records(path)
    if not names:
        raise Refusal(f'{path} names no Tecplot variables. Start it with VARIABLES = "x" "y" "u".')
    file = _Zones(names, zones)
    timed = [zone for zone in zones if zone.time is not None] or zones
    steps, times, doubts = timeline(path, [zone.time for zone in timed], file.parts_of(timed))
    if len(timed) < len(zones):
        doubts.append(f"The Tecplot zones of {path} that have no SOLUTIONTIME are left out.")

    def read(step: int) -> Frame:
        own = [timed[item] for item in steps[step]]
        titles = [zone.settings.get("T", "") for zone in own]
        # In a series, the titles mostly tell the time.
        if len(steps) > 1 or times is not None or len(set(titles) - {""}) < len(own):
            titles = [f"zone{i}" for i in range(len(own))]
        return dict(zip(titles, map(file.part, own), strict=True))

    opened = open_frames(path, Frames(len(steps), read, times, doubts))
    for name in (names[axis] for axis in file.axes if names[axis] in opened.fields):
        opened.fields[name] = opened.fields[name]._replace(is_aside=True)
    return opened._replace(is_table=len(steps) == 1)


class _Zones:
    def __init__(self, names: list[str], zones: list[Zone]) -> None:
        self.names, self.zones, self.axes = names, zones, _axes(names)
        # A step's zone, and the first, whose mesh the rest often share.
        self._data = functools.lru_cache(maxsize=2)(self._read)

    def part(self, zone: Zone) -> MeshPart:
        passive = zone.listed("PASSIVEVARLIST")
        arrays = {
            (name, self._location(zone, i)): functools.partial(self._column, zone, i)
            for i, name in enumerate(self.names)
            if i not in passive
        }
        sources = [self._holder(zone, axis).number for axis in self.axes]
        key = zone.path.absolute(), *sources, self._connected(zone).number
        return MeshPart(Mesh(key, functools.partial(self._build, zone)), arrays)

    def parts_of(self, zones: list[Zone]) -> list[Hashable]:
        """Zones of one time are parts of the mesh, unless they lie on the same points."""
        kinds = [(zone.settings.get("STRANDID"), *zone.counts.values()) for zone in zones]
        counts = collections.Counter(zip((zone.time for zone in zones), kinds, strict=True))
        digests: dict[Hashable, list[bytes]] = collections.defaultdict(list)
        parts: list[Hashable] = []
        for zone, kind in zip(zones, kinds, strict=True):
            seen = digests[zone.time, kind]
            digest = self._digest(zone) if counts[zone.time, kind] > 1 else b""
            if digest not in seen:
                seen.append(digest)
            parts.append((kind, seen.index(digest)))
        return parts

    def _digest(self, zone: Zone) -> bytes:
        digest = hashlib.sha1(self._data(self._connected(zone).number).connectivity.data)
        digest.update(self._points(zone).data)
        return digest.digest()

    def _location(self, zone: Zone, variable: int) -> Location:
        stated = self._holder(zone, variable).listed("VARLOCATION").get(variable)
        return "cell" if stated == "CELLCENTERED" else "point"

    def _holder(self, zone: Zone, variable: int) -> Zone:
        """The zone whose numbers hold that variable of this one."""
        while variable in (shared := zone.listed("VARSHARELIST") | zone.listed("D")):
            zone = self._earlier(zone, shared[variable])
        return zone

    def _connected(self, zone: Zone) -> Zone:
        """The zone whose numbers hold the connectivity of this one."""
        while True:
            source = zone.settings.get("CONNECTIVITYSHAREZONE", "0")
            if source == "0" and "FECONNECT" not in zone.settings.get("D", ""):
                return zone
            zone = self._earlier(zone, source.lstrip("0"))

    def _earlier(self, zone: Zone, stated: str) -> Zone:
        """That zone, counted from 1, or by default the one before."""
        number = int(stated or zone.number) - 1
        if not 0 <= number < zone.number:
            raise zone.misfit(f"shares data with zone {number + 1}, which is not before it")
        return self.zones[number]

    def _column(self, zone: Zone, variable: int) -> np.ndarray:
        return self._data(self._holder(zone, variable).number).columns[variable]

    def _points(self, zone: Zone) -> np.ndarray:
        points, passive = np.zeros((zone.counts["point"], 3)), zone.listed("PASSIVEVARLIST")
        for axis, variable in enumerate(self.axes):
            points[:, axis] = 0 if variable in passive else self._column(zone, variable)
        return points

    def _build(self, zone: Zone) -> Any:
        with reading(zone.path, "Tecplot"):
            connectivity = self._data(self._connected(zone).number).connectivity
            return build_cells(zone, self._points(zone), connectivity)

    def _read(self, number: int) -> ZoneData:
        zone = self.zones[number]
        absent = zone.listed("VARSHARELIST") | zone.listed("D") | zone.listed("PASSIVEVARLIST")
        own = [variable for variable in range(len(self.names)) if variable not in absent]
        sizes = [zone.counts[self._location(zone, variable)] for variable in own]
        with reading(zone.path, "Tecplot"):
            values, rest = np.split(zone.numbers(), [sum(sizes)])
        corners = ELEMENTS.get(zone.shape, (0, 0))[1] * (self._connected(zone) is zone)
        expected = sum(sizes) + corners * zone.counts["cell"]
        found = len(values) + len(rest)
        may_have_more = zone.shape.startswith("POLY") or "FACENEIGHBORCONNECTIONS" in zone.settings
        # A file of FILETYPE=SOLUTION has neither coordinates nor connectivity.
        is_bare = not self.axes and found == sum(sizes)
        if found != expected and not (found > expected and may_have_more) and not is_bare:
            raise zone.misfit(f"has {found} numbers, and its header promises {expected}")
        if zone.is_block:
            columns = np.split(values, np.cumsum(sizes)[:-1])
        else:
            columns = list(values.reshape(zone.counts["point"], len(own)).T)
        return ZoneData(dict(zip(own, columns, strict=False)), rest.astype(np.int64))


def _axes(names: list[str]) -> list[int]:
    """The variables that are x, y and z."""
    first = next((i for i, name in enumerate(names) if re.fullmatch(_AXIS.format("x"), name)), None)
    axes: list[int] = []
    for variable, letter in enumerate("xyz" if first is not None else "", first or 0):
        if variable >= len(names) or not re.fullmatch(_AXIS.format(letter), names[variable]):
            break
        axes.append(variable)
    return axes
