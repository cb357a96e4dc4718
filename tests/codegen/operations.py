"""A use of each rule. Each takes a 4 by 6 array of floats, another, and one of integers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental import sparse

from jaxrom.runtime.kernel import as_one_kernel


def unary(names):
    return lambda x, y, n: [getattr(lax, name)(x) for name in names.split()]


def binary(names, x, y):
    return [getattr(lax, name)(x, y) for name in names.split()]


COMPARISONS = "eq ne lt le gt ge"
MATRIX = np.where(np.arange(24).reshape(6, 4) % 5 < 2, np.arange(24.0).reshape(6, 4), 0)
BY_ENTRIES = sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(MATRIX))
BY_ROWS = sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(MATRIX))

# These get infinities, NaN, zeros of both signs and ties too.
AT_ANY_VALUE = {
    "libm": unary("sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log sqrt"),
    "real libm": unary("cbrt ceil floor erf erfc exp2 expm1 log1p rsqrt logistic"),
    "signs": unary("neg abs sign square is_finite"),
    "arithmetic": lambda x, y, n: binary(
        f"add sub mul div rem max min pow atan2 {COMPARISONS}", x, y
    ),
    "remainders": lambda x, y, n: [x % y, jnp.round(y), lax.round(y), lax.clamp(-1.0, x, y)],
    "powers": lambda x, y, n: [x**0, x**1, x**3, x**-2, x**6, lax.pow(x, n % 4)],
    "constants": lambda x, y, n: [x + np.inf, jnp.minimum(x, -np.inf), y * np.nan, x - -1e300],
    "integers": lambda x, y, n: [
        *binary(
            f"add sub mul div rem max min bitwise_and bitwise_or bitwise_xor {COMPARISONS}",
            n,
            n[::-1],
        ),
        *binary("shift_left shift_right_logical shift_right_arithmetic", n, n[::-1]),
        *binary("div rem mul", n.astype("uint8"), n[::-1].astype("uint8")),
        *[n % 3, n // -2, -n, ~n, abs(n), jnp.sign(n), lax.square(n), n**3, lax.div(n, -1)],
    ],
    "conversions": lambda x, y, n: [
        *[x.astype(dtype) for dtype in ("int32", "int64", "uint8", "bool", "float32")],
        *[n.astype(float), (x > y).astype(float), ~(x > y)],
        lax.bitcast_convert_type(jnp.nan_to_num(x), "int64"),
        lax.nextafter(jnp.nan_to_num(x) + 3, y),
    ],
    "selections": lambda x, y, n: [
        jnp.where(x > 0, x, 1.0),
        lax.select_n(jnp.int32(n % 3), x, y, -x),
    ],
    "views": lambda x, y, n: [
        *[x.T.reshape(3, 8), x[::-1, 1::2], x[:, None, :, None].squeeze(1), x[1:3].reshape(4, 3)],
        *[jnp.broadcast_to(x[0], (2, 3, 6)), lax.reshape(x, (8, 3), (1, 0))],
        *[*jnp.split(x, [1, 1, 4], axis=1), *jnp.unstack(y[::-1])],
    ],
    "joins": lambda x, y, n: [
        *[
            jnp.concatenate([x, y[:, :0], y], axis=1),
            jnp.stack([x, y], axis=1),
            jnp.tile(x, (2, 3)),
        ],
        *[lax.pad(x, y[0, 0], [(1, -2, 2), (-1, 3, 0)]), jnp.roll(x, 2, 1), jnp.pad(x, 2, "edge")],
    ],
    "empty": lambda x, y, n: [x[:0], x[:0].sum(0) + y[0], x[:, :0] @ y[:0] + x, jnp.pad(x[:0], 1)],
    "dynamic slices": lambda x, y, n: [
        lax.dynamic_slice(x, (n[0, 0], n[0, 1]), (2, 3)),
        lax.dynamic_update_slice(x, y[:2, :6], (n[1, 0], n[1, 1])),
        jax.vmap(lambda row, i: lax.dynamic_slice(row, (i,), (2,)))(x, n[:, 0]),
    ],
    "gathers": lambda x, y, n: [
        *[x[n], x[:, n[0]], x[n[0], n[1]], jnp.take_along_axis(x, n, 1), jnp.asarray(MATRIX)[n]],
        *[x.at[n].get(mode="fill", fill_value=7), x[np.array([3, 0, 3])], jnp.ones(3)[n] * x],
    ],
    "extremes": lambda x, y, n: [
        *[x.max(0), x.min(), x.argmax(1), x.argmin(0), n.max(1), n.min(), n.argmax(0)],
        *[(x > 0).all(0), (x > 0).any(1), jnp.bitwise_xor.reduce(n), n.sum(), n.prod(0)],
        *[lax.cummax(x, 1), lax.cummin(x, 0, reverse=True)],
    ],
    "sorts": lambda x, y, n: [
        *[jnp.sort(x), jnp.argsort(x, 0), *lax.sort((n % 2, x, y), num_keys=2)],
        *[jnp.searchsorted(jnp.sort(x[0]), y, side=side) for side in ("left", "right")],
    ],
}


def complex_functions(x, y, n):
    z, w = lax.complex(x, y), lax.complex(y[::-1], x)
    names = "sin cos tan sinh cosh tanh exp log sqrt rsqrt logistic expm1 log1p neg abs sign square"
    return [
        *unary(f"{names} real imag conj")(z, y, n),
        *binary("add sub mul div pow eq ne", z, w),
        *[z * (2 - 1j), z @ (1j * MATRIX + 1), z.sum(0), z**-2, z.astype("complex64"), x + z],
    ]


def scatters(x, y, n):
    rows = x.at[n[0] % 9 - 2]
    values = jnp.concatenate([y, y[:2]])
    found = [getattr(rows, how)(values) for how in ("add", "subtract", "multiply", "min", "max")]
    distinct = jnp.arange(3) + n[0, 0] % 5
    each = jax.vmap(lambda row, i: row.at[i].add(1.0))(x, n % 8)
    return [*found, rows.add(values, mode="clip"), x.at[:, distinct].set(y[:, :3]), each]


def windows(x, y, n):
    settings = (2, 3), (1, 2), ((1, 0), (2, 1)), (2, 1), (1, 2)
    pairs = (0.0, lax.add), (-np.inf, lax.max), (np.inf, lax.min)
    grouped = lax.conv_general_dilated(
        x[None], y.reshape(6, 2, 2), (2,), [(1, 2)], (2,), (2,), feature_group_count=2
    )
    last = lax.conv_general_dilated(
        x.reshape(2, 3, 2, 2),
        y.reshape(2, 2, 2, 3),
        (1, 1),
        "SAME",
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )
    return [*(lax.reduce_window(x, *pair, *settings) for pair in pairs), grouped, last]


def factors(x, y, n):
    square = x @ x.T + jnp.eye(4)
    z = lax.complex(square, y[:, :4])
    return [
        jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(x[:, :4]), y),
        *[*lax.linalg.lu(x), *lax.linalg.lu(jnp.stack([x.T, y.T])), jnp.linalg.solve(z, y + 0j)],
        *[jnp.linalg.cholesky(square), jnp.linalg.inv(square), jnp.linalg.det(square)],
        *[
            lax.linalg.triangular_solve(
                z,
                z.T,
                left_side=bool(i & 1),
                lower=bool(i & 2),
                transpose_a=bool(i & 4),
                conjugate_a=i % 3 == 0,
                unit_diagonal=i == 5,
            )
            for i in range(8)
        ],
    ]


def loops(x, y, n):
    def swap(carry, row):
        return (carry[1][::-1], carry[0] + row), carry[0]

    def halved(value):
        return lax.while_loop(lambda c: c[0] > 0.3, lambda c: (c[0] / 2, c[1] + 1), (value, 0))

    def nested(i, total):
        return total + lax.fori_loop(0, n[0, 0] % 3 + i, lambda j, s: jnp.sin(s) + jnp.cos(y), x)

    return [
        lax.scan(swap, (x[0], y[0]), x),
        lax.scan(swap, (x[0], y[0]), y, reverse=True),
        [halved(x[0, 0]), jax.vmap(halved)(x[1]), lax.fori_loop(0, 3, nested, y)],
        lax.switch(n[0, 1], [jnp.sin, lambda v: v[::-1], lambda v: v * y], x),
        lax.cond(x[0, 0] > 0, lambda: lax.cond(y[0, 0] > 0, lambda: x, lambda: y), lambda: 2 * x),
    ]


def calls(x, y, n):
    @jax.custom_vjp
    def doubled(v):
        return 2 * v

    doubled.defvjp(lambda v: (2 * v, None), lambda _, g: (2 * g,))
    solved = jax.scipy.sparse.linalg.cg(
        lambda v: 3 * v + jnp.roll(v, 1) + jnp.roll(v, -1), x[0], tol=1e-14
    )
    return [
        *[jax.nn.relu(x), doubled(x), jax.checkpoint(jnp.sin)(x), lax.stop_gradient(x), solved[0]],
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        as_one_kernel(lambda v: lax.fori_loop(0, 2, lambda _, w: w * y, v), x),
        eqx.error_if(x, (abs(x) > 100).any(), "too large"),
        jax.grad(lambda v: jnp.sum(v * v * y))(x),
    ]


# Sums of infinities depend on their order, so these get finite values only.
AT_FINITE_VALUES = {
    "sums": lambda x, y, n: [
        *[x.sum(), x.prod(1), x.sum(()), x.cumsum(1), jnp.cumprod(x, 0), lax.lgamma(x + 0.1)],
        *[
            lax.cumsum(x, 0, reverse=True),
            lax.cumlogsumexp(x, 1),
            jnp.interp(x, jnp.arange(6.0), y[0]),
        ],
    ],
    "products": lambda x, y, n: [
        *[x @ y.T, x @ MATRIX, x[0] @ y[0], MATRIX.T @ x[0], jnp.outer(x[0], y[1]), n @ n.T],
        jnp.einsum("bij,kib->jbk", x.reshape(2, 3, 4), y.reshape(4, 3, 2)),
        *[(x > 0) @ (y > 0).T, BY_ENTRIES @ x, BY_ROWS @ x],
    ],
    "single precision": lambda x, y, n: [
        jnp.tanh(jnp.float32(x)) * np.float32(0.1)
        + jnp.float32(y) @ jnp.float32(MATRIX @ MATRIX.T / 3e3)
    ],
    "complex": complex_functions,
    "scatters": scatters,
    "windows": windows,
    "factors": factors,
    "loops": loops,
    "calls": calls,
}
