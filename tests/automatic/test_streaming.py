"""Runs that lie in files give the models of runs in memory, from a few passes in small reads."""

import collections
import functools
import tracemalloc

import equinox as eqx
import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.automatic import data as data_module
from jaxrom.automatic.build import build
from jaxrom.automatic.candidates import Specification
from jaxrom.automatic.data import training_data
from jaxrom.basis import blockwise, encoding, stream
from jaxrom.core import chunks, scratch
from jaxrom.core.arrays import is_mapped
from jaxrom.core.solution import as_runs
from jaxrom.core.variables import Variables
from jaxrom.core.warnings import collected
from jaxrom.hyper.hyperreduce import choose_evaluator
from jaxrom.validation.scales import Scales
from tests.automatic.setups import task_for

SIZE, TIMES, AT_ONCE = 300, 24, 6
TS, X = np.linspace(0, 2, TIMES), np.linspace(-1, 1, SIZE)


def logistic(t, y, rate):
    return rate * y * (1 - y)


def states(rate, x=X):
    return 1 / (1 + (2 * np.exp(4 * x**2) - 1) * np.exp(-rate * TS[:, None]))


def mapped(path, values):
    np.save(path, values)
    return np.load(path, mmap_mode="r")


def both(folder, rates=(1.0, 1.2, 1.4, 1.6), make=states):
    """The same runs in memory and in files."""
    maps = [mapped(folder / f"{rate}.npy", make(rate)) for rate in rates]
    return [
        [jaxrom.Solution(TS, kept(ys), rate) for ys, rate in zip(maps, rates, strict=True)]
        for kept in (np.array, np.asarray)
    ]


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    for name in ("CHUNK_VALUES", "MOST_CHUNK_VALUES"):
        monkeypatch.setattr(chunks, name, AT_ONCE * SIZE)
    monkeypatch.setattr(chunks, "MAPPED_FROM", 1)
    monkeypatch.setattr(scratch, "SCRATCH_FROM", 1)
    for module in (data_module, blockwise, stream):
        monkeypatch.setattr(module, "READ_WHOLE", 1)
    monkeypatch.setattr(blockwise, "_BLOCK", 1)


@pytest.fixture
def passes(monkeypatch):
    """For each run in a file, by its address, how often it has been read through."""
    counts, cut = collections.Counter(), chunks.index_leaves

    def noting(ys, span):
        assert span.stop - span.start <= AT_ONCE
        counts[ys.ctypes.data] += span.start == 0
        return cut(ys, span)

    monkeypatch.setattr(chunks, "index_leaves", noting)
    return counts


def assert_close(found, expected, tol=1e-8):
    np.testing.assert_allclose(found, expected, atol=tol * np.abs(expected).max())


def two_variables(rate):
    return np.stack([states(rate, X[::2]), 1e3 + 10 * states(rate, X[::2]) ** 2], axis=1)


BANDED = 2 * np.eye(SIZE) + 0.5 * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1))
SETTINGS = {
    "one run": ({"rates": [1.0]}, {}),
    "two variables": ({"make": two_variables}, {}),
    "complex": ({"make": lambda rate: states(rate) * np.exp(X + 1j * TS[:, None] * X)}, {}),
    "single": ({"make": lambda rate: np.float32(states(rate))}, {"tol": 1e-4}),
    "finer than a Gram matrix": ({}, {"tol": 1e-4}),
    "fixed rank": ({}, {"rank": 2}),
    "matrix of weights": ({}, {"weights": BANDED}),
}


@pytest.mark.parametrize(("given", "options"), SETTINGS.values(), ids=SETTINGS)
def test_the_basis_and_the_errors_are_those_in_memory(given, options, tmp_path, monkeypatch):
    in_memory, in_files = both(tmp_path, **given)
    with monkeypatch.context() as patch:
        patch.setattr(blockwise.SnapshotMatrix, "states", None)  # No copy of them all.
        found = training_data(task_for(None, **options)._replace(traceable=False), in_files)
    fitted = found.fitted
    monkeypatch.undo()
    expected = training_data(task_for(None, **options)._replace(traceable=False), in_memory)
    assert found.basis.rank == expected.basis.rank
    assert_close(found.basis.modes[:3], expected.basis.modes[:3], 1e-6)
    assert_close(found.projection_errors, expected.projection_errors, 1e-5)
    for own, other in zip(found.runs, expected.runs, strict=True):
        assert_close(own.fluctuations, other.fluctuations)
        assert_close(own.coordinates[:, :3], other.coordinates[:, :3], 1e-6)
    for own, other in zip(fitted, expected.fitted, strict=True):
        assert is_mapped(own.ys) and np.array_equal(own.ys, other.ys)
        basis = found.basis.truncate(2)
        for x, y in zip(*(encoding.encoding_of(basis, run) for run in (own, other)), strict=True):
            assert_close(x, y, 1e-4)


def test_round_off_in_a_variable_is_told_from_motion(tmp_path, rng):
    def make(rate):
        smooth = states(rate, X[::3])
        return np.stack([smooth, 1e-15 * rng.normal(size=smooth.shape), 1e-15 * smooth], axis=1)

    (in_memory,), (in_files,) = both(tmp_path, [1.0], make)
    variables = Variables.of(in_files.ys[0], None)
    found, expected = (Scales.of(None, run, variables) for run in (in_files, in_memory))
    assert found.moves.tolist() == expected.moves.tolist() == [True, False, True]
    np.testing.assert_allclose(found.fluctuation, expected.fluctuation, rtol=1e-12)


def test_no_candidate_reads_the_runs_again(tmp_path, passes):
    task, (in_memory, in_files) = task_for(logistic), both(tmp_path)
    found, expected = training_data(task, in_files), training_data(task, in_memory)
    before, a = dict(passes), jnp.array([0.3, -0.2])
    assert set(before.values()) == {2}  # For the scales and for the coordinates.
    for method in ("tensor", "folded", "gappy"):
        evaluator = choose_evaluator(jaxrom.Galerkin, method)
        specification = Specification(jaxrom.Galerkin, evaluator, 2, sample_tol=1e-3)
        own, other = (build(specification, task, data) for data in (found, expected))
        assert_close(own(0.0, a, 1.1), other(0.0, a, 1.1), 1e-3)
    assert passes == before
    for rank in (2, 3, 4):
        encoding.encoding_of(found.basis.truncate(rank), found.fitted_at_all_times[0])
    assert passes.total() == sum(before.values()) + 2  # For the mean and for the distances.


def test_known_coordinates_serve_no_other_basis(tmp_path):
    _, in_files = both(tmp_path)
    run = training_data(task_for(logistic), in_files).fitted[0]
    own = run.known.basis.largest.truncate(2)
    flipped = eqx.tree_at(lambda basis: basis.blocks[0].modes, own, replace_fn=jnp.negative)
    moved = eqx.tree_at(lambda basis: basis.center, own, replace_fn=jnp.negative)
    for basis in (own, flipped, moved):
        assert_close(encoding.coordinates_of(basis, run), basis.encode(run.ys))


def test_pod_hyperreduce_and_learn_by_hand(tmp_path, passes):
    in_memory, in_files = both(tmp_path)
    basis, a = jaxrom.pod(in_memory, rank=2, center=True), jnp.array([0.3, -0.2])
    assert_close(jaxrom.pod(in_files, rank=2, center=True).modes, basis.modes)
    rom = jaxrom.Galerkin(logistic, basis)
    features = [jaxrom.learning.Constant(), jaxrom.learning.Linear()]
    for make, most in (
        (functools.partial(jaxrom.hyperreduce, rom, rank=3), 2),
        (
            functools.partial(jaxrom.learn, basis=basis, features=features, form="map", ridge=1e-6),
            3,
        ),
    ):
        passes.clear()
        with collected():  # So small a model is a poor one.
            found, expected = make(in_files), make(in_memory)
        assert_close(found(0.0, a, 1.1), expected(0.0, a, 1.1), 1e-6)
        assert list(passes.values()) == [most] * len(in_files)


def test_the_memory_does_not_follow_the_snapshots(tmp_path):
    _, runs = both(tmp_path, np.linspace(1, 2, 5), lambda x: states(x, np.linspace(-1, 1, 8000)))
    task = task_for(None, tol=0.2)._replace(traceable=False)
    tracemalloc.start()
    try:
        fitted = training_data(task, as_runs(runs)).fitted
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * sum(run.ys.nbytes for run in fitted)


def test_other_arrays_in_files_become_maps_of_floats(tmp_path):
    values = states(1.0).reshape(TIMES, 20, -1)
    given = {
        "time last": np.moveaxis(
            mapped(tmp_path / "a.npy", np.moveaxis(values, 0, 2).copy()), 2, 0
        ),
        "big-endian": mapped(tmp_path / "b.npy", values.astype(">f8")),
        "a file for each": [mapped(tmp_path / f"{i}.npy", y) for i, y in enumerate(values)],
    }
    with h5py.File(tmp_path / "u.h5", "w") as file:
        given["HDF5"] = file.create_dataset("u", data=values, compression="gzip")
        runs = {name: jaxrom.Solution(TS, ys) for name, ys in given.items()}
        file["u"][...] = 0  # As the solver's next run would.
    for name, run in runs.items():
        assert is_mapped(run.ys) and run.ys.flags.c_contiguous and run.ys.dtype == float, name
        np.testing.assert_array_equal(run.ys, values)


def test_fill_values_and_nan_are_found_in_any_chunk(tmp_path):
    values = states(1.0)
    with h5py.File(tmp_path / "u.h5", "w") as file:
        dataset = file.create_dataset("u", data=np.where(X < 0, -9, values))
        dataset.attrs["_FillValue"] = -9.0
        np.testing.assert_array_equal(jaxrom.Solution(TS, dataset).ys, np.where(X < 0, 0, values))
        dataset[14, -1] = -9
        with pytest.raises(ValueError, match="Snapshot 14 of ys is masked"):
            jaxrom.Solution(TS, dataset)
    values[14, -1] = np.nan
    with pytest.raises(ValueError, match="Snapshot 14 of trajectory 0"):
        jaxrom.reduce(None, jaxrom.Solution(TS, mapped(tmp_path / "u.npy", values)))


def test_small_arrays_share_a_file_and_do_not_overlap():
    arrays = [scratch.scratch_array((1000 + number,), float) for number in range(5)]
    for number, array in enumerate(arrays):
        array[:] = number
    assert len({id(array.base) for array in arrays}) <= 2
    assert all(is_mapped(x) and (x == number).all() for number, x in enumerate(arrays))


def test_no_room_for_a_temporary_file_names_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch.tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(OSError, match=r"missing.*Set TMPDIR"):
        scratch.scratch_array((2**24,), float)
