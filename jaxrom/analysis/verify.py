"""`verify`: whether a user's right-hand side has what jaxrom needs, and what to change if not."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxrom.core.inputs import as_args, read_initial_state
from jaxrom.core.tangents import has_tangent
from jaxrom.core.trees import as_real_vector
from jaxrom.core.types import Args, RightHandSide
from jaxrom.dynamics import AbstractFullModel, as_full_model, as_rhs
from jaxrom.dynamics.dae import split_mass, times_mass
from jaxrom.folding import Structure, structure
from jaxrom.restriction.restrict import checked_restriction, perturb
from jaxrom.runtime.rhs import evaluate

_ROWS_TRIED = 8
_SMALLEST_MESH = 16  # A state of up to this many entries is no mesh, and gains nothing by sampling.
_REMEDY = 'If what reaches so far is linear, use method="folded". Otherwise make it local.'
_RUNS_IN_PYTHON = "JAX does not trace it, so a Python loop runs it, and it has no gradient."


class Check(NamedTuple):
    ok: bool
    message: str


@dataclasses.dataclass(frozen=True)
class Verification:
    """The outcome of each check, by name. Those that a failure made pointless are left out.

    Attributes:
        structure: What the function is made of, or None if it does not trace.
    """

    checks: dict[str, Check]
    structure: Structure | None = None

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.checks.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        marks = {True: "ok", False: "FAIL"}
        lines = [f"{marks[ok]:5}{name:9}{text}" for name, (ok, text) in self.checks.items()]
        return "\n".join(lines if self.structure is None else [*lines, str(self.structure)])


def verify(rhs: RightHandSide, y0: PyTree, args: Args = None, *, t: float = 0.0) -> Verification:
    """Check a right-hand side near `y0`. Print the result, or read its `.ok`.

    The checks are "trace" (and shape), "dtype", "finite", "pure", "jvp", "vjp" and "restrict".
    The result also says whether the function is affine or a polynomial, and what is not local.
    For a `Stepper` they are "step" (its form, and that it remembers nothing) and "finite", and
    "trace" says whether JAX compiles it.

    ```python
    report = jaxrom.verify(rhs, y0, args=mu)
    assert report.ok, report
    ```
    """
    if (full := as_full_model(rhs := as_rhs(rhs))).dt is not None:
        return _verify_step(full, y0, args, t)
    rhs, mass = split_mass(rhs)
    y0, args, time = read_initial_state(y0), as_args(args), jnp.asarray(t, float)
    start, restore = as_real_vector(y0)

    def rate(x: jax.Array) -> jax.Array:
        return as_real_vector(evaluate(rhs, time, restore(x), args))[0]

    def traces() -> Check:
        jax.eval_shape(lambda t, y: evaluate(rhs, t, y, args), time, y0)
        if mass is not None:
            jax.eval_shape(lambda y: times_mass(mass, y, args), y0)
        return Check(True, "It traces, and keeps the state's shape.")

    # Initial states often sit on a kink, such as |u| at rest, where differences prove nothing.
    near = jnp.asarray(perturb(np.asarray(start)))
    steps: dict[str, Callable[[], Check]] = {
        "trace": traces,
        "dtype": lambda: _dtype(jax.eval_shape(lambda t, y: rhs(t, y, args), time, y0), y0),
        "finite": lambda: _finite(jax.jit(rate)(start)),
        "pure": lambda: _pure(rate, near),
        "jvp": lambda: _jvp(rate, start, near),
        "vjp": lambda: _vjp(rate, near),
        "restrict": lambda: _restricts(rhs, y0, args, t),
    }
    checks = {}
    for name, step in steps.items():
        try:
            checks[name] = step()
        except Exception as error:  # Whatever the user's code raises is the finding.
            checks[name] = _failure(error)
        if name in ("trace", "finite", "pure") and not checks[name].ok:
            break
    return Verification(checks, structure(rhs, y0, args) if checks["trace"].ok else None)


def _verify_step(model: AbstractFullModel, y0: PyTree, args: Args, t: float) -> Verification:
    """A step needs no derivative and no locality, since a model can be learned from its values."""
    try:
        model, y0 = model.start(t, y0, args)
        if compiles := model.is_traceable(t, y0, args):
            after = eqx.filter_jit(model.advance)(jnp.asarray(t, float), y0, as_args(args))
        else:
            after = model.advance(t, y0, args)
    except Exception as error:  # Whatever the user's code raises is the finding.
        return Verification({"step": _failure(error)})
    checks = {
        "step": Check(True, "It keeps the state's shape, and gives the same result again."),
        "finite": _finite(np.concatenate(jax.tree.leaves(after), axis=None)),
        "trace": Check(True, "It traces." if compiles else _RUNS_IN_PYTHON),
    }
    return Verification(checks)


def _failure(error: Exception) -> Check:
    return Check(False, f"{type(error).__name__}: {str(error).partition(chr(10))[0]}")


def _dtype(rate: PyTree, y0: PyTree) -> Check:
    for found, wanted in zip(jax.tree.leaves(rate), jax.tree.leaves(y0), strict=True):
        if found.dtype != wanted.dtype:
            return Check(
                False,
                f"It returns {found.dtype} for a {wanted.dtype} state, which jaxrom casts back. "
                "Give its constants the state's dtype.",
            )
    return Check(True, "It keeps the state's dtype.")


def _finite(rate: Any) -> Check:
    if np.isfinite(rate).all():
        return Check(True, "It is finite at y0.")
    row = np.argmin(np.isfinite(rate))
    return Check(False, f"Row {row} is {rate[row]} at y0. Look for a log, root or division.")


def _pure(rate: Callable, x: jax.Array) -> Check:
    first, second = (jax.jit(lambda x: rate(x))(x) for _ in range(2))
    if np.array_equal(first, second, equal_nan=True):
        return Check(True, "It gives the same result when traced again.")
    return Check(False, "It changes from call to call. Pass random keys and counters in args.")


def _jvp(rate: Callable, start: jax.Array, x: jax.Array) -> Check:
    if not has_tangent(rate, x):
        return Check(
            False,
            "It has no jvp, as with custom_vjp and callbacks. Give it one with jax.custom_jvp. "
            'Until then LSPG cannot run, and APG needs tangent="finite-difference".',
        )
    v = (x - start) * np.random.default_rng(1).standard_normal(x.shape).astype(x.dtype)
    linearized = jax.jit(lambda x: jax.jvp(rate, (x,), (v,)))
    if not np.isfinite(linearized(start)[1]).all():
        return Check(
            False,
            "Its jvp is NaN or inf at y0. Look for a sqrt, norm or power of zero, also in the "
            "branch of a where that is not taken, and guard its argument.",
        )
    exact, eps = linearized(x)[1], float(jnp.finfo(x.dtype).eps)
    misses = []
    for step in 100 * eps ** (1 / 3) * np.array([10, 1, 0.1, 0.01], x.dtype):
        difference = (linearized(x + step * v)[0] - linearized(x - step * v)[0]) / (2 * step)
        misses.append(float(jnp.linalg.norm(difference - exact)))
    miss = np.nanmin([*misses, np.inf]) / (float(jnp.linalg.norm(exact)) or 1)
    if miss <= eps**0.25:
        return Check(True, f"Its jvp matches differences to {miss:.0e}.")
    return Check(
        False,
        f"Its jvp misses differences by {miss:.1g}. Look for a wrong custom_jvp, a stop_gradient, "
        "or rounding.",
    )


def _vjp(rate: Callable, x: jax.Array) -> Check:
    v, w = jnp.asarray(np.random.default_rng(2).standard_normal((2, x.size)), x.dtype)
    try:
        pulled = jax.jit(lambda x: jax.vjp(rate, x)[1](w)[0])(x)
    except (TypeError, ValueError, NotImplementedError):
        return Check(
            False,
            "It has no vjp, which tune and Jacobian-free LSPG need. Replace a while_loop with a "
            "scan of fixed length, or give the function a jax.custom_jvp.",
        )
    if has_tangent(rate, x):
        pushed = jax.jit(lambda x: jax.jvp(rate, (x,), (v,))[1])(x)
    else:
        step = 1e-2 * jnp.finfo(x.dtype).eps ** (1 / 3) * (abs(x).mean() or 1)
        pushed = (rate(x + step * v) - rate(x - step * v)) / (2 * step)
    miss = float(abs(w @ pushed - pulled @ v) / (jnp.linalg.norm(pushed) or 1))
    if miss <= jnp.finfo(x.dtype).eps ** 0.25:
        return Check(True, f"Its vjp is the transpose of its tangent, to {miss:.0e}.")
    return Check(
        False,
        f"Its vjp misses its tangent's transpose by {miss:.1g}. Look for a wrong custom_vjp, or a "
        "NaN in the branch of a where that is not taken.",
    )


def _restricts(rhs: RightHandSide, y0: PyTree, args: Args, t: float) -> Check:
    starts = np.cumsum([0, *(leaf.size for leaf in jax.tree.leaves(y0))])
    size = int(starts[-1])
    rows = np.union1d(starts[:-1], np.linspace(0, size - 1, _ROWS_TRIED).astype(int))
    part = checked_restriction(rhs, y0, rows, args, t)
    if part.whole_operations:
        return Check(
            False,
            f"Sampling rows will be right but slow, as it must evaluate these whole: "
            f"{'; '.join(part.whole_operations)}. {_REMEDY}",
        )
    if size > _SMALLEST_MESH and 2 * part.stencil.size > size:
        # So many rows cover a small mesh however local they are, so ask one of them.
        part = checked_restriction(rhs, y0, rows[[len(rows) // 2]], args, t)
        if part.stencil.size > min(_SMALLEST_MESH + size // _ROWS_TRIED, size - 1):
            return Check(
                False,
                f"Sampling rows will be right but slow, as one row needs {part.stencil.size} of "
                f"{size} entries. {_REMEDY}",
            )
    counted = "1 row needs" if part.rows.size == 1 else f"{part.rows.size} rows need"
    return Check(True, f"{counted} {part.stencil.size} of {size} entries.")
