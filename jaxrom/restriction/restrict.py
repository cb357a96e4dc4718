"""`restrict`, and the check that every restriction passes when it is built."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxrom.core.inputs import as_args, as_inexact, as_state
from jaxrom.core.trees import count_entries
from jaxrom.core.types import Args, RightHandSide
from jaxrom.core.warnings import CostWarning, warn
from jaxrom.dynamics import as_rhs
from jaxrom.restriction.derived import DerivedRestriction, derive
from jaxrom.restriction.entries import Ids
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.rhs import flat_rate
from jaxrom.runtime.stale import cached_traces, watched

# Takes the rows, and returns the stencil and `function(t, y[stencil], args)`.
ByHand = Callable[[Ids], tuple[Any, RightHandSide]]


class Indices:
    """A fixed array of indices, which can be a module's static field."""

    def __init__(self, values: Ids) -> None:
        self.values = np.array(values, np.int64)
        self.values.flags.writeable = False

    def __repr__(self) -> str:
        return f"{self.values.size} indices"


class Prepared(eqx.Module):
    """What a restriction needs of `args`: no more than its sample of each field."""

    slots: dict[int, Array]
    derived: DerivedRestriction = eqx.field(static=True)


class Restriction(eqx.Module):
    """`part(t, y[part.stencil], args) == rhs(t, y, args)[part.rows]`, with y flattened.

    It is plain JAX, so `jit`, `vmap`, `jvp` and `grad` work on it.
    """

    # The whole right-hand side, whose fields stay differentiable, or a hand-written restriction.
    function: RightHandSide
    derived: DerivedRestriction | None = eqx.field(static=True)
    _rows: Indices = eqx.field(static=True)
    _stencil: Indices = eqx.field(static=True)

    @property
    def rows(self) -> Ids:
        return self._rows.values

    @property
    def stencil(self) -> Ids:
        """The entries of the flattened state that the rows depend on."""
        return self._stencil.values

    @property
    def whole_operations(self) -> tuple[str, ...]:
        """The operations that are evaluated whole, each with its source line."""
        return () if self.derived is None else self.derived.program.whole

    def require_args(self, args: Args) -> None:
        """Refuse other index arrays than it was built with, if their values are known."""
        if self.derived is not None:
            self.derived.signature.require_fixed_arrays(self.function, args)

    def prepare(self, args: Args) -> Any:
        """Do the work on `args` alone, once; pass the result in their place inside a loop."""
        if self.derived is None or isinstance(args, Prepared):
            return args
        derived = self.derived.for_call(self.function, args)
        values, changed = derived.signature.extract(self.function, args)
        return Prepared(_prepare(derived, values) | derived.guard(changed), derived)

    def __call__(
        self, t: ArrayLike, state: Inexact[ArrayLike, " stencil"], args: Args = None
    ) -> Inexact[Array, " rows"]:
        state = as_inexact(state, "The state")
        if state.shape != self.stencil.shape:
            raise ValueError(
                f"A restriction takes the state on its stencil, of shape {self.stencil.shape}, not "
                f"{state.shape}. Pass y.ravel()[part.stencil]."
            )
        return _evaluate(self, jnp.asarray(t, float), state, as_args(self.prepare(args)))

    def __repr__(self) -> str:
        return f"Restriction({self.rows.size} rows, stencil of {self.stencil.size})"


_prepare = tuned_jit(DerivedRestriction.prepare)


@tuned_jit
def _evaluate(part: Restriction, t: Array, state: Array, args: Args) -> Array:
    if part.derived is None:
        return jnp.ravel(watched(part.function, t, state, args))
    return args.derived.evaluate(t, state, args.slots)


def restrict(
    rhs: RightHandSide,
    y: PyTree,
    rows: Any,
    *,
    args: Args = None,
    t: float = 0.0,
    by_hand: ByHand | None = None,
) -> Restriction:
    """The same right-hand side on a few rows, as a function of their stencil alone.

    An operation that is global, or has no rule, is evaluated whole, with a warning. The values are
    right either way, and are checked against `rhs` near `y`.

    ```python
    rows = np.array([3, 20])
    part = jaxrom.restrict(rhs, y0, rows, args=mu)
    assert np.allclose(part(0.0, y0[part.stencil], mu), rhs(0.0, y0, mu)[rows])
    ```

    Args:
        rhs: Any traceable `rhs(t, y, args)`.
        y: A typical state.
        rows: Indices into the state, flattened in `ravel_pytree`'s order.
        args: Typical parameters. Later calls may change their values, but not their shapes.
        t: The time of the check.
        by_hand: Your own restriction, to use instead: `by_hand(rows)` returns the stencil and a
            function `(t, y[stencil], args)`.
    """
    part = checked_restriction(as_rhs(rhs), y, rows, args, t, by_hand)
    if part.whole_operations:
        warn(
            f"These operations are evaluated whole: {'; '.join(part.whole_operations)}. The values "
            f"are right, but the cost still grows with N: the stencil has {part.stencil.size} "
            "entries. Replace them with local ones, restrict by hand, or if they are linear use "
            'hyperreduce(method="folded").',
            CostWarning,
        )
    return part


@cached_traces()
def checked_restriction(
    rhs: RightHandSide, y: PyTree, rows: Any, args: Args, t: float, by_hand: ByHand | None = None
) -> Restriction:
    """`restrict`, leaving it to the caller to report what is evaluated whole."""
    if under_transformation():
        raise TypeError("restrict inspects values, so call it outside jit, vmap and grad.")
    y, args = as_state(y, "y"), as_args(args)
    rows = read_indices(rows, count_entries(y), "rows")
    part = unchecked_restriction(rhs, y, rows, args, by_hand)
    _check(part, rhs, jnp.asarray(t, float), y, args)
    return part


def unchecked_restriction(
    rhs: RightHandSide, y: PyTree, rows: Ids, args: Args, by_hand: ByHand | None
) -> Restriction:
    """It compiles nothing, and so is a cheap way to find a stencil."""
    if by_hand is None:
        derived = derive(rhs, y, rows, args)
        return Restriction(rhs, derived, Indices(rows), Indices(derived.stencil))
    stencil, function = by_hand(rows)
    stencil = read_indices(stencil, count_entries(y), "The stencil")
    return Restriction(function, None, Indices(rows), Indices(stencil))


def read_indices(indices: Any, size: int, name: str) -> Ids:
    indices = np.asarray(indices)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be a non-empty vector of integers, not {indices.dtype} of shape "
            f"{indices.shape}. For a mask, pass np.flatnonzero(mask)."
        )
    if (outside := (indices < 0) | (indices >= size)).any():
        raise ValueError(
            f"{name} holds index {indices[outside][0]}, but the state has {size} entries: "
            f"indices run from 0 to {size - 1}."
        )
    return indices.astype(np.int64)


def _check(part: Restriction, rhs: RightHandSide, t: Array, y: PyTree, args: Args) -> None:
    flat, unravel = ravel_pytree(y)
    # A uniform state would hide a wrong neighbour, so a perturbed one is tried as well.
    states = np.asarray(flat), perturb(np.asarray(flat))
    expected = np.array([flat_rate(rhs, t, unravel(jax.device_put(x)), args) for x in states])[
        :, part.rows
    ]
    found = np.array([part(t, x[part.stencil], args) for x in states])
    if found.shape != expected.shape:
        raise ValueError(
            f"The restriction returned {found[0].size} rates for {part.rows.size} rows."
        )
    if not np.isfinite(expected).all(axis=1).any():
        raise ValueError(
            "The right-hand side is NaN or inf on these rows, so the restriction cannot be "
            "checked. Pass a typical state, args and t."
        )
    precision = max(jnp.finfo(leaf.dtype).eps for leaf in jax.tree.leaves(y))
    limit = np.sqrt(precision) * np.abs(expected[np.isfinite(expected)]).max()
    wrong = ~np.isclose(found, expected, rtol=0, atol=limit, equal_nan=True)
    if wrong.any():
        case, index = np.argwhere(wrong)[0]
        remedy = "Check its stencil and the order of its rows."
        if part.derived is not None:
            remedy = "Unless rhs is impure, this is a fault in jaxrom; restrict by hand meanwhile."
        raise ValueError(
            f"The restriction gives {found[case, index]} for row {part.rows[index]}, but the full "
            f"right-hand side gives {expected[case, index]}. {remedy}"
        )


def perturb(flat: Inexact[np.ndarray, " n"]) -> Inexact[np.ndarray, " n"]:
    """The state with each entry raised by up to 1 %, at random."""
    noise, sizes = np.random.default_rng(0).uniform(size=flat.size), np.abs(flat)
    return flat + (1e-2 * noise * np.where(sizes > 0, sizes, sizes.mean() or 1)).astype(flat.dtype)
