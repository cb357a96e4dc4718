"""What was built stays what it was, whatever changes later, and takes `args` of any number type."""

import copy
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from tests.models import SIZE, TS, Y0, burgers, burgers_run

SETTINGS = types.SimpleNamespace(viscosity=0.1, source=np.zeros(SIZE), late=0.0)


def reads_settings(t, y, args):
    return (
        burgers(t, y, SETTINGS.viscosity) + SETTINGS.source + jnp.where(t > 0.9, SETTINGS.late, 0)
    )


def run(rom, args=None, dt=0.02):
    return jaxrom.solve(rom, rom.basis.encode(Y0), TS, dt=dt, args=args).ys


def hyper_reduced(rhs, args=None):
    data = jaxrom.Solution(burgers_run().ts, burgers_run().ys, args)
    return jaxrom.hyperreduce(jaxrom.Galerkin(rhs, jaxrom.pod(data, rank=4)), data, rank=8)


@pytest.fixture
def settings():
    yield SETTINGS
    SETTINGS.viscosity, SETTINGS.source[:], SETTINGS.late = 0.1, 0, 0.0


@pytest.mark.parametrize(
    "change", ["SETTINGS.viscosity = 0.2", "SETTINGS.source[:] = 1", "SETTINGS.late = 1.0"]
)
def test_model_keeps_its_constants_and_will_not_be_saved_with_others(change, settings, tmp_path):
    fast = hyper_reduced(reads_settings)
    before, pickled = run(fast), pickle.dumps(fast)
    exec(change)
    jax.clear_caches()
    assert_array_equal(run(fast), before)
    with pytest.raises(ValueError, match="reads other values now"):
        jaxrom.save(tmp_path / "model.npz", fast)
    with pytest.raises(pickle.UnpicklingError, match="reads other values here"):
        pickle.loads(pickled)


def test_load_notices_a_constant_of_a_small_variable(settings, tmp_path):
    def rhs(t, y, args):
        return {"large": -y["large"], "small": -settings.viscosity * y["small"]}

    data = jaxrom.solve(rhs, {"large": 1e9 * Y0, "small": Y0}, TS, dt=0.1)
    rom = jaxrom.Galerkin(rhs, jaxrom.pod(data, rank=1))
    jaxrom.save(tmp_path / "model.npz", jaxrom.hyperreduce(rom, data))
    settings.viscosity = 0.2
    with pytest.raises(ValueError, match="another right-hand side"):
        jaxrom.load(tmp_path / "model.npz", rhs)


def test_pickle_and_deep_copy():
    fast = hyper_reduced(burgers, 0.1)
    for twin in (pickle.loads(pickle.dumps(fast)), copy.deepcopy(fast)):
        assert_array_equal(run(twin, 0.15), run(fast, 0.15))


def test_index_array_changed_in_place_is_refused():
    order, y = np.arange(200), np.arange(200.0)
    part = jaxrom.restrict(lambda t, y, order: y[order], y, [3], args=order)
    assert part(0.0, y[part.stencil], order) == 3
    order[:] = order[::-1].copy()
    with pytest.raises(ValueError, match="fixed value"):
        part(0.0, y[part.stencil], order)


@pytest.mark.parametrize(
    "trained",
    [1, np.int64(1), np.int8(1), np.float32(1), np.array([1]), jnp.ones(1, jnp.float16)],
    ids=repr,
)
def test_args_are_widened_and_never_narrowed(trained):
    def rhs(t, y, k):
        return -k * y

    part = jaxrom.restrict(rhs, Y0, [3], args=trained)
    for value in (1 + 1e-12, 1000, np.float32(0.5)):
        given = np.full(np.shape(trained), value)
        assert_array_equal(part(0.0, Y0[part.stencil], given), -value * Y0[3:4])


def test_numpy_integer_that_is_an_index_stays_one():
    part = jaxrom.restrict(lambda t, y, i: jnp.array([2.0, 5.0])[i] * y, Y0, [3], args=np.int64(0))
    assert part(0.0, Y0[part.stencil], 1) == 5 * Y0[3]
    with pytest.raises(ValueError, match=r"args is .* was built with int64"):
        part(0.0, Y0[part.stencil], 0.5)


@pytest.mark.parametrize(
    "kind", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, scipy.sparse.dia_array]
)
def test_scipy_sparse_matrix_works_in_args_and_is_named_in_a_closure(kind):
    matrix = kind(-np.diag([1.0, 2.0]))
    end = jaxrom.solve(lambda t, y, p: p["a"] @ y, np.ones(2), [0, 1], dt=0.01, args={"a": matrix})
    assert_allclose(end.ys[-1], np.exp([-1, -2]), rtol=1e-5)
    with pytest.raises(TypeError, match="BCOO"):
        jaxrom.solve(lambda t, y, _: matrix @ y, np.ones(2), [0, 1], dt=0.01)


@pytest.mark.parametrize("place", ["rhs", "save"])
def test_sweeps_folder_refuses_another_callback(place, tmp_path):
    def sweep(k):
        def scaled(t, y, args):
            return jax.pure_callback(lambda y: -k * np.array(y), y, y, vmap_method="expand_dims")

        options = {"rhs": lambda t, y, _: -y, "args": np.ones(2), "directory": tmp_path}
        return jaxrom.sweep(y0=1.0, ts=[0, 1], dt=0.5, progress=False, **options | {place: scaled})

    assert_array_equal(sweep(1.0).ys, sweep(1.0).ys)
    with pytest.raises(FileExistsError, match="another model"):
        sweep(2.0)
