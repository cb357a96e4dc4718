"""A problem's candidate `args` as points in a unit box."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxrom.core.inputs import as_args
from jaxrom.problems.bounds import unit_points
from jaxrom.problems.problem import Problem, SteadyProblem
from jaxrom.validation.numbers import varying_entries

Points = Float[np.ndarray, "candidates numbers"]


class CandidatePoints(NamedTuple):
    """`distinct` numbers the first of each set of equal ones. A repeat could not be held out."""

    args: list[Any]
    points: Points
    distinct: list[int]

    @classmethod
    def of(cls, problem: Problem | SteadyProblem) -> "CandidatePoints":
        args, bounds = problem.candidate_args, problem.bounds
        points = _in_unit_box(args) if bounds is None else unit_points(*bounds)
        return cls(args, points, _distinct(args, points))

    def distances(self, numbers: Iterable[int]) -> Float[np.ndarray, " candidates"]:
        """From each to the nearest of these, or with none to the middle of them all."""
        ends = self.points[list(numbers)] if numbers else [self.points.mean(axis=0)]
        return np.min([np.linalg.norm(self.points - end, axis=1) for end in ends], axis=0)

    def farthest(self, made: Iterable[int]) -> Iterator[int]:
        """The others, each the farthest from these and from those before it."""
        taken = list(made)
        while waiting := [number for number in self.distinct if number not in taken]:
            taken.append(max(waiting, key=self.distances(taken).__getitem__))
            yield taken[-1]


def _in_unit_box(candidates: list[Any]) -> Points:
    """The numbers in which they differ, each from 0 to 1."""
    if not (entries := varying_entries(candidates)):
        return np.zeros((len(candidates), 1))
    return np.column_stack([(x.values - x.values.min()) / np.ptp(x.values) for x in entries])


def _distinct(candidates: list[Any], points: Points) -> list[int]:
    by_point: dict[bytes, list[int]] = {}
    for number, point in enumerate(points):
        alike = by_point.setdefault(point.tobytes(), [])
        own = as_args(candidates[number])
        if not any(eqx.tree_equal(own, as_args(candidates[other])) for other in alike):
            alike.append(number)
    return sorted(number for alike in by_point.values() for number in alike)
