import ctypes
import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrom.codegen.listing import SETUP, ExportError, listing_of, members
from jaxrom.codegen.rules import RULES, TRANSPARENT, elementwise, new_translator, reductions
from jaxrom.codegen.scalars import C_TYPES
from jaxrom.core.tangents import equations
from tests.codegen.compiling import build, pointer
from tests.codegen.operations import AT_ANY_VALUE, AT_FINITE_VALUES

OPERATIONS = AT_ANY_VALUE | AT_FINITE_VALUES
SHAPE = (4, 6)
LIKES = [np.zeros(SHAPE), np.zeros(SHAPE), np.zeros(SHAPE, int)]


def translated(function):
    """The second operand stands for the parameters, so that work on it alone is set up once."""
    code, statements = new_translator(), []
    inputs = [
        code.new(x.shape, x.dtype, f"((const {C_TYPES[x.dtype]} *)m->arrays[{i}])")
        for i, x in enumerate(LIKES)
    ]
    inputs[1].buffer.varies = False
    with code.writing_to(statements):
        found = code.call(function, *inputs)
        for i, x in enumerate(found, len(inputs)):
            code.copy(code.new(x.shape, x.dtype, f"(({C_TYPES[x.dtype]} *)m->arrays[{i}])"), x)
    return listing_of(code, {"run": statements}), found


@functools.cache
def in_c(name):
    listing, likes = translated(OPERATIONS[name])
    text = f"""
        #include <complex.h>
        #include <math.h>
        #include <stdint.h>
        #include <string.h>
        {listing.definitions}
        typedef struct {{ {members(listing.work)} }} Work;
        static struct Model {{ void **arrays; _Bool raised; Work work; }} own;
        void run(void **arrays) {{
            struct Model *m = memset(&own, 0xff, sizeof own);
            m->arrays = arrays;
{listing.bodies[SETUP]}
{listing.bodies["run"]}
        }}
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rules.c").write_text(text)
        # It ends the test at an index out of range, or at an overflow.
        checks = (
            "-fsanitize=bounds-strict,undefined,float-cast-overflow",
            "-fsanitize-undefined-trap-on-error",
        )
        library = build(Path(folder, "rules.c"), flags=checks)

    def run(*inputs):
        every = [*map(np.ascontiguousarray, inputs), *(np.zeros(x.shape, x.dtype) for x in likes)]
        library.run((ctypes.c_void_p * len(every))(*map(pointer, every)))
        return every[len(inputs) :]

    return run


@functools.cache
def in_jax(name):
    return jax.jit(OPERATIONS[name])


def require_same(name, *inputs):
    expected = jax.tree.leaves(in_jax(name)(*inputs))
    for number, (found, wanted) in enumerate(zip(in_c(name)(*inputs), expected, strict=True)):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        if found.dtype.kind in "fc":
            tol = 1e-11 if np.finfo(found.dtype).bits == 64 else 1e-5
            np.testing.assert_allclose(found, wanted, tol, tol, err_msg=f"result {number}")
        else:
            np.testing.assert_array_equal(found, wanted, f"result {number}")


SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -1.5, 300.0, -3e10, np.inf, -np.inf, np.nan]
INTEGERS = [*range(-8, 9), 63, 64, 2**63 - 1, -(2**63)]
SEEDS = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@pytest.mark.parametrize("name", AT_ANY_VALUE)
@settings(max_examples=30)
@given(rng=SEEDS)
def test_rules_give_jaxs_values_at_special_numbers_too(name, rng):
    x, y = np.where(
        rng.random((2, *SHAPE)) < 0.5,
        rng.choice(SPECIAL, (2, *SHAPE)),
        rng.normal(size=(2, *SHAPE)),
    )
    require_same(name, x, y, rng.choice(INTEGERS, SHAPE))


@pytest.mark.parametrize("name", AT_FINITE_VALUES)
@given(rng=SEEDS)
def test_rules_give_jaxs_values(name, rng):
    require_same(name, *rng.normal(size=(2, *SHAPE)), rng.integers(-8, 9, SHAPE))


def test_each_rule_is_used_by_a_test():
    traces = [in_jax(name).trace(*LIKES).jaxpr.jaxpr for name in OPERATIONS]
    used = {x.primitive.name.replace("_", "-") for trace in traces for x in equations(trace)}
    rules = [*RULES.items(), *TRANSPARENT.items()]
    tested = {rule for name, rule in rules if name.replace("_", "-") in used}
    assert {name for name, rule in rules if rule not in tested} <= {"call_hi_primitive"}
    # These share one rule, and differ in their formulas.
    of_later_versions = {"log2", "one_minus_square"}
    hidden = {"lt_to", "le_to"} if "call-hi-primitive" in used else set()  # Inside `searchsorted`.
    formulas = {name for name in elementwise.RULES | reductions.RULES if "unvmap" not in name}
    assert {
        name for name in formulas if name.replace("_", "-") not in used
    } <= of_later_versions | hidden


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, y, n: jnp.linalg.eigh(x[:, :4])[0], "`eigh`"),
        (lambda x, y, n: jax.pure_callback(np.sin, x, x), "`pure_callback`"),
        (lambda x, y, n: x.at[n[0]].apply(jnp.sin), "`scatter` with these settings"),
        (lambda x, y, n: x.astype("float16").astype(float), "on float16"),
        (lambda x, y, n: jax.random.normal(jax.random.key(n[0, 0])), "`random_seed`|`erf_inv`"),
    ],
)
def test_an_operation_with_no_c_form_is_refused_by_name_and_line(function, words):
    with pytest.raises(ExportError, match=f"({words}).* at .*test_rules.py"):
        translated(function)


def test_an_operation_with_no_c_form_may_be_unused_or_constant():
    def function(x, y, n):
        jax.debug.print("{}", jnp.fft.fft(x))
        return x * jnp.fft.fft(jnp.arange(6.0)).real

    assert translated(function)[0].table_bytes == 6 * 8


def test_work_on_the_parameters_alone_is_done_once_and_scratch_is_shared():
    def function(x, y, n):
        for _ in range(20):
            x = jnp.sin(x)
        return jax.lax.fori_loop(0, 3, lambda _, x: x * jnp.exp(y), x)

    listing, _ = translated(function)
    assert "exp" in listing.bodies[SETUP] and "exp" not in listing.bodies["run"]
    assert listing.work[np.dtype(float)] == 3 * np.prod(SHAPE)
