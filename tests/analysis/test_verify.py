import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.core.warnings import CostWarning
from tests.models import Y0, burgers


@jax.custom_jvp
def wrong_jvp(y):
    return y**2


@jax.custom_vjp
def wrong_vjp(y):
    return y**2


wrong_jvp.defjvp(lambda y, v: (y[0] ** 2, y[0] * v[0]))
wrong_vjp.defvjp(lambda y: (y**2, y), lambda y, w: (y * w,))


def halve_until_small(y):
    return y * jax.lax.while_loop(lambda x: x > 0.1, lambda x: x / 2, y[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_good_functions_pass(dtype):
    sod = jaxrom.problems.sod(50)
    assert jaxrom.verify(lambda t, y, _: y * jnp.roll(y, 1), Y0.astype(dtype))
    if dtype == np.float64:
        assert jaxrom.verify(sod.rhs, sod.y0) and len(jaxrom.verify(burgers, Y0, 0.1).checks) == 7


@pytest.mark.parametrize(
    ("function", "failures", "advice"),
    [
        (np.sin, ["trace"], "jax.numpy"),
        (jnp.diff, ["trace"], "one rate for each entry"),
        (lambda y: jnp.zeros(y.shape, jnp.float32), ["dtype"], "float32"),
        (lambda y: jnp.log(y - 1), ["finite"], "Row"),
        (lambda y: y * np.random.default_rng().uniform(), ["pure"], "keys"),
        (wrong_jvp, ["jvp"], "custom_jvp"),
        (lambda y: jnp.sqrt(y - Y0), ["jvp"], "sqrt"),
        (wrong_vjp, ["jvp", "vjp"], "wrong custom_vjp"),
        (halve_until_small, ["vjp"], "while_loop"),
        (lambda y: jnp.fft.fft(y).real, ["restrict"], "fft at"),
    ],
)
def test_each_fault_is_named(function, failures, advice):
    report = jaxrom.verify(lambda t, y, args: function(y), Y0)
    assert [name for name, check in report.checks.items() if not check.ok][:2] == failures
    assert not report and advice in repr(report)


def test_dense_products_along_an_axis_are_not_ok_and_restrict_warns(rng):
    matrix, y = rng.standard_normal((2, 96, 96))

    def rhs(t, u, args):
        return matrix @ (u * (u @ matrix))

    report = jaxrom.verify(rhs, y)
    assert not report.checks["restrict"].ok and 'method="folded"' in repr(report)
    assert report.structure.degree == 2 and "can be folded: dot_general at" in repr(report)
    with pytest.warns(CostWarning, match="dot_general at"):
        jaxrom.restrict(rhs, y, [5])


def test_local_operations_that_add_up_to_the_whole_mesh_are_not_ok():
    def rhs(t, u, args):
        for shift in (1, 2, 4, 8, 16):
            u = u + jnp.roll(u, shift)
        return u

    report = jaxrom.verify(rhs, Y0)
    assert not report and "one row needs 24 of 24" in repr(report) and "affine" in repr(report)
