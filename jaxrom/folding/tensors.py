"""Folding a polynomial exactly, into the coefficients of its monomials in the coordinates."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrom.basis.layout import cut
from jaxrom.folding import polynomials
from jaxrom.folding.check import FoldMismatch, check, check_points, has_iterations
from jaxrom.folding.classification import Structure
from jaxrom.folding.fold import Fold
from jaxrom.folding.frame import Frame, Point, Rows
from jaxrom.folding.maps import MatrixKey, SeparableMap
from jaxrom.folding.matrices import (
    Functionals,
    Matrices,
    accumulate,
    pull_back,
    push_forward,
    transposed,
)
from jaxrom.folding.parts import Dependence, Factor, Part, collect, times
from jaxrom.folding.program import FoldProgram, FoldSettings
from jaxrom.folding.subgraph import compile_graph, from_real, to_real
from jaxrom.folding.traced import TracedRhs
from jaxrom.folding.traversal import derive
from jaxrom.tracing.graph import Level, Node

_MOST_MONOMIALS = 200_000
_MEMORY = 2**27  # No array holds more numbers than this: 1 GB.
_POINTS_AT_ONCE, _VALUES_AT_ONCE = 64, 2**24
_REMEDY = 'Use method="folded", which keeps the linear terms exact and samples the others.'


class _Polynomial(NamedTuple):
    """What one factor multiplies in the rate, as a real vector of the whole state's size."""

    node: Node
    degree: int


class Tensors:
    """The exact folds of a polynomial, between the origin and the directions of one frame."""

    def __init__(self, traced: TracedRhs, frame: Frame, points: list[Point]) -> None:
        self._program = FoldProgram(traced, FoldSettings())
        self._frame, self._points = frame, points
        self._state, self._size = traced.state, len(frame.directions)
        # Round-off is least if the lattice is about as large as the states that the model meets.
        self._step = float(np.abs([point.z for point in points]).max()) or 1.0
        found = Structure.of(self._program.splitting)
        if found.degree is None:
            raise ValueError(
                "A tensor needs a polynomial whose coefficients are constants times scalars, but "
                f"the right-hand side has {'; '.join(found.nonpolynomial)}. {_REMEDY}"
            )
        self._degree = found.degree

    def fold(self, tests: Rows, with_memory: bool = False) -> Fold:
        """The fold onto these tests, and if asked APG's memory term on them."""
        program, frame = self._program, Frame(self._frame.origin, self._frame.directions, tests)
        self._require_room(2 * self._degree - 1 if with_memory else self._degree, len(tests))
        functionals = Functionals.of_rate(program.expansion, frame)
        (matrices,) = push_forward(self._state, frame, [functionals])
        effects = pull_back(program.splitting, functionals)
        for (factor, term), matrix in effects.items():
            if term in program.fields:
                matrices[MatrixKey(factor, program.source(term))] = matrix
        for factor, coefficients in self._nonlinear(effects):
            self._add(matrices, factor, coefficients)

        def as_map(matrices: Matrices) -> SeparableMap:
            return SeparableMap.of(matrices, len(tests), program.traced.precision)

        fold = Fold((), as_map(matrices), as_map(self._memory()) if with_memory else None, program)
        try:
            check(fold, frame, check_points(program.traced, frame, self._points), {})
        except FoldMismatch as error:
            if not has_iterations(program):
                raise
            raise ValueError(
                "A solve or a loop in the right-hand side is not linear enough for a tensor. If it "
                f"stops early, lower its tolerance or raise its maxiter. Otherwise: {_REMEDY}"
            ) from error
        return fold

    def span(self) -> Rows:
        """Vectors that span every rate."""
        return np.vstack([self._whole(polynomial) for polynomial in self._by_factor().values()])

    def _nonlinear(self, effects: dict[tuple[Factor, Node], Rows]) -> Iterator[tuple[Factor, Rows]]:
        """The terms are evaluated on the lattice, and pass through the last stretch as matrices."""
        degrees: dict[Factor, int] = {}
        for total in self._program.expansion.outputs:
            for (factor, dependence), part in total.items():
                if dependence == Dependence.NONLINEAR:
                    degrees[factor] = max(degrees.get(factor, 0), part.degree)
        for factor, degree in degrees.items():
            terms = [term for own, term in effects if own == factor and term.level == Level.STATE]
            effect = np.hstack([effects[factor, term] for term in terms])
            yield factor, self._coefficients(terms, degree, lambda g, effect=effect: g @ effect.T)

    def _coefficients(self, nodes: list[Node], degree: int, read: Callable[..., Rows]) -> Rows:
        """The coefficients of `read(nodes)`, where `read` is linear and takes many vectors."""
        state = self._state
        evaluate = compile_graph(state, nodes, lambda run, y: to_real(run(*from_real(y, state))))
        lattice, values = polynomials.lattice(self._size, degree, self._step), []
        at_once = min(max(_VALUES_AT_ONCE // sum(x.size for x in nodes), 1), _POINTS_AT_ONCE)
        for start in range(0, len(lattice), at_once):
            states = self._frame.states(lattice[start : start + at_once])
            values.append(read(np.stack([evaluate(y) for y in states])))
        return polynomials.interpolate(np.vstack(values), self._size, degree, self._step)

    def _whole(self, polynomial: _Polynomial) -> Rows:
        self._require_room(polynomial.degree, polynomial.node.size)
        return self._coefficients([polynomial.node], polynomial.degree, lambda rates: rates)

    def _by_factor(self) -> dict[Factor, _Polynomial]:
        """R = Σ θᵢ Rᵢ."""
        program = self._program
        if program.fields:
            raise ValueError(
                "The right-hand side has a field that depends on args, such as exp(μx), whose fine "
                f"scales no tensor holds: only Galerkin can have tensors for it. {_REMEDY}"
            )
        leaves = [
            collect(
                (key._replace(dependence=Dependence.NONLINEAR), part) for key, part in total.items()
            )
            for total in program.expansion.outputs
        ]
        zeros = [Part(Node.constant(np.zeros(x.shape, x.dtype)), 0) for x in self._state]
        found = {}
        for key in dict.fromkeys(key for leaf in leaves for key in leaf):
            parts = [leaf.get(key, zero) for leaf, zero in zip(leaves, zeros, strict=True)]
            node = derive(lambda *values: to_real(values), *(part.node for part in parts))
            found[key.factor] = _Polynomial(node, max(part.degree for part in parts))
        return found

    def _memory(self) -> Matrices:
        """V⁺ J Π′R = Σ θᵢ θⱼ (V⁺ Jᵢ) (Π′Rⱼ), a product of two polynomials for each pair."""
        frame, size, parts = self._frame, self._size, self._by_factor()
        rates = list(map(self._whole, parts.values()))
        fine = np.vstack(rates)
        fine -= fine @ frame.tests.T @ frame.directions
        matrices: Matrices = {}
        for first, (node, degree) in parts.items():
            if degree == 0:
                continue
            tested_jacobian = transposed(self._state, [node])
            states = frame.states(polynomials.lattice(size, degree - 1, self._step))
            values = np.stack([tested_jacobian([frame.tests], y) @ fine.T for y in states])
            products = polynomials.interpolate(values, size, degree - 1, self._step)
            for second, piece in zip(parts, cut(products, list(map(len, rates))), strict=True):
                pairs, degrees = piece.transpose(0, 2, 1), (degree - 1, parts[second].degree)
                coefficients = polynomials.gather_products(pairs, size, *degrees)
                self._add(matrices, times(first, second), coefficients)
        return matrices

    def _add(self, matrices: Matrices, factor: Factor, coefficients: Rows) -> None:
        """Add a polynomial to the matrices, as a block for each degree."""
        start, degree = 0, 0
        while start < len(coefficients):
            stop = polynomials.count_up_to(self._size, degree)
            accumulate(matrices, MatrixKey(factor, ("power", degree)), coefficients[start:stop].T)
            start, degree = stop, degree + 1

    def _require_room(self, degree: int, width: int) -> None:
        count = polynomials.count_up_to(self._size, degree)
        if count > _MOST_MONOMIALS or count * width > _MEMORY:
            raise ValueError(
                f"A tensor of degree {degree} in {self._size} real coordinates has {count:,} "
                f"monomials, each with {width:,} numbers, which is too many. Take fewer modes. "
                f"Otherwise: {_REMEDY}"
            )
