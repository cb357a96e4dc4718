"""The restriction that is derived from a right-hand side's trace."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxrom.core.types import Args, RightHandSide
from jaxrom.restriction.entries import Ids, everything, layout, picker, take_known
from jaxrom.restriction.planner import plan
from jaxrom.restriction.program import Program, Slots
from jaxrom.runtime.compile import ProgramOwner
from jaxrom.runtime.guards import zero_unless
from jaxrom.runtime.stale import cached, recording_calls
from jaxrom.tracing.signature import Signature, is_narrow, require_same_digest
from jaxrom.tracing.time_tables import Resizer, trace_call

# The slot of a zero that carries the check on index arrays, so that it is not optimised out.
GUARD = -1


@dataclasses.dataclass(frozen=True, eq=False)
class DerivedRestriction(ProgramOwner):
    """A program whose inputs are t, the state's leaves, and then the traced parameters."""

    program: Program
    signature: Signature
    inputs: list[jax.ShapeDtypeStruct]
    stencil: Ids
    # For each leaf of the state, the flat rows that the program takes, in the shape it takes them.
    state_ids: list[Ids]
    # Where each wanted row stands among the program's results, once they are joined.
    row_places: Ids
    # What it was derived for, and from what program.
    state: PyTree[jax.ShapeDtypeStruct]
    rows: Ids
    digest: bytes | None

    def __deepcopy__(self, memo: Any) -> "DerivedRestriction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so it is derived again."""
        return _derive_again, (self.signature, self.state, self.rows, self.digest)

    def for_call(self, rhs: RightHandSide, args: Args) -> "DerivedRestriction":
        """Itself, or the same rows derived for signals and tables of another length."""
        resizer, known = self._resized
        with jax.core.eval_context(), recording_calls(None):
            if (signature := resizer.for_call(rhs, args)) is None:
                return self
            if signature not in known:
                known[signature] = _derive(signature, self.state, self.rows)
        if not np.array_equal(known[signature].stencil, self.stencil):
            raise ValueError(
                "With a table of this length the right-hand side reads other entries of the state "
                "than those that were sampled. Keep the length, or pass a jaxrom.Signal."
            )
        return known[signature]

    @functools.cached_property
    def _resized(self) -> tuple[Resizer, dict[Signature, "DerivedRestriction"]]:
        return Resizer(self.signature, self.state, self.digest), {}

    def prepare(self, values: list[Array]) -> Slots:
        """The work on the parameters alone, from what `Signature.extract` gives."""
        slots: Slots = {}
        for slot, value in enumerate(values, 1 + len(self.state_ids)):
            ids, value = self.program.needs[slot], jnp.atleast_1d(value)
            slots[slot] = picker(everything(value.shape), ids)(value) if ids.size else value
        return self.program.prepare(slots)

    def guard(self, changed: list[Array]) -> Slots:
        """What refuses index arrays that are traced, from the flags of `Signature.extract`."""
        message = "args holds other index arrays than this model was built with. Build it again."
        return {GUARD: zero_unless(jnp.stack(changed).any(), message)} if changed else {}

    def evaluate(self, t: ArrayLike, state: Inexact[Array, " stencil"], prepared: Slots) -> Array:
        slots = prepared | {0: jnp.asarray(t, self.inputs[0].dtype).reshape(1)}
        for slot, ids in enumerate(self.state_ids, 1):
            if ids.size:
                values, dtype = picker(self.stencil, ids)(state), self.inputs[slot].dtype
                is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
                slots[slot] = (values if is_complex else values.real).astype(dtype)
        rates = jnp.concatenate([rate.ravel() for rate in self.program.finish(slots)])
        rates = take_known(rates, self.row_places)
        return rates + prepared[GUARD].astype(rates.dtype) if GUARD in prepared else rates


def derive(rhs: RightHandSide, y: PyTree, rows: Ids, args: Args) -> DerivedRestriction:
    """Trace as much of `args` as can be while the function stays local: see `Signature.of`."""
    leaves = jax.tree.leaves(args)
    has_integers = any(map(is_narrow, leaves))
    has_indices = any(eqx.is_array(leaf) and not eqx.is_inexact_array(leaf) for leaf in leaves)
    found = []
    for integers in (True, False) if has_integers else (False,):
        for indices in (True, False) if has_indices else (True,):
            try:
                found.append(_derive(Signature.of(rhs, args, integers, indices), y, rows))
            except (TypeError, ValueError, IndexError, AssertionError):
                if integers or (indices and has_indices):
                    continue  # A size or an index was traced; the next try fixes it.
                raise
            if not found[-1].program.whole:
                return found[-1]
    return min(found, key=lambda derived: len(derived.program.whole))


def _derive(signature: Signature, y: PyTree, rows: Ids) -> DerivedRestriction:
    leaves, state = jax.tree.leaves(y), jax.tree.map(_outline, y)
    graph = trace_call(signature, state)
    digest = cached((bytes, signature.key(state)), lambda: signature.digest(state))
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)])
    wanted = [
        layout(np.unique(rows[(rows >= start) & (rows < start + leaf.size)]) - start, leaf.shape)
        for start, leaf in zip(starts, leaves, strict=False)
    ]
    program = plan(graph, wanted, int(starts[-1]))

    def in_state(ids: list[Ids]) -> list[Ids]:
        return [own + start for own, start in zip(ids, starts[:-1], strict=False)]

    state_ids = in_state(program.needs[1:])
    stencil = np.sort(np.concatenate(state_ids, axis=None))
    computed = np.concatenate(in_state(wanted), axis=None)
    order = np.argsort(computed)
    places = order[np.searchsorted(computed[order], rows)]
    structs, origin = [node.struct for node in graph.inputs], (state, rows, digest)
    return DerivedRestriction(program, signature, structs, stencil, state_ids, places, *origin)


def _derive_again(
    signature: Signature, state: PyTree, rows: Ids, digest: bytes | None
) -> DerivedRestriction:
    derived = _derive(signature, state, rows)
    require_same_digest(derived.digest, digest)
    return derived


def _outline(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
