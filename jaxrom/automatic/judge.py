"""Which data is fitted and which judges, and the error of a reduced run without decoding it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxrom.analysis.errors import squared_fluctuation, squared_norms
from jaxrom.basis import Basis
from jaxrom.core.solution import Solution, spread
from jaxrom.core.trees import index_leaves, subtract
from jaxrom.tuning.forms import numbers_in

_HELD_OUT_EVERY = 5
_TRAINING_RUNS_JUDGED = 4


class Case(NamedTuple):
    """A full run, and the times at which it counts."""

    run: Solution
    times: Any


class Split(NamedTuple):
    fitted: list[Solution]
    training: list[Case]
    held_out: list[Case]
    description: str


def split(runs: list[Solution]) -> Split:
    if any(len(run.ts) < _HELD_OUT_EVERY or run.ts[-1] <= run.ts[0] for run in runs):
        raise ValueError(f"reduce needs at least {_HELD_OUT_EVERY} times in each trajectory.")
    if len(runs) == 1:
        (run,) = runs
        held = np.arange(len(run.ts)) % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
        fitted = Solution(run.ts[~held], index_leaves(run.ys, ~held), run.args)
        description = f"{held.sum()} held-out times of the one trajectory"
        return Split([fitted], [Case(run, ~held)], [Case(run, held)], description)
    inner = sorted(_most_central_first(runs)[: max(len(runs) // 2, 1)])
    chosen = spread(inner, max(len(runs) // _HELD_OUT_EVERY, 1))
    chosen = _most_central_first(runs)[:1] if len(chosen) == 1 else chosen
    kept = [run for index, run in enumerate(runs) if index not in chosen]
    noun = "trajectory" if len(chosen) == 1 else "trajectories"
    return Split(
        kept,
        [Case(run, slice(None)) for run in spread(kept, _TRAINING_RUNS_JUDGED)],
        [Case(runs[index], slice(None)) for index in chosen],
        f"held-out {noun} {', '.join(map(str, chosen))} (of 0 to {len(runs) - 1})",
    )


def _most_central_first(runs: list[Solution]) -> list[int]:
    """Holding out a corner of the parameters would judge an extrapolation that no one asked for."""
    rows = [np.asarray(numbers_in(run.args)).real for run in runs]
    distances = abs(np.arange(len(runs)) - len(runs) / 2)
    if len({row.size for row in rows}) == 1 and (spans := np.ptp(rows, axis=0)).any():
        distances = np.linalg.norm(
            (rows - np.mean(rows, axis=0)) / np.where(spans, spans, 1), axis=1
        )
    return np.argsort(distances, kind="stable").tolist()


class Target(NamedTuple):
    """A case on an orthonormal basis, from which the error at any smaller rank follows."""

    case: Case
    coordinates: Inexact[np.ndarray, "times k"]
    outside: float  # Σ ‖u − decode(encode(u))‖².
    fluctuation: float  # Σ ‖u − ū‖².

    @classmethod
    def of(cls, case: Case, basis: Basis) -> "Target":
        coordinates, outside, fluctuation = _measure(
            basis, case.run.ys, index_leaves(case.run.ys, case.times)
        )
        if fluctuation == 0:
            raise ValueError(
                "A trajectory is constant in time, so it has no fluctuation error. Leave it out."
            )
        return cls(case, np.asarray(coordinates), float(outside), float(fluctuation))

    def error(self, a: Inexact[np.ndarray, "times k"]) -> float:
        """The fluctuation error of these leading coordinates; inf if they are not finite."""
        difference = self.coordinates.copy()
        difference[:, : a.shape[1]] -= a
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.sum(abs(difference[self.case.times]) ** 2) + self.outside
        return float(np.sqrt(squares / self.fluctuation)) if np.isfinite(squares) else np.inf

    @property
    def projection_errors(self) -> Float[np.ndarray, " k"]:
        """The least error that ranks 1, 2, … allow."""
        ranks = range(1, self.coordinates.shape[1] + 1)
        return np.array([self.error(self.coordinates[:, :rank]) for rank in ranks])


@eqx.filter_jit
def _measure(basis: Basis, states: Any, judged: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    outside = squared_norms(basis, subtract(judged, basis.decode(basis.encode(judged)))).sum()
    return basis.encode(states), outside, squared_fluctuation(basis, judged)
