"""A right-hand side on any one of several sets of rows, by one compiled function.

`restrict` derives it on the union of the sets. That function is then restricted once more, to all
the sets at once, so that a call costs what the largest set does, however many there are.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxrom.core.inputs import as_args, as_state
from jaxrom.core.types import Args, RightHandSide
from jaxrom.restriction.derived import GUARD, DerivedRestriction
from jaxrom.restriction.entries import Ids, everything
from jaxrom.restriction.program import Program, Slots
from jaxrom.restriction.restrict import ByHand, Prepared, Restriction, perturb, restrict
from jaxrom.restriction.stacked_planner import plan_stacked
from jaxrom.restriction.tables import (
    Member,
    Table,
    for_all,
    padded,
    places_in,
    table_picker,
    take_line,
)
from jaxrom.runtime.compile import ProgramOwner, tuned_jit
from jaxrom.tracing.graph import Graph, Level, Node
from jaxrom.tracing.trace import trace


class _Plan(ProgramOwner):
    """Each member's rows and stencil, and the program that takes the one to the other.

    The program's inputs are the state, t, the prepared slots in order, and the member. A function
    that was written by hand has none, and is evaluated on the union.
    """

    def __init__(
        self,
        derived: DerivedRestriction | None,
        rows: Table,
        entries: Ids,
        dtype: Any,
        slots: Slots,
    ) -> None:
        self._arguments = derived, rows, entries, dtype, slots
        self.rows, self.dtype = rows, dtype
        self.program: Program | None = None
        self._resized = dict[DerivedRestriction, _Plan]()
        self.stencils = for_all(entries, len(rows))
        if derived is not None:
            graph = _trace(derived, Node(entries.shape, dtype, Level.STATE), entries, slots)
            # Asking for the state on the rows puts them in the stencil.
            wanted = [np.searchsorted(np.unique(rows), rows), np.searchsorted(entries, rows)]
            self.program = plan_stacked(graph, wanted)
            self.stencils = entries[self.program.needs[0]]

    def for_call(self, prepared: Prepared) -> "_Plan":
        """Itself, or the plan for signals and tables of another length."""
        own, rows, entries, dtype, _ = self._arguments
        if (derived := prepared.derived) is own:
            return self
        if derived not in self._resized:
            slots: Any = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), prepared.slots)
            with jax.core.eval_context():
                self._resized[derived] = _Plan(derived, rows, entries, dtype, slots)
        return self._resized[derived]

    def __deepcopy__(self, memo: Any) -> "_Plan":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so it is planned again."""
        return _Plan, self._arguments


class StackedRestriction(eqx.Module):
    """`part(i, t, y[part.stencils[i]], args) == rhs(t, y, args)[part.rows[i]]`, with y flattened.

    Short sets of rows repeat their last. Each stencil holds its rows too.
    """

    union: Restriction
    plan: _Plan = eqx.field(static=True)

    @property
    def rows(self) -> Table:
        return self.plan.rows

    @property
    def stencils(self) -> Table:
        return self.plan.stencils

    def on_rows(self, member: Member, state: Inexact[Array, " stencil"]) -> Inexact[Array, " rows"]:
        return take_line(state, places_in(self.stencils, self.rows), member)

    def __call__(
        self, member: Member, t: ArrayLike, state: Inexact[Array, " stencil"], args: Args
    ) -> Inexact[Array, " rows"]:
        member, t = jnp.asarray(member, jnp.int32), jnp.asarray(t, float)
        return _evaluate(self, member, t, state, as_args(self.union.prepare(args)))


@tuned_jit
def _evaluate(part: StackedRestriction, member: Member, t: Array, state: Array, args: Any) -> Array:
    union, plan = part.union, part.plan
    if plan.program is None:
        rates = union(t, state[np.searchsorted(plan.stencils[0], union.stencil)], args)
        return take_line(rates, np.searchsorted(union.rows, plan.rows), member)
    plan = plan.for_call(args)
    assert plan.program is not None
    inputs = [state.astype(plan.dtype)]
    for value, needs in zip(
        [t, *_in_order(args.slots).values()], plan.program.needs[1:], strict=True
    ):
        whole = for_all(everything(value.shape), len(needs))
        inputs.append(table_picker(whole, needs).function(value, member) if needs.size else value)
    return plan.program(*inputs, member)[0]


def restrict_stacked(
    rhs: RightHandSide,
    y: PyTree,
    row_sets: Sequence[Ids],
    *,
    args: Args = None,
    t: float = 0.0,
    by_hand: ByHand | None = None,
) -> StackedRestriction:
    """`restrict`, for each of these sets of rows."""
    y, args, rows = as_state(y, "y"), as_args(args), padded(row_sets)
    union = restrict(rhs, y, np.unique(rows), args=args, t=t, by_hand=by_hand)
    entries, flat = np.union1d(union.stencil, union.rows), np.asarray(ravel_pytree(y)[0])
    slots = {} if union.derived is None else jax.device_get(union.prepare(args).slots)
    part = StackedRestriction(union, _Plan(union.derived, rows, entries, flat.dtype, slots))
    _check(part, t, flat, args, max(jnp.finfo(leaf.dtype).eps for leaf in jax.tree.leaves(y)))
    return part


def _in_order(slots: Slots) -> Slots:
    """The guard is only there when it has something to check, but a program's inputs are fixed."""
    return dict(sorted(({GUARD: jnp.zeros(())} | slots).items()))


def _trace(derived: DerivedRestriction, state: Node, entries: Ids, prepared: Slots) -> Graph:
    slots = _in_order(prepared)

    def on_union(state: Array, t: Array, *values: Array) -> list[Array]:
        on_stencil = state[np.searchsorted(entries, derived.stencil)]
        return [derived.evaluate(t, on_stencil, dict(zip(slots, values, strict=True))), state]

    others = [jnp.zeros(()), *slots.values()]
    return trace(on_union, [state, *(Node(x.shape, x.dtype, Level.TIME) for x in others)])


def _check(
    part: StackedRestriction, t: float, flat: np.ndarray, args: Args, precision: Any
) -> None:
    """Against the union, which `restrict` has checked against the right-hand side."""
    union, prepared = part.union, part.union.prepare(args)
    for state in (flat, perturb(flat)):
        on_union = np.asarray(union(t, state[union.stencil], prepared))
        expected = on_union[np.searchsorted(union.rows, part.rows)]
        lines = enumerate(jax.device_put(state[stencil]) for stencil in part.stencils)
        found = jax.device_get([part(np.int32(i), t, line, prepared) for i, line in lines])
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        limit = np.sqrt(precision) * size
        if not np.allclose(found, expected, rtol=0, atol=limit, equal_nan=True):
            raise ValueError(
                "The right-hand side on each local basis's rows differs from the same on all their "
                "rows. Unless rhs is impure, this is a fault in jaxrom; pass by_hand= meanwhile."
            )
