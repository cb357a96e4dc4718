"""A simulator that offers only its step."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxrom.core.foreign import from_other_library
from jaxrom.core.inputs import (
    as_args,
    as_inexact,
    is_list_of_numbers,
    is_traced,
    read_initial_state,
    require_finite_start,
)
from jaxrom.core.tangents import equations
from jaxrom.core.trees import describe, difference_in_form, with_fields
from jaxrom.core.types import Args, State
from jaxrom.core.warnings import collected
from jaxrom.dynamics.host import call_on_host, copy_on_host, to_host
from jaxrom.dynamics.model import AbstractFullModel
from jaxrom.dynamics.repeatability import HIDDEN_STATE, require_repeatable
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.digest import Digest
from jaxrom.runtime.rhs import NotTraceableError, is_tracing_error
from jaxrom.runtime.stale import recording_calls, watched
from jaxrom.runtime.tree_spec import TreeSpec

_NOT_TRACEABLE = (
    "JAX cannot trace this step, so grad, jit, vmap and a projection such as Galerkin cannot pass "
    "through it. Call solve or sweep outside them, or fit a model that they can pass through with "
    "jaxrom.reduce."
)


class _Traces(dict[TreeSpec, Any]):
    """The shapes that a step returns for each form of its input, or None if it does not trace.

    All compare equal, so that what has been found out causes no compile.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traces)

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __reduce__(self) -> tuple[type, tuple]:
        return _Traces, ()


class Stepper(AbstractFullModel):
    """A simulator that is given by its step. `solve` then needs no `dt` or `scheme`.

    The step is called only at `ts[0] + k * dt`. A time between two steps is saved from the cubic
    through four states, with an error of O(dt⁴).

    ```python
    def step(t, y, args):
        return y + dt * rhs(t + dt / 2, y + dt / 2 * rhs(t, y, args), args)

    full = jaxrom.solve(jaxrom.Stepper(step, dt), y0, ts, args=mu)
    ```

    Args:
        step: `step(t, y, args)` is the state at `t + dt`, laid out as `y` is. It may write into
            `y`. All that it remembers must be in `y`, which may hold integers beside its floats.
        dt: The length of that step.
        traceable: Whether JAX compiles the step. If not, as with NumPy and SciPy, a Python loop
            calls it with NumPy arrays, in their own precision. The default is to try.
    """

    step: Callable[[Any, State, Args], State]
    dt: float = eqx.field(static=True)
    traceable: bool | None = eqx.field(static=True)
    _traces: _Traces = eqx.field(static=True, repr=False)

    def __init__(
        self, step: Callable[..., Any], dt: ArrayLike, *, traceable: bool | None = None
    ) -> None:
        if not callable(step):
            raise TypeError(
                f"Stepper takes a function step(t, y, args) and then dt, not {step!r:.60}."
            )
        length = None if is_traced(dt) or np.ndim(dt) else np.asarray(dt).item()
        if (
            isinstance(length, bool)
            or not isinstance(length, float | int)
            or not 0 < length < np.inf
        ):
            raise ValueError(
                f"dt must be one positive, finite number that is known, not {dt!r:.60}."
            )
        self.step, self.dt, self.traceable, self._traces = step, float(length), traceable, _Traces()

    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        after = self.advance(t, y, args)
        return jax.tree.map(lambda new, old: (1.0 * new - 1.0 * old) / self.dt, after, y)

    def advance(self, t: ArrayLike, y: State, args: Args = None) -> State:
        if is_traced((t, y, args)) or self.is_traceable(t, y, args):
            return self._advance_in_jax(t, y, args)
        try:
            after = call_on_host(self.step, float(t), y, to_host(args))  # type: ignore[arg-type]
        except Exception as error:
            if is_tracing_error(error):  # It has kept what the attempt to trace it was given.
                raise ValueError(HIDDEN_STATE) from error
            raise
        # A copy, as the step may fill the same buffer again.
        return copy_on_host(_in_form_of(y, jax.tree.map(from_other_library, after)))

    def is_traceable(self, t: ArrayLike, y: State, args: Args = None) -> bool:
        if self.traceable is not None:
            return self.traceable
        return self._result_shapes(t, y, args) is not None

    def start(self, t: ArrayLike, y0: State, args: Args = None) -> tuple[Self, State]:
        y0 = _read_state(y0)
        result = None if self.traceable is False else self._result_shapes(t, y0, args)
        if result is not None:
            return with_fields(self, traceable=True), jax.tree.map(_to_device, y0, result)
        if self.traceable or under_transformation():
            self._refuse(t, y0, args)
        model, y0 = with_fields(self, traceable=False), copy_on_host(y0)
        advance = functools.partial(model.advance, args=to_host(args))
        require_repeatable(advance, float(t), self.dt, y0)  # type: ignore[arg-type]
        return model, y0

    def _advance_in_jax(self, t: ArrayLike, y: State, args: Args) -> State:
        if self.traceable is False:
            raise NotTraceableError(_NOT_TRACEABLE)
        try:
            # New containers, as the step may set their entries.
            after = watched(self.step, t, jax.tree.map(jnp.asarray, y), args)
        except Exception as error:
            if is_tracing_error(error):
                raise NotTraceableError(_NOT_TRACEABLE) from error
            raise
        return jax.tree.map(_cast_like, _in_form_of(y, after), y)

    def _refuse(self, t: ArrayLike, y: State, args: Args) -> None:
        """Raise whatever keeps the step from being traced."""
        point = jnp.asarray(t, float), jax.tree.map(jnp.asarray, y), as_args(args)
        eqx.filter_eval_shape(self._advance_in_jax, *point)
        raise NotTraceableError(_NOT_TRACEABLE)

    def _result_shapes(self, t: ArrayLike, y: State, args: Args) -> State | None:
        with collected():  # Nothing is rounded to 32 bits unless the step turns out to trace.
            point = as_inexact(t, "t"), jax.tree.map(jnp.asarray, y), as_args(args)
        call, _ = TreeSpec.of((self.step, *point))
        if call not in self._traces:
            traced = _trace(call)
            if traced is not None:
                _in_form_of(y, traced[1])
                if not under_transformation() and _may_remember(call, traced[0]):
                    self._require_repeatable_in_jax(*point)
            self._traces[call] = None if traced is None else traced[1]
        return self._traces[call]

    def _require_repeatable_in_jax(self, t: ArrayLike, y: State, args: Args) -> None:
        def advance(t: float, y: State) -> State:
            # A new function each time, or JAX would not call the step again.
            return jax.jit(lambda t, y: self.step(t, y, args))(t, y)

        # Noise that multiplies the state would not show at rest.
        y = jax.tree.map(lambda x: jnp.where(x == 0, 1e-3, x) if _is_inexact(x) else x, y)
        try:
            require_repeatable(advance, float(t), self.dt, y)  # type: ignore[arg-type]
        except jax.errors.UnexpectedTracerError as error:
            raise ValueError(HIDDEN_STATE) from error


def _trace(call: TreeSpec) -> tuple[Any, State] | None:
    """The step's program and the shapes that it returns. None if it fails, for whatever reason."""
    returned = []

    def run(*arrays: Any) -> list[Any]:
        step, *point = call.fill(arrays)
        leaves, structure = jax.tree.flatten(step(*point))
        arrays = tuple(jnp.asarray(x) if eqx.is_array_like(x) else x for x in leaves)
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in arrays]
        returned.append(jax.tree.unflatten(structure, shapes))
        return list(filter(eqx.is_array, arrays))

    try:
        with recording_calls(None):
            return jax.make_jaxpr(run)(*call.shapes), returned[0]
    except Exception:
        return None


def _may_remember(call: TreeSpec, program: Any) -> bool:
    """A step that traces to one program twice remembers nothing, unless it calls back to Python."""
    if (again := _trace(call)) is None:
        return True
    first, second = Digest(), Digest()
    first.add(program)
    second.add(again[0])
    calls_back = any("callback" in equation.params for equation in equations(program.jaxpr))
    return calls_back or first.value != second.value


def _read_state(y0: State) -> State:
    """Arrays of the types that they have. A state of integers alone is meant as floats."""

    def as_array(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise TypeError(
                "y0 holds a typed random key, which a run cannot store. Keep "
                "jax.random.key_data(key) in the state, or make it with jax.random.PRNGKey."
            )
        if isinstance(leaf, jax.Array):
            return leaf
        if np.ma.isMaskedArray(leaf) or np.asarray(leaf).dtype.kind not in "biufc":
            read_initial_state(leaf)  # Which says what is wrong with it.
        return leaf if isinstance(leaf, float | complex) else np.asarray(leaf)

    y0 = jax.tree.map(as_array, jax.tree.map(from_other_library, y0), is_leaf=is_list_of_numbers)
    require_finite_start(y0)
    if any(map(_is_inexact, jax.tree.leaves(y0))):
        return y0
    return jax.tree.map(lambda leaf: 1.0 * leaf, y0)


def _to_device(leaf: Any, result: jax.ShapeDtypeStruct) -> jax.Array:
    """An integer stays one only if the step returns one for it, as for a counter or a key."""
    if _is_inexact(leaf) or _is_inexact(result):
        return as_inexact(leaf, "y0")
    return jnp.array(leaf, result.dtype)


def _in_form_of(y: State, after: Any) -> State:
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(y)) and is_list_of_numbers(after):
        after = np.array(after)
    kinds = numbers.Number | np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct
    others = [leaf for leaf in jax.tree.leaves(after) if not isinstance(leaf, kinds)]
    if after is None or others:
        found = "None" if after is None else f"a {type(others[0]).__name__}"
        raise TypeError(
            f"The step returned {found}. It must return the state at t + dt, as arrays of shape "
            f"{describe(y)}: one that writes into y must end with `return y`."
        )
    if difference := difference_in_form(after, y):
        raise ValueError(
            f"The step returned {difference}. It must return the state at t + dt alone, laid out "
            "as y is, with no time or diagnostics beside it."
        )
    return after


def _cast_like(new: Any, old: Any) -> jax.Array:
    if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
        raise TypeError(
            "The step returned a complex state for a real one. Make the initial state complex, "
            "with y0.astype(complex), or return the real part."
        )
    dtype = jnp.result_type(old if _is_inexact(old) or not _is_inexact(new) else new)
    return jnp.asarray(new, dtype)


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact))
