"""The ways that people write a model. Each maps a field of shape (V, X, Y) to another."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import sparse

SHAPE = V, X, Y = 3, 12, 10
CELLS = X * Y

_rng = np.random.default_rng(1)
LEFT = _rng.integers(0, CELLS, 200)
RIGHT = (LEFT + _rng.integers(1, 4, 200)) % CELLS
MIX = _rng.standard_normal((V, V)) / 2
BAND = sum(np.diag(_rng.standard_normal(CELLS - abs(k)), k) for k in (-2, 0, 1)) / 2
BCOO = sparse.BCOO.fromdense(BAND, nse=3 * CELLS + 5)  # With padding.
BCSR = sparse.BCSR.fromdense(BAND)
KERNEL = _rng.standard_normal((V, V, 3, 2)) / 4
MASK = _rng.uniform(size=(X, Y)) < 0.3


def on_cells(function):
    """Apply a function of an array of shape (cells, variables)."""
    return lambda t, u, p: function(u.reshape(V, CELLS).T).T.reshape(SHAPE)


def finite_volumes(q):
    flux = q[LEFT] * jnp.tanh(q[RIGHT])
    return jax.ops.segment_sum(flux, LEFT, CELLS) - jnp.zeros_like(q).at[RIGHT].add(flux)


@jax.custom_jvp
def surrogate(u):
    return jnp.sin(u)


@surrogate.defjvp
def _(primals, tangents):
    # Not the true derivative, and with a wider stencil, so that only the rule itself will do.
    return surrogate(*primals), surrogate(jnp.roll(primals[0], 1, 1)) * jnp.roll(tangents[0], 1, 2)


def smooth(u):
    return (u + jnp.roll(u, 1, 1)) / 2


def padded(mode):
    return lambda t, u, p: jnp.pad(u, ((0, 0), (2, 1), (1, 1)), mode)[:, :-3, 2:] - u / 2


OPERATIONS = {
    "elementwise": lambda t, u, p: jnp.tanh(u) * jnp.exp(-(u**2)) + jnp.sqrt(1 + jnp.abs(u)),
    "time": lambda t, u, p: u * jnp.cos(t * jnp.linspace(0, 1, Y)),
    "field in args": lambda t, u, p: u * jnp.roll(p["field"], 2, 0) / p["field"].mean() + p["rate"],
    "roll": lambda t, u, p: u * jnp.roll(u, (1, -2), (1, 2)),
    "flip and transpose": lambda t, u, p: u[:, ::-1].transpose(2, 0, 1).reshape(SHAPE),
    "fortran order": lambda t, u, p: u.reshape(X, V, Y, order="F").swapaxes(0, 1),
    "strides": lambda t, u, p: jnp.repeat(u[:, ::2], 2, 1) + jnp.tile(u[..., 1::2], (1, 1, 2)),
    **{f"pad {mode}": padded(mode) for mode in ("constant", "edge", "wrap", "reflect")},
    "interior pad": lambda t, u, p: lax.pad(
        u[:, :7], p["rate"], [(0, 0, 0), (-1, 0, 1), (0, 0, 0)]
    ),
    "concatenate": lambda t, u, p: jnp.concatenate([-u[:, :1], u[:, :-2], t + u[:, -1:]], 1),
    "stack": lambda t, u, p: jnp.stack([u[1] * u[2], jnp.ones((X, Y)), sum(jnp.unstack(u))]),
    "split": lambda t, u, p: jnp.concatenate(jnp.split(u, [3, 4], 2)[::-1], 2),
    "diff": lambda t, u, p: jnp.diff(u, axis=1, prepend=0.5) + jnp.gradient(u, axis=2),
    "where": lambda t, u, p: jnp.where(MASK, 1.0, jnp.where(u > 0, u, jnp.roll(u, 1, 2))),
    "set": lambda t, u, p: u.at[:, 0].set(t).at[1, 2:-2, 1:].set(u[0, 1:-3, :-1] ** 2),
    "add": lambda t, u, p: u.at[:, 1:].add(u[:, :-1] / 2).at[:, :, np.array([0, 0, 99])].add(t),
    "scatter max": on_cells(lambda q: q.at[LEFT].max(2 * q[RIGHT]).at[3:9].subtract(q[:6] / 2)),
    "dynamic slice": lambda t, u, p: lax.dynamic_update_slice(u, u[:1, :5] * 2, (1, 99, 0)),
    "unstructured mesh": on_cells(finite_volumes),
    "filled gather": on_cells(lambda q: q.at[np.arange(CELLS) + 30].get(mode="fill", fill_value=2)),
    "convolve": on_cells(jax.vmap(lambda q: jnp.convolve(q, MIX[0], "same"), 1, 1)),
    "conv": lambda t, u, p: lax.conv(u[None], p["rate"] * KERNEL, (1, 1), "SAME")[0],
    "grouped conv": lambda t, u, p: lax.conv_general_dilated(
        u[None], KERNEL[:, :1], (2, 1), [(2, 1), (0, 2)], (2, 1), (1, 2), feature_group_count=V
    )[0],
    "window": lambda t, u, p: lax.reduce_window(u, 0.0, lax.add, (1, 3, 2), (1, 1, 1), "SAME") / 4,
    "einsum": lambda t, u, p: (
        jnp.einsum("vw,wxy->vxy", MIX, u) * jnp.einsum("vxy,vxy->xy", u, u) / 3
    ),
    "matmul": on_cells(lambda q: q @ MIX),
    "banded matrix": on_cells(lambda q: BAND @ q),
    "reductions": lambda t, u, p: (
        u.mean(0) + (u + MIX[0, :, None, None]).max(0) * jnp.cos(u).prod(0) + u
    ),
    "cumsum and sort": lambda t, u, p: jnp.cumsum(u, 0) / 2 + jnp.sort(u, 0) + jnp.argmax(u, 0),
    "sparse": on_cells(lambda q: BCOO @ q + (q.T @ BCOO).T),
    "sparse rows": on_cells(lambda q: BCSR @ q),
    "vmap": on_cells(jax.vmap(lambda q: jnp.array([q @ q / 3, q[0], jnp.linalg.norm(q + 9) / 9]))),
    "map": on_cells(lambda q: lax.map(lambda cell: cell * cell[0], q)),
    "interp": lambda t, u, p: jnp.interp(u, jnp.linspace(-2, 2, 7), p["field"][0, :7]),
    "jit": lambda t, u, p: jax.jit(lambda u: jax.jit(smooth)(u) * u)(u),
    "checkpoint": lambda t, u, p: jax.checkpoint(smooth)(u),
    "library custom_jvp": lambda t, u, p: jax.nn.softplus(u) - jax.nn.relu(u - 0.1),
    "custom_jvp": lambda t, u, p: surrogate(u),
    "stop_gradient": lambda t, u, p: u * lax.stop_gradient(smooth(u)),
    "grad": lambda t, u, p: jax.grad(lambda u: jnp.cos(jnp.diff(u, axis=1)).sum())(u),
    # The branch not taken is NaN, and so is its derivative.
    "cond": lambda t, u, p: lax.cond(t < 5, smooth, lambda u: jnp.sqrt(-1 - u**2), u),
    "switch": lambda t, u, p: lax.switch(1, [jnp.fft.fftshift, smooth], u),
    "fori_loop": lambda t, u, p: lax.fori_loop(0, 3, lambda i, u: smooth(u).at[i].mul(0.5), u),
    "scan": lambda t, u, p: lax.scan(lambda c, x: (c + x / 2, c * x), u[0], u, reverse=True)[1],
}
