"""Which data is fitted, and which is held out to judge."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxrom.basis.encoding import EncodedSolution
from jaxrom.core.chunks import at_times
from jaxrom.core.solution import Solution, spread
from jaxrom.tuning.forms import numbers_in


class Portion(NamedTuple):
    """A run by its number, and the times at which it counts."""

    number: int
    held_out: bool
    times: Any = slice(None)


def hold_out(
    runs: list[Solution], every: int, chosen: Sequence[int] | None = None
) -> tuple[list[Portion], str]:
    """The portions, those that are fitted first, and what is held out in words.

    `chosen` numbers the runs to judge on, of two or more. By default they are central ones.
    """
    if any(len(run.ts) < every or np.ptp(np.asarray(run.ts)) <= 0 for run in runs):
        raise ValueError(f"reduce needs at least {every} times in each trajectory.")
    if len(runs) == 1:
        held = np.arange(len(runs[0].ts)) % every == every // 2
        description = f"{held.sum()} held-out times of the one trajectory"
        return [Portion(0, False, ~held), Portion(0, True, held)], description
    chosen = chosen or _central(runs, max(len(runs) // every, 1))
    portions = [Portion(number, False) for number in range(len(runs)) if number not in chosen]
    noun = "trajectory" if len(chosen) == 1 else "trajectories"
    description = f"held-out {noun} {', '.join(map(str, chosen))} (of 0 to {len(runs) - 1})"
    return portions + [Portion(number, True) for number in chosen], description


def some_times(run: Solution, most: int, times: Any = slice(None)) -> Int[np.ndarray, " kept"]:
    """The numbers of no more than that many of these times, evenly spaced."""
    return np.array(spread(np.arange(len(run.ts))[times].tolist(), most))


def thinned(run: Solution, most: int, times: Any = slice(None)) -> Solution:
    kept = some_times(run, most, times)
    if len(kept) == len(run.ts):
        return run
    ys = jax.tree.map(lambda leaf: at_times(leaf, kept), run.ys)
    fewer = Solution(np.asarray(run.ts)[kept], ys, run.args)
    if isinstance(run, EncodedSolution):
        return EncodedSolution.of(fewer, run.known.basis, run.known.coordinates[kept])
    return fewer


def _central(runs: list[Solution], count: int) -> list[int]:
    """Holding out a corner of the parameters would judge an extrapolation that no one asked for."""
    rows = [np.asarray(numbers_in(run.args)).real for run in runs]
    distances = abs(np.arange(len(runs)) - len(runs) / 2)
    if len({row.size for row in rows}) == 1 and (spans := np.ptp(rows, axis=0)).any():
        offsets = (rows - np.mean(rows, axis=0)) / np.where(spans, spans, 1)
        distances = np.linalg.norm(offsets, axis=1)
    central = np.argsort(distances, kind="stable").tolist()
    return central[:1] if count == 1 else spread(sorted(central[: len(runs) // 2]), count)
