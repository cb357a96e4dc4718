"""Folding with the linear parts exact, and a few entries of each non-linear term."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxrom.core.solution import spread
from jaxrom.core.warnings import CostWarning, SamplingWarning, warn
from jaxrom.folding.check import CHECKS, Mismatch, check, has_iterations
from jaxrom.folding.extremes import attained, every_entry
from jaxrom.folding.fold import Fold
from jaxrom.folding.frame import Frame, Point
from jaxrom.folding.maps import Block, SeparableMap
from jaxrom.folding.matrices import Matrices, Reading, pull_back, push_forward
from jaxrom.folding.selection import Choice, Interpolation, Snapshots, choose
from jaxrom.folding.skeleton import Recipe, Skeleton
from jaxrom.folding.snapshots import SNAPSHOTS, WholeTerms
from jaxrom.folding.subgraph import is_complex, real_size
from jaxrom.folding.traced import Traced
from jaxrom.folding.walks import label
from jaxrom.tracing.graph import Node


@dataclasses.dataclass(frozen=True)
class Effort:
    """How many entries of each term to take: enough for `tol`, or `count`, or `every` one."""

    tol: float
    count: int | None = None
    every: bool = False


class _WholeAfterAll(Exception):
    """A term needs all of an operand, whose matrix from earlier terms would be of size N²."""


def fold_by_sampling(traced: Traced, frame: Frame, points: list[Point], effort: Effort) -> Fold:
    """What cannot be folded is left inside the terms, and evaluated whole with a warning."""
    if effort.every:
        recipe = Recipe(every_entry(traced))
    else:
        some = spread(points, 4 * SNAPSHOTS)
        recipe = Recipe(attained(traced, frame, some, spread(points, CHECKS), effort.tol))
    while True:
        skeleton = Skeleton(traced, recipe)
        try:
            fold, choices = _fold(skeleton, frame, points, effort)
            break
        except _WholeAfterAll:
            recipe = dataclasses.replace(recipe, between_terms=False)
        except Mismatch:
            if not has_iterations(skeleton):
                raise
            recipe = dataclasses.replace(recipe, fold_iterations=False)
    _warn(skeleton, choices, effort)
    return fold


def _fold(
    skeleton: Skeleton, frame: Frame, points: list[Point], effort: Effort
) -> tuple[Fold, dict[Node, Choice]]:
    cuts, expansion = skeleton.cuts, skeleton.expansion
    terms = [term for term in cuts.terms if term not in skeleton.fields]
    whole = WholeTerms(skeleton.traced, terms, frame)
    snapshots = whole.snapshots(points, at_least=effort.count or 0)

    # Backwards, since what is asked of a term depends on the entries of those that read it.
    readings = [Reading.of_rate(expansion, frame)]
    effects, choices = [pull_back(cuts, readings[0])], {}
    for term in reversed(terms):
        own = [matrix for found in effects for (_, of), matrix in found.items() if of is term]
        choices[term] = _choose(term, snapshots[term], own, effort)
        kernel = skeleton.sample(term, choices[term].entries)
        readings.append(Reading.of_entries(expansion, cuts.operands[term], kernel.needs))
        is_whole = any(name in skeleton.whole_operations for name in kernel.program.whole)
        if is_whole and cuts.terms_of(readings[-1].sums):
            raise _WholeAfterAll
        effects.append(pull_back(cuts, readings[-1]))
    affine = push_forward(skeleton.traced.state, frame, readings)

    def assemble(cut_down: Callable[[Node, np.ndarray], np.ndarray]) -> Fold:
        maps = []
        for reading, exact, found in zip(readings, affine, effects, strict=True):
            matrices: Matrices = exact | {
                Block(factor, skeleton.source(term)): cut_down(term, matrix)
                for (factor, term), matrix in found.items()
            }
            maps.append(SeparableMap.of(matrices, reading.size, skeleton.traced.precision))
        rate, *operands = maps
        return Fold(operands=tuple(reversed(operands)), rate=rate, memory=None, skeleton=skeleton)

    # With whole terms the fold is exact, and so can be checked strictly.
    checks = spread(points, CHECKS)
    values = {skeleton.source(term): kinds[0] for term, kinds in whole.at(checks).items()}
    check(assemble(lambda term, matrix: matrix), frame, checks, values)

    fits = {term: Interpolation(snapshots[term], skeleton.places(term)) for term in terms}
    return assemble(lambda term, matrix: fits[term](matrix) if term in fits else matrix), choices


def _choose(term: Node, snapshots: Snapshots, effects: list[np.ndarray], effort: Effort) -> Choice:
    is_read = np.zeros(real_size(term), bool)
    for effect in effects:
        is_read |= effect.any(axis=0)
    snapshots.vectors[:, :, ~is_read] = 0  # They may be NaN, as under a mask.
    used = np.flatnonzero(is_read)
    if not np.isfinite(snapshots.vectors.sum()):
        raise ValueError(
            f"{_name(term)} or its tangent is NaN or inf at a snapshot's projection on the basis. "
            "Check the data's args, or take a larger rank."
        )
    choice = Choice(used, 0.0)
    if not effort.every and (effort.count or 0) < len(used):
        sampled = choose(snapshots, effects, effort.tol, effort.count)
        # A small term that cannot be sampled well enough is taken whole.
        if effort.count or sampled.mismatch <= effort.tol or len(used) > SNAPSHOTS:
            choice = sampled
    return choice._replace(entries=choice.entries // 2) if is_complex(term) else choice


def _name(term: Node) -> str:
    return "A field in args" if term.operation is None else f"The term of {label(term.operation)}"


def _warn(skeleton: Skeleton, choices: dict[Node, Choice], effort: Effort) -> None:
    if names := skeleton.whole_operations:
        warn(
            f"These operations cannot be folded, and are evaluated whole: {'; '.join(names)}. The "
            "values are right, but the cost still grows with N. Replace them with local ones, or "
            "with linear ones whose coefficients are constant and whose solves converge.",
            CostWarning,
        )
    for term, (_, mismatch) in choices.items():
        if np.isinf(mismatch):
            warn(
                f"{_name(term)} is zero on all the data, so the model leaves it out. If it "
                "matters, add a run in which it is active.",
                SamplingWarning,
            )
        elif mismatch > 10 * effort.tol and not effort.count:
            warn(
                f"{_name(term)} is missed by {mismatch:.2g} on held-out snapshots, against tol = "
                f"{effort.tol:g}, so the model may be inaccurate. Give more snapshots.",
                SamplingWarning,
            )
