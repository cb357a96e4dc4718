"""Folding with the linear parts exact, and a few entries of each non-linear term."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxrom.core.solution import spread
from jaxrom.core.warnings import CostWarning, InactiveTermWarning, SamplingWarning, warn
from jaxrom.folding.check import FoldMismatch, check, check_points, has_iterations
from jaxrom.folding.extremes import attained, every_entry
from jaxrom.folding.fold import Fold
from jaxrom.folding.frame import Frame, Point
from jaxrom.folding.maps import MatrixKey, SeparableMap
from jaxrom.folding.matrices import Functionals, Matrices, pull_back, push_forward
from jaxrom.folding.program import FoldProgram, FoldSettings
from jaxrom.folding.selection import Interpolation, Selection, TermSnapshots, choose
from jaxrom.folding.snapshots import SNAPSHOTS, WholeTerms
from jaxrom.folding.subgraph import is_complex, real_size
from jaxrom.folding.traced import TracedRhs
from jaxrom.folding.traversal import label
from jaxrom.tracing.graph import Node


@dataclasses.dataclass(frozen=True)
class SampleSize:
    """How many entries of each term to take: enough for `tol`, or `count`, or `every` one."""

    tol: float
    count: int | None = None
    every: bool = False


class _NeedsWholeOperand(Exception):
    """A term needs all of an operand, whose matrix from earlier terms would be of size N²."""


def fold_by_sampling(
    traced: TracedRhs,
    frame: Frame,
    points: list[Point],
    size: SampleSize,
    strays: Sequence[Point] = (),
) -> Fold:
    """What cannot be folded is left inside the terms, and evaluated whole with a warning.

    A maximum or a minimum is to be right at the `strays` too, which lie off the data.
    """
    checks = check_points(traced, frame, points)
    if size.every:
        settings = FoldSettings(every_entry(traced))
    else:
        some = [*spread(points, 4 * SNAPSHOTS), *strays]
        settings = FoldSettings(attained(traced, frame, some, checks, size.tol))
    while True:
        program = FoldProgram(traced, settings)
        try:
            fold, selections = _fold(program, frame, points, checks, size)
            break
        except _NeedsWholeOperand:
            settings = dataclasses.replace(settings, between_terms=False)
        except FoldMismatch:
            if not has_iterations(program):
                raise
            settings = dataclasses.replace(settings, fold_iterations=False)
    _warn(program, selections, size)
    return fold


def _fold(
    program: FoldProgram, frame: Frame, points: list[Point], checks: list[Point], size: SampleSize
) -> tuple[Fold, dict[Node, Selection]]:
    splitting, expansion = program.splitting, program.expansion
    terms = [term for term in splitting.terms if term not in program.fields]
    whole = WholeTerms(program.traced, terms, frame)
    snapshots = whole.snapshots(points, at_least=size.count or 0)

    # Backwards, since what is asked of a term depends on the entries of those that read it.
    outputs = [Functionals.of_rate(expansion, frame)]
    effects, selections = [pull_back(splitting, outputs[0])], {}
    for term in reversed(terms):
        own = [matrix for found in effects for (_, of), matrix in found.items() if of is term]
        selections[term] = _choose(term, snapshots[term], own, size)
        kernel = program.sample(term, selections[term].entries)
        outputs.append(Functionals.of_entries(expansion, splitting.operands[term], kernel.needs))
        is_whole = any(name in program.whole_operations for name in kernel.program.whole)
        if is_whole and splitting.terms_of(outputs[-1].sums):
            raise _NeedsWholeOperand
        effects.append(pull_back(splitting, outputs[-1]))
    affine = push_forward(program.traced.state, frame, outputs)

    def assemble(cut_down: Callable[[Node, np.ndarray], np.ndarray]) -> Fold:
        maps = []
        for functionals, exact, found in zip(outputs, affine, effects, strict=True):
            matrices: Matrices = exact | {
                MatrixKey(factor, program.source(term)): cut_down(term, matrix)
                for (factor, term), matrix in found.items()
            }
            maps.append(SeparableMap.of(matrices, functionals.size, program.traced.precision))
        rate, *operands = maps
        return Fold(operands=tuple(reversed(operands)), rate=rate, memory=None, program=program)

    # With whole terms the fold is exact, and so can be checked strictly.
    values = {program.source(term): kinds[0] for term, kinds in whole.at(checks).items()}
    check(assemble(lambda term, matrix: matrix), frame, checks, values)

    fits = {term: Interpolation(snapshots[term], program.places(term)) for term in terms}
    return assemble(lambda term, matrix: fits[term](matrix) if term in fits else matrix), selections


def _choose(
    term: Node, snapshots: TermSnapshots, effects: list[np.ndarray], size: SampleSize
) -> Selection:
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
    selection = Selection(used, 0.0)
    if not size.every and (size.count or 0) < len(used):
        sampled = choose(snapshots, effects, size.tol, size.count)
        # A small term that cannot be sampled well enough is taken whole.
        if size.count or sampled.mismatch <= size.tol or len(used) > SNAPSHOTS:
            selection = sampled
    return selection._replace(entries=selection.entries // 2) if is_complex(term) else selection


def _name(term: Node) -> str:
    return "A field in args" if term.operation is None else f"The term of {label(term.operation)}"


def _warn(program: FoldProgram, selections: dict[Node, Selection], size: SampleSize) -> None:
    if names := program.whole_operations:
        warn(
            f"These operations cannot be folded, and are evaluated whole: {'; '.join(names)}. The "
            "values are right, but the cost still grows with N. Replace them with local ones, or "
            "with linear ones whose coefficients are constant and whose solves converge.",
            CostWarning,
        )
    for term, (_, mismatch) in selections.items():
        if np.isinf(mismatch):
            warn(
                f"{_name(term)} is zero on all the data, so the model leaves it out. If it "
                "matters, add a run in which it is active.",
                InactiveTermWarning,
            )
        elif mismatch > 10 * size.tol and not size.count:
            warn(
                f"{_name(term)} is missed by {mismatch:.2g} on held-out snapshots, against tol = "
                f"{size.tol:g}, so the model may be inaccurate. Give more snapshots.",
                SamplingWarning,
            )
