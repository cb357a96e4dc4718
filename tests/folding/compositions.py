"""Operations `(u, t, p)` on a periodic line of N points, and random right-hand sides of them."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.linalg
from jax.experimental import sparse

import jaxrom

N = 24
X = 2 * np.pi * np.arange(N) / N
K = np.fft.rfftfreq(N, 1 / N)
DENSE = np.random.default_rng(0).standard_normal((N, N)) / np.sqrt(N)
MASS = scipy.linalg.circulant(np.r_[4.0, 1, np.zeros(N - 3), 1]) / 6
BCOO, BCSR = sparse.BCOO.fromdense(MASS), sparse.BCSR.fromdense(MASS)
LU, CHOLESKY = scipy.linalg.lu_factor(MASS), np.linalg.cholesky(MASS)
EDGES = np.random.default_rng(1).integers(N, size=(2, 2 * N))
ARGS = {"nu": 0.7, "c": jnp.array([0.4, -1.2])}


@jax.custom_jvp
def smooth(u):
    return jnp.fft.irfft(jnp.fft.rfft(u) * np.exp(-0.1 * K))


@jax.custom_jvp
def softened(u):
    return u**2


smooth.defjvp(lambda u, v: (smooth(u[0]), smooth(v[0])))
softened.defjvp(lambda u, v: (u[0] ** 2, u[0] * v[0]))  # Not the true derivative.


def cg(u, **options):
    return jax.scipy.sparse.linalg.cg(lambda v: BCOO @ v, u, **options)[0]


def jacobi(u):
    return jax.lax.fori_loop(
        0, 70, lambda _, v: (6 * u - jnp.roll(v, 1) - jnp.roll(v, -1)) / 4, 0 * X
    )


def poisson(u):
    return jnp.fft.irfft(jnp.fft.rfft(u) / np.maximum(K, 1) ** 2)


LINEAR = {
    "spectral derivative": lambda u, t, p: jnp.fft.irfft(0.2j * K * (K < 8) * jnp.fft.rfft(u)),
    "complex fft": lambda u, t, p: jnp.fft.ifft(jnp.fft.fft(u).conj() * np.exp(1j * X)).imag,
    "poisson": lambda u, t, p: poisson(u),
    "dense": lambda u, t, p: DENSE @ u,
    "einsum": lambda u, t, p: jnp.einsum("ij,kj->ki", DENSE[:6, :6], u.reshape(4, 6)).ravel(),
    "bcoo": lambda u, t, p: BCOO @ u,
    "bcsr": lambda u, t, p: BCSR @ u,
    "cg": lambda u, t, p: cg(u, tol=1e-14),
    "solve": lambda u, t, p: jnp.linalg.solve(MASS, u),
    "lineax": lambda u, t, p: lineax.linear_solve(lineax.MatrixLinearOperator(MASS), u).value,
    "lu": lambda u, t, p: jax.scipy.linalg.lu_solve(LU, u),
    "cholesky": lambda u, t, p: jax.scipy.linalg.cho_solve((CHOLESKY, True), u),
    "jacobi": lambda u, t, p: jacobi(u),
    "cumsum": lambda u, t, p: jnp.cumsum(u) / 8,
    "mean": lambda u, t, p: u - u.mean(),
    "stencil": lambda u, t, p: jnp.diff(jnp.pad(u, 1, mode="edge"), 2) / 2,
    "convolve": lambda u, t, p: jnp.convolve(u, np.array([0.5, -1, 0.3]), "same"),
    "edges": lambda u, t, p: jax.ops.segment_sum(u[EDGES[0]], EDGES[1], N) / 2,
    "mask": lambda u, t, p: jnp.where(X < 4, u, 0.5),
    "jit and vmap": lambda u, t, p: jax.jit(jax.vmap(jnp.flip))(u.reshape(2, -1)).ravel(),
    "custom_jvp": lambda u, t, p: smooth(u),
    "scalars": lambda u, t, p: p["c"][0] ** 2 * u - jnp.roll(u, 1) / p["nu"],
    "scalar under a field": lambda u, t, p: u / (p["nu"] * (2 + np.cos(X))),
    "complex scalar": lambda u, t, p: jnp.fft.irfft(1j * p["nu"] * jnp.fft.rfft(u)),
    "a scalar for each half": lambda u, t, p: (p["c"][:, None] * u.reshape(2, -1)).ravel(),
    "boundary value": lambda u, t, p: u.at[0].set(p["c"][1] * jnp.sin(t)),
    "forcing": lambda u, t, p: u + jnp.exp(-p["nu"] * t) * np.sin(X),
    "switch": lambda u, t, p: jnp.where(t < 0.5, u, jnp.roll(u, 2)),
    "cond": lambda u, t, p: jax.lax.cond(p["nu"] > 0.8, jnp.negative, jnp.flip, u),
}
QUADRATIC = {
    "advection": lambda u, t, p: u * (jnp.roll(u, 1) - u),
    "power": lambda u, t, p: (u + p["nu"]) ** 2.0,
    "modulus": lambda u, t, p: jnp.fft.irfft(abs(jnp.fft.rfft(u)) ** 2) / 8,
    "inner product": lambda u, t, p: u + jnp.dot(u, DENSE @ u) * np.cos(X) / 8,
    "times its mean": lambda u, t, p: jnp.square(u).mean() + u * u.mean(),
}
OTHER = {
    "tanh": lambda u, t, p: jnp.tanh(p["nu"] * u),
    "quotient": lambda u, t, p: u / (2 + jnp.roll(u, 1) ** 2),
    "upwind": lambda u, t, p: jnp.where(u > 0, jnp.roll(u, 1), u) * u,
    "global maximum": lambda u, t, p: u * jnp.max(abs(u)) + jnp.min(u),
    "relu": lambda u, t, p: jax.nn.relu(u),
    "its own derivative": lambda u, t, p: softened(u),
    "travelling force": lambda u, t, p: u + jnp.sin(X - t),
    "field of args": lambda u, t, p: u * jnp.cos(p["nu"] * X) + jnp.exp(p["c"][0] * X) / 8,
    "across two terms": lambda u, t, p: jnp.sin(poisson(jnp.cos(u)) + u),
}


PROFILE = np.cos(X)


def reads_a_profile(t, u, nu):
    return jnp.cumsum(nu * jnp.tanh(PROFILE * u))


def dealt(operations, hands, seed):
    """The names shuffled into that many hands, so that each is used once."""
    names = np.random.default_rng(seed).permutation(list(operations)).tolist()
    return [names[hand::hands] for hand in range(hands)]


def compose(linear, nonlinear, seed):
    """The linear operations in random places before, after and beside each non-linear one."""
    places = np.random.default_rng(seed).integers(3, size=len(linear))

    def chain(place, u, t, p):
        for name, own in zip(linear, places, strict=True):
            u = LINEAR[name](u, t, p) if own == place else u
        return u

    def rhs(t, u, p):
        inner = chain(0, u, t, p)
        terms = sum((QUADRATIC | OTHER)[name](inner, t, p) for name in nonlinear)
        return chain(1, terms, t, p) + chain(2, u, t, p)

    return rhs


def random_setting(rank=4, dtype=float, args=ARGS):
    """A basis with a centre and weights that is not orthonormal, and a run of noise."""
    rng = np.random.default_rng(2)

    def noise(*shape):
        values = 0.3 * rng.standard_normal((*shape, 2))
        return values.view(complex)[..., 0] if dtype is complex else values[..., 0].astype(dtype)

    weights = rng.uniform(0.5, 2, N).astype(np.finfo(dtype).dtype)
    basis = jaxrom.Basis(noise(rank, N), center=noise(N), weights=weights)
    return basis, jaxrom.Solution(np.linspace(0, 1, 12), noise(12, N), args=args)


def behaviour(rom, t, a, args):
    """The rate, a tangent, and the gradients of a weighted sum for t and args."""
    weights = np.cos(np.arange(len(a)))

    def total(t, args):
        rate, tangent = jax.jvp(lambda a: rom(t, a, args), (a,), (a[::-1],))
        return (weights @ rate).real, (rate, tangent)

    gradient = jax.grad(total, argnums=(0, 1), has_aux=True)
    return jax.jit(gradient, compiler_options={"xla_backend_optimization_level": 0})(t, args)


def assert_same_behaviour(fast, parent, args=None, tol=1e-10):
    """At a state, a time and parameters that are not among the data."""
    args = {"nu": 0.9, "c": jnp.array([-0.3, 0.8])} if args is None else args
    a = np.random.default_rng(3).standard_normal((parent.basis.rank, 2)) / 2
    a = a.view(complex)[:, 0] if jnp.iscomplexobj(parent.basis.blocks[0].modes) else a[:, 0]
    found, expected = (jax.tree.leaves(behaviour(rom, 0.37, a, args)) for rom in (fast, parent))
    size = max(np.abs(x).max() for x in expected)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol * size, equal_nan=False)
