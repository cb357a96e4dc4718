"""All of a fold but its matrices. It is derived from the function, and so is never saved."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrom.core.types import Args, RightHandSide
from jaxrom.folding.expansion import Expansion
from jaxrom.folding.extremes import narrow
from jaxrom.folding.kernel import Kernel
from jaxrom.folding.maps import Scalars, Source, Sources
from jaxrom.folding.operations import EXTREMES
from jaxrom.folding.splitting import Splitting
from jaxrom.folding.subgraph import Vector, compile_graph, from_real, real_ids, real_size, to_real
from jaxrom.folding.traced import TracedRhs
from jaxrom.folding.traversal import ancestors
from jaxrom.restriction.entries import Ids, everything, layout
from jaxrom.restriction.program import Slots
from jaxrom.runtime.compile import ProgramOwner
from jaxrom.runtime.digest import Digest
from jaxrom.runtime.stale import cached, recording_calls
from jaxrom.tracing.graph import Level, Node
from jaxrom.tracing.signature import Signature

# For each term, its sampled entries, or None if it has no kernel.
Entries = list[Ids | None]


@dataclasses.dataclass(frozen=True)
class FoldSettings:
    """The choices that make the same terms again from the same function.

    Attributes:
        attained: For each global maximum or minimum, the entries over which it is taken.
        fold_iterations: See `Expansion`.
        between_terms: See `Splitting`.
    """

    attained: list[Ids] = dataclasses.field(default_factory=list)
    fold_iterations: bool = True
    between_terms: bool = True


def split(traced: TracedRhs, settings: FoldSettings) -> Splitting:
    """The terms depend on no basis, so all the folds of a function share them."""

    def make() -> Splitting:
        expansion = Expansion(narrow(traced, settings.attained), settings.fold_iterations)
        return Splitting(expansion, settings.between_terms)

    attained = tuple(tuple(entries.tolist()) for entries in settings.attained)
    return cached((traced, attained, settings.fold_iterations, settings.between_terms), make)


class FoldProgram(ProgramOwner):
    """The terms of a function, and the code for its scalars, its fields and its sampled terms.

    Attributes:
        fields: The terms that depend on `args` alone. They are worked out whole, before the loop.
        scalars: The numbers of those scalars of the expansion that the maps may read.
        kernels: The code of each term that `sample` has been called for.
    """

    def __init__(
        self, traced: TracedRhs, settings: FoldSettings, entries: Entries | None = None
    ) -> None:
        self.traced, self.settings = traced, settings
        self.splitting = split(traced, settings)
        self.expansion = self.splitting.expansion
        self.fields = [term for term in self.splitting.terms if term.level == Level.PARAMETER]
        self.kernels: dict[Node, Kernel] = {}
        self._resized: dict[Signature, FoldProgram] = {}

        operands = [node for nodes in self.splitting.operands.values() for node in nodes]
        self._sums = sums = self.expansion.outputs + [self.expansion.sums[x] for x in operands]
        self.scalars = sorted({number for total in sums for key in total for number in key.factor})
        scalars = {number: self.expansion.scalars[number] for number in self.scalars}
        self._early = {i: node for i, node in scalars.items() if node.level == Level.PARAMETER}
        self._late = {i: node for i, node in scalars.items() if node.level == Level.TIME}
        self._before_loop = self._whole([*self._early.values(), *self.fields])
        self.in_time = self._whole(list(self._late.values()))
        if entries is not None:
            for term, own in zip(self.splitting.terms, entries, strict=True):
                if own is not None:
                    self.sample(term, np.asarray(own, np.int64))

    def __deepcopy__(self, memo: Any) -> "FoldProgram":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return FoldProgram, (self.traced, self.settings, self.entries)

    def for_call(self, rhs: RightHandSide, args: Args) -> "FoldProgram":
        """Itself, or the same terms traced for signals and tables of another length."""
        with jax.core.eval_context(), recording_calls(None):
            if (signature := self.traced.resizer.for_call(rhs, args)) is None:
                return self
            if signature not in self._resized:
                traced = self.traced.with_signature(signature)
                if FoldProgram(traced, self.settings)._digest != self._digest:
                    raise ValueError(
                        "With a table of this length the right-hand side has other terms than "
                        "those that were folded. Keep the length, or pass a jaxrom.Signal."
                    )
                self._resized[signature] = FoldProgram(traced, self.settings, self.entries)
        return self._resized[signature]

    @functools.cached_property
    def _digest(self) -> bytes:
        """Of all that the matrices were made from."""
        digest, ends = Digest(), self.expansion.roots | set(self.traced.state)
        digest.add([(term.shape, term.level) for term in self.splitting.terms])
        for key, part in (item for total in self._sums for item in total.items()):
            operations = ancestors([part.node], ends)
            read = [part.node, *(node for op in operations for node in op.inputs)]
            digest.add([list(map(self.scalars.index, key.factor)), key.dependence])
            digest.add([[op.kind for op in operations], [x.value() for x in read if x.is_constant]])
        return digest.value

    @property
    def entries(self) -> Entries:
        return [
            self.kernels[x].wanted[0] if x in self.kernels else None for x in self.splitting.terms
        ]

    def _whole(self, nodes: list[Node]) -> Kernel:
        return Kernel(self.traced, nodes, [everything(node.shape) for node in nodes])

    def source(self, term: Node) -> Source:
        return "term", self.splitting.terms.index(term)

    def sample(self, term: Node, entries: Ids) -> Kernel:
        wanted = layout(np.unique(entries), term.shape)
        self.kernels[term] = Kernel(self.traced, [term], [wanted], self.splitting.operands[term])
        return self.kernels[term]

    @property
    def sampled(self) -> list[Node]:
        """The terms that have kernels, each after any that it needs."""
        return [term for term in self.splitting.terms if term in self.kernels]

    def places(self, term: Node) -> Ids:
        """Where the sampled entries stand in the term's real vector, in the kernel's order."""
        return real_ids(term, self.kernels[term].wanted[0])

    def known(self, parameters: list[Array]) -> tuple[Scalars, Sources]:
        """The scalars and the fields that depend on `args` alone."""
        values = self._before_loop(0.0, self._before_loop.prepare(parameters))
        scalars = {i: value.reshape(()) for i, value in zip(self._early, values, strict=False)}
        fields = zip(self.fields, values[len(scalars) :], strict=True)
        return scalars, {self.source(term): to_real([value]) for term, value in fields}

    def scalars_at(self, t: ArrayLike, prepared: Slots) -> Scalars:
        """The scalars that depend on t."""
        pairs = zip(self._late, self.in_time(t, prepared), strict=True)
        return {number: value.reshape(()) for number, value in pairs}

    @property
    def whole_operations(self) -> tuple[str, ...]:
        """The operations that are evaluated whole in the loop, each with its source line."""
        kernels = [self.in_time, *self.kernels.values()]
        names = dict.fromkeys(name for kernel in kernels for name in kernel.program.whole)
        # A maximum over many attained entries looks global to the planner, but is not.
        narrowed = tuple(EXTREMES) if self.settings.attained else ()
        return tuple(name for name in names if not name.startswith(narrowed))

    @functools.cached_property
    def rows(self) -> Ids:
        """For each sampled entry of the rate's own terms, the row that it moves most."""
        outputs = self.expansion.outputs
        terms = self.splitting.terms_of(outputs)
        starts = np.cumsum([0, *map(real_size, terms)])
        places = [
            start + self.places(term)
            for term, start in zip(terms, starts, strict=False)
            if term in self.kernels
        ]
        if sum(map(len, places)) >= self.traced.state_size:
            return np.arange(self.traced.state_size)
        parts = [[part.node for key, part in total.items() if key.dependence] for total in outputs]

        def most_moved(run: Any, place: Array) -> Array:
            unit: Vector = jnp.zeros(starts[-1]).at[place].set(1)
            moves = iter(run(*from_real(unit, terms)))
            leaves = [
                sum((abs(next(moves)) for _ in nodes), jnp.zeros(leaf.shape)).ravel()
                for nodes, leaf in zip(parts, self.traced.outputs, strict=True)
            ]
            return jnp.nanargmax(jnp.concatenate(leaves))

        moved = [node for nodes in parts for node in nodes]
        find = compile_graph(terms, moved, most_moved, settings=self.expansion)
        return np.unique(np.array([find(place) for own in places for place in own], np.int64))
