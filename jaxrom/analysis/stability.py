"""The linear stability of a model at one state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PyTree

from jaxrom.analysis.projectors import require_finite_at
from jaxrom.core.inputs import as_args, as_state, positive_integer
from jaxrom.core.tangents import dense_jacobian, linearize
from jaxrom.core.trees import as_real_vector
from jaxrom.core.types import Args, RightHandSide
from jaxrom.dynamics import as_rhs
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.explicit import SSPRK3, AbstractExplicitScheme
from jaxrom.integrate.model import as_model
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.placement import in_double_precision
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import cached_traces

# Above this many unknowns, only the eigenvalues of largest modulus are found, matrix-free.
_DENSE_LIMIT = 400
_DOMINANT = 12


@cached_traces()
def spectrum(
    model: RightHandSide,
    y: PyTree,
    *,
    t: ArrayLike = 0.0,
    args: Args = None,
    count: int | None = None,
    rtol: float = 1e-7,
) -> Complex[np.ndarray, " count"]:
    """The eigenvalues of the Jacobian of a Galerkin, APG or full model at `y`, largest first.

    With `count`, only that many are found, to `rtol`, by Arnoldi's method on Jacobian products.
    A complex state counts as two real ones, so its eigenvalues come with their conjugates.
    """
    model = as_rhs(model)
    if as_model(model).least_squares:
        raise TypeError(
            f"{type(model).__name__} is no right-hand side, so it has no Jacobian. For LSPG, take "
            "Galerkin(rom.rhs, rom.basis), which it tends to as dt → 0."
        )
    point = model, jnp.asarray(t, float), as_state(y, "y"), as_args(args)
    vector = as_real_vector(point[2])[0]

    def finite(values: Array) -> np.ndarray:
        require_finite_at(values, t)
        return np.array(values, float)

    if count is None or positive_integer(count, "count") >= vector.size - 1:
        values = np.linalg.eigvals(finite(_jacobian(*point)))
    else:
        operator = scipy.sparse.linalg.LinearOperator(
            (vector.size, vector.size),
            lambda v: finite(_product(*point, v.ravel().astype(vector.dtype))),
            dtype=float,
        )
        start = np.random.default_rng(0).standard_normal(vector.size)
        width = min(vector.size, 4 * count + 20)
        values = scipy.sparse.linalg.eigs(
            operator, count, v0=start, ncv=width, tol=rtol, return_eigenvectors=False
        )
    return values[np.argsort(-abs(values))][:count].astype(complex)


def dominant_spectrum(model: RightHandSide, y: PyTree, **point: Any) -> Complex[np.ndarray, " _"]:
    """The whole spectrum where that is cheap, and otherwise its outer edge."""
    large = as_real_vector(as_state(y, "y"))[0].size > _DENSE_LIMIT
    return spectrum(model, y, count=_DOMINANT if large else None, **point)


def stable_step(
    model: RightHandSide,
    y: PyTree,
    scheme: AbstractExplicitScheme | None = None,
    *,
    t: ArrayLike = 0.0,
    args: Args = None,
) -> float:
    """The largest Δt at which an explicit scheme amplifies no mode that the model does not.

    The Jacobian is frozen at `y`, so for a non-linear model take the least over several states.
    Modes that grow in the model itself set no limit; `spectrum` shows them.
    """
    scheme = explicit_scheme(scheme)
    values = dominant_spectrum(model, y, t=t, args=args)
    values = values[(values.real <= 1e-9 * abs(values)) & (abs(values) > 1e-12 * abs(values[0]))]
    if values.size == 0:
        return np.inf
    return _largest_stable_step(scheme, np.minimum(values.real, 0) + 1j * values.imag)


def real_stability_limit(scheme: Any) -> float:
    """The largest Δt at which the scheme damps ẏ = −y; inf if it is not explicit."""
    if not scheme.explicit:
        return np.inf
    with jax.core.eval_context():
        return _largest_stable_step(scheme, np.array([-1.0]))


def _largest_stable_step(scheme: AbstractExplicitScheme, values: np.ndarray) -> float:
    def grows(dt: float) -> bool:
        return bool(amplification(scheme, dt * values).max() > 1 + 1e-12)

    # A region is taken to be star-shaped in the left half plane. More stages can make it longer.
    stable, unstable = 0.0, 3 / abs(values).max()
    while not grows(unstable):
        if unstable * abs(values).max() > 1e6:
            return np.inf
        stable, unstable = unstable, 1.5 * unstable
    for _ in range(50):
        middle = (stable + unstable) / 2
        stable, unstable = (stable, middle) if grows(middle) else (middle, unstable)
    return float(stable)


def explicit_scheme(scheme: Any) -> AbstractExplicitScheme:
    if scheme is not None and not as_scheme(scheme).explicit:
        raise TypeError(
            f"Stability limits are for explicit schemes, such as Euler(), SSPRK3() and RK4(), not "
            f"{scheme!r:.60}."
        )
    return SSPRK3() if scheme is None else scheme


def amplification(
    scheme: AbstractExplicitScheme, z: Complex[np.ndarray, "*n"]
) -> Float[np.ndarray, "*n"]:
    """The factor by which one step multiplies |y| for ẏ = λy, where z = λΔt."""
    with in_double_precision():
        return abs(np.asarray(step_factor(scheme, jnp.asarray(z))))


def step_factor(scheme: AbstractExplicitScheme, z: Inexact[Array, "*n"]) -> Inexact[Array, "*n"]:
    """The scheme's stability function."""
    one = jnp.ones(())
    return scheme.advance(lambda t, y: z * y, one, jnp.ones_like(z), one)


def _tangent(model: RightHandSide, t: Array, y: PyTree, args: Args) -> Any:
    vector, restore = as_real_vector(y)
    return linearize(lambda x: as_real_vector(evaluate(model, t, restore(x), args))[0], vector)[1]


@tuned_jit
def _jacobian(model: RightHandSide, t: Array, y: PyTree, args: Args) -> Float[Array, "n n"]:
    return dense_jacobian(_tangent(model, t, y, args), as_real_vector(y)[0])


@tuned_jit
def _product(model: RightHandSide, t: Array, y: PyTree, args: Args, v: Array) -> Float[Array, " n"]:
    return _tangent(model, t, y, args)(v)
