"""HDF5's virtual datasets, which give their fill value in silence where a source is missing."""

import math
import os
from pathlib import Path
from typing import Any

from jaxrom.io.entry import Refusal
from jaxrom.io.formats.fills import SMALLEST_FILL

# Sources that nest deeper than this refer to each other.
_DEEPEST = 16


def require_sources(dataset: Any) -> None:
    if fault := missing_source(dataset):
        raise Refusal(f"{dataset.name} in {dataset.file.filename} {fault}")


def missing_source(dataset: Any, depth: int = 0) -> str | None:
    """The fault and its remedy, if a part of it cannot be read."""
    import h5py

    if not dataset.is_virtual:
        return None
    home, mapped = Path(dataset.file.filename), 0
    for source in dataset.virtual_sources():
        if _is_unlimited(source.vspace):  # HDF5 sizes these by the sources that it finds.
            mapped += dataset.size
            continue
        count = source.vspace.get_select_npoints()
        path, mapped = _find(home, source.file_name), mapped + count
        lacking = f"{source.dset_name} in {source.file_name}"
        if path is None or not h5py.is_hdf5(path) or depth > _DEEPEST:
            return _lacks(lacking)
        with h5py.File(path, "r") as file:
            own = file.get(source.dset_name)
            if not isinstance(own, h5py.Dataset) or not _holds(own, source.src_space, count):
                return _lacks(lacking)
            if fault := missing_source(own, depth + 1):
                return fault
    # A fill that was chosen marks the gaps, and is read as NaN.
    if (
        mapped < dataset.size
        and dataset.dtype.kind in "iuf"
        and abs(float(dataset.fillvalue)) < SMALLEST_FILL
    ):
        return (
            f"is a virtual dataset with sources for only {mapped} of its {dataset.size} values. "
            "Map the rest, or give it fillvalue=np.nan."
        )
    return None


def _lacks(source: str) -> str:
    return (
        f"is a virtual dataset whose source {source} is missing or too short. Put that back "
        "beside it."
    )


def _find(home: Path, name: str) -> Path | None:
    """In the places where HDF5 looks."""
    if name == ".":
        return home
    named = Path(name.replace("%%", "%"))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), home.parent, Path()]
    places = [named] * named.is_absolute()
    places += [folder / (named.name if named.is_absolute() else named) for folder in folders]
    return next((place for place in places if place.is_file()), None)


def _is_unlimited(space: Any) -> bool:
    import h5py

    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, counts, blocks = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in (*counts, *blocks)


def _holds(dataset: Any, selection: Any, count: int) -> bool:
    import h5py

    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return math.prod(dataset.shape) >= count
    last = selection.get_select_bounds()[1]
    return len(last) == dataset.ndim and all(map(int.__lt__, last, dataset.shape))
