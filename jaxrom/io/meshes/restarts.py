"""Which steps of a series count, and in what order, where a restarted run has added to it."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrom.io.entry import Refusal

# Times that differ by less than this share of a usual step are one time, apart from round-off.
_SAME_TIME = 1e-6


class Timeline(NamedTuple):
    # For each time, the places in the file's list of the items that belong to it.
    steps: list[list[int]]
    times: Float[np.ndarray, " steps"] | None
    doubts: list[str]


def timeline(
    path: Path | str, stated: Sequence[float | None], parts: Sequence[Hashable] | None = None
) -> Timeline:
    """Order the items of a series, given the time of each and the part of the mesh that it holds.

    An item that goes back to a time replaces those from that time on.
    """
    parts = [0] * len(stated) if parts is None else parts
    known = np.array([time for time in stated if time is not None], float)
    if not np.isfinite(known).all():
        raise Refusal(f"{path} gives a step the time {known.max()}. Correct or delete that step.")
    is_single = len(set(parts)) == len(parts)
    if len(known) < len(stated) or (len(set(known)) == 1 and not is_single):
        doubt = f"{path} does not give each step a time of its own, so they are read as listed."
        return Timeline(_as_listed(parts), None, [doubt] * bool(known.any()))

    ranks = _ranks(known)
    has_repeats = len(set(zip(ranks, parts, strict=True))) < len(ranks)
    kept, goes_back = _after_restarts(ranks, parts)
    doubts = []
    if has_repeats:
        dropped = sorted(set(range(len(ranks))) - set(kept))
        doubts.append(
            f"{path} lists times again, as after a restart. The later steps are read, and "
            f"{len(dropped)} that they supersede, from t = {known[dropped].min():g} on, are left "
            "out."
        )
    else:
        kept = list(range(len(ranks)))
        if goes_back and ranks != sorted(ranks, reverse=True):
            doubts.append(
                f"The times of {path} are not in order, and are read sorted. If a restart caused "
                "that, delete the steps that it supersedes."
            )
    steps: dict[int, list[int]] = {}
    for item in sorted(kept, key=ranks.__getitem__):
        steps.setdefault(ranks[item], []).append(item)
    return Timeline(list(steps.values()), known[[step[0] for step in steps.values()]], doubts)


def _ranks(times: Float[np.ndarray, " items"]) -> list[int]:
    distinct, places = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct)
    # Round-off is also small beside the time itself, as the first steps of a stiff run are not.
    is_new = gaps > _SAME_TIME * np.minimum(gaps.max(initial=0), np.abs(distinct[1:]) * 1e-3)
    return np.concatenate([[0], np.cumsum(is_new)])[places].tolist()


def _after_restarts(ranks: list[int], parts: Sequence[Hashable]) -> tuple[list[int], bool]:
    """The items that no restart supersedes, and whether there is one."""
    kept: list[int] = []
    first: dict[Hashable, int] = {}
    latest: dict[Hashable, int] = {}
    for item, (rank, part) in enumerate(zip(ranks, parts, strict=True)):
        first.setdefault(part, item)
        if rank <= latest.get(part, -1):
            # Other parts' items go too, for the restart may have fewer; but not those of a part
            # whose whole series is listed before this one's.
            kept = [old for old in kept if ranks[old] < rank or old < first[part]]
            latest = {parts[old]: ranks[old] for old in kept}
        kept.append(item)
        latest[part] = rank
    return kept, len(kept) < len(ranks)


def _as_listed(parts: Sequence[Hashable]) -> list[list[int]]:
    """The nth item of each part belongs to the nth step."""
    steps: dict[int, list[int]] = {}
    counts: dict[Hashable, int] = {}
    for item, part in enumerate(parts):
        counts[part] = counts.get(part, 0) + 1
        steps.setdefault(counts[part], []).append(item)
    return list(steps.values())
