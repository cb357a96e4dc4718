"""What a right-hand side is made of, read off its trace with no data and no fitting."""

import dataclasses

from jaxrom.core.inputs import as_args, as_state
from jaxrom.core.types import Args, RightHandSide, State
from jaxrom.dynamics import as_rhs
from jaxrom.folding.extremes import is_extreme
from jaxrom.folding.operations import is_nonlocal
from jaxrom.folding.parts import Dependence
from jaxrom.folding.program import FoldSettings, split
from jaxrom.folding.splitting import Splitting
from jaxrom.folding.traced import trace_rhs
from jaxrom.folding.traversal import ancestors, label
from jaxrom.tracing.graph import Level


@dataclasses.dataclass(frozen=True)
class Structure:
    """Operations are given by their names and source lines.

    Attributes:
        degree: Its degree in the state, 1 if it is affine, or None if it is no polynomial with
            scalar factors θ(t, args). `method="tensor"` needs a degree.
        nonpolynomial: The operations that make it no such polynomial.
        nonlocal_operations: Those that reach across the mesh, so that sampling rows saves nothing.
        unfoldable: Those of them that `method="folded"` too must evaluate whole.
        terms: How many terms `method="folded"` samples.
        fields: Whether it has fields that depend on `args` alone, such as exp(μx). Tensors then
            serve only Galerkin.
    """

    degree: int | None
    nonpolynomial: tuple[str, ...]
    nonlocal_operations: tuple[str, ...]
    unfoldable: tuple[str, ...]
    terms: int
    fields: bool

    @classmethod
    def of(cls, splitting: Splitting) -> "Structure":
        traced, outputs = splitting.expansion.traced, splitting.expansion.outputs
        parts = [
            x
            for total in outputs
            for key, x in total.items()
            if key.dependence != Dependence.PARAMETER
        ]
        obstacles = tuple(dict.fromkeys(name for part in parts for name in part.obstacles))
        size = traced.state_size
        far = [op for op in ancestors(traced.outputs) if is_nonlocal(op, size)]
        inside = set(map(label, splitting.inside))
        whole = [op for op in far if label(op) in inside and not is_extreme(op, size)]
        return cls(
            degree=None if obstacles else max([1, *(part.degree for part in parts)]),
            nonpolynomial=obstacles,
            nonlocal_operations=tuple(dict.fromkeys(map(label, far))),
            unfoldable=tuple(dict.fromkeys(map(label, whole))),
            terms=sum(term.level > Level.PARAMETER for term in splitting.terms),
            fields=any(term.level == Level.PARAMETER for term in splitting.terms),
        )

    def __str__(self) -> str:
        if self.degree is None:
            sentences = [f"It is no polynomial, for {'; '.join(self.nonpolynomial)}."]
        elif self.degree == 1:
            sentences = ["It is affine."]
        else:
            sentences = [f"It is a polynomial of degree {self.degree}."]
        if folded := [x for x in self.nonlocal_operations if x not in self.unfoldable]:
            sentences += [f"These are not local, but can be folded: {'; '.join(folded)}."]
        if self.unfoldable:
            sentences += [f"These are not local, and cannot be: {'; '.join(self.unfoldable)}."]
        return " ".join(sentences if self.nonlocal_operations else [*sentences, "It is local."])


def structure(rhs: RightHandSide, y: State, args: Args = None, *others: Args) -> Structure:
    """The structure of `rhs` for states like `y`.

    A field in `args` counts as a constant, unless it differs in the `args` of `others` runs.
    """
    traced = trace_rhs(as_rhs(rhs), as_state(y, "y"), list(map(as_args, (args, *others))))
    return Structure.of(split(traced, FoldSettings()))
