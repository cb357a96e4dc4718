"""The ways to a basis that only large data takes, with their thresholds lowered."""

import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrom
from jaxrom import pod
from jaxrom.basis import decompose, stream
from tests.basis.test_pod import with_spectrum
from tests.models import spd_matrix


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(decompose, "GRAM_FROM", 0)
    monkeypatch.setattr(stream, "READ_WHOLE", 0)


def in_chunks(x, length=7):
    return (x[start : start + length] for start in range(0, len(x), length))


def error(basis, x):
    difference = x - basis.decode(basis.encode(x))
    return np.sqrt(np.vdot(difference, basis.weigh(difference)).real)


@pytest.mark.parametrize("kind", ["real", "complex", "matrix"])
@pytest.mark.parametrize(("rank", "by_gram"), [(5, True), (16, True), (20, False), (40, False)])
def test_gram_matrix_is_used_only_where_it_is_accurate(rng, kind, rank, by_gram):
    values = np.logspace(0, -12, 40)
    x = with_spectrum(rng, values, size=5000)
    x = (
        x * np.exp(1j * np.arange(5000)) * np.exp(1j * np.arange(40))[:, None]
        if kind == "complex"
        else x
    )
    weights = scipy.sparse.eye_array(5000) if kind == "matrix" else None
    basis = pod(x, rank=rank, weights=weights)
    found = basis.singular_values
    assert len(found) == (20 if by_gram else 40)
    assert_allclose(found, values[: len(found)], rtol=1e-3)
    assert_allclose(basis.modes @ basis.modes.conj().T, np.eye(rank), atol=1e-13)
    assert_allclose(error(basis, x), np.linalg.norm(values[rank:]), rtol=1e-8, atol=1e-14)
    assert error(basis, x) <= basis.error_bound + 1e-14 <= 1.001 * error(basis, x) + 2e-14


@pytest.mark.parametrize("rule", ["squares", "sum"])
@pytest.mark.parametrize("energy", [0.9, 1 - 1e-5, 1 - 1e-9, 1.0])
def test_gram_matrix_never_changes_the_rank(rng, energy, rule):
    x, options = (
        with_spectrum(rng, np.logspace(0, -12, 40)),
        {"energy": energy, "energy_rule": rule},
    )
    assert pod(x, **options).rank == pod(x, method="exact", **options).rank


@pytest.mark.parametrize("size", [1e-170, 1.0, 1e150])
def test_gram_matrix_adds_no_noise_modes(size):
    with pytest.warns(UserWarning, match="numerical rank 1"):
        assert_allclose(pod(np.full((5, 16), size), rank=3).modes, np.full((1, 16), 0.25))


@pytest.mark.parametrize("kind", ["plain", "mean", "reference", "diagonal", "matrix", "complex"])
def test_streamed_error_is_within_its_bound_and_near_the_best(rng, kind):
    x = with_spectrum(rng, 1 / np.arange(1.0, 91), size=100) + np.linspace(0, 0.3, 90)[:, None]
    x = x + 1j * x[::-1] ** 2 if kind == "complex" else x
    options = {
        "mean": {"center": True},
        "reference": {"center": x[3]},
        "diagonal": {"weights": rng.uniform(0.1, 9, 100), "center": True},
        "matrix": {"weights": spd_matrix(rng, 100)},
    }.get(kind, {})
    basis, best = pod(in_chunks(x), rank=4, **options), pod(x, rank=4, method="exact", **options)
    least, dropped = error(best, x), basis.blocks[0].tail_norm
    assert_allclose(best.error_bound, least)
    assert least < error(basis, x) < basis.error_bound <= np.hypot(least, dropped)
    assert basis.error_bound < 1.01 * least
    assert_allclose(basis.project(basis.modes), np.eye(4), atol=1e-13)
    if "center" in options:
        assert_allclose(basis.center, best.center, atol=1e-15)


def test_streamed_energy_is_reached(rng):
    x = with_spectrum(rng, np.logspace(0, -6, 300), size=320)
    basis, best = pod(in_chunks(x), energy=0.999), pod(x, energy=0.999)
    assert error(basis, x) <= basis.error_bound <= np.sqrt(0.001) * np.linalg.norm(x)
    assert best.rank <= basis.rank <= best.rank + 1 and len(basis.singular_values) < 200


def test_streamed_tiny_singular_values_and_numerical_rank(rng):
    x = np.linalg.qr(rng.standard_normal((400, 40)))[0] @ with_spectrum(
        rng, np.logspace(0, -12, 40)
    )
    with pytest.warns(UserWarning, match="numerical rank 40"):
        basis = pod(in_chunks(x), rank=45)
    assert_allclose(basis.modes @ basis.modes.T, np.eye(40), atol=1e-12)
    assert_allclose(basis.singular_values[:40], np.logspace(0, -12, 40), rtol=1e-3)


@pytest.mark.parametrize("source", ["memory map", "copy-on-write map", "HDF5", "time last"])
def test_files_give_what_arrays_give(rng, tmp_path, source):
    x = (rng.standard_normal((70, 6)) @ rng.standard_normal((6, 30))).reshape(70, 3, 10)
    x = x * np.array([1e4, 1, 0])[:, None] + 5
    options = {"rank": 3, "center": True, "scale_axis": 0}
    np.save(tmp_path / "x.npy", 0 * x if source == "copy-on-write map" else x)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        if source == "time last":
            data, options["time_axis"] = file.create_dataset("u", data=np.moveaxis(x, 0, -1)), -1
        elif source == "HDF5":
            data = file.create_dataset("u", data=x)
        else:
            data = np.load(tmp_path / "x.npy", mmap_mode="r+" if source == "memory map" else "c")
            data[:] = x
        basis = pod({"u": data}, **options)
    expected = pod(x, rank=3, center=True, scale_axis=0)
    assert_allclose(basis.encode({"u": x}), expected.encode(x), atol=1e-10)


def test_stream_of_solutions_or_of_one_buffer_with_a_split_basis(rng):
    x = (rng.standard_normal((40, 5)) @ rng.standard_normal((5, 16))).reshape(40, 2, 8)

    def refilled(buffer):
        for state in x:
            buffer[0] = state
            yield buffer

    solutions = (jaxrom.Solution(np.arange(len(chunk)), chunk) for chunk in in_chunks(x))
    for data in (solutions, refilled(np.empty((1, 2, 8)))):
        basis = pod(data, rank=[2, 3], split_axis=0)
        assert_allclose(basis.modes, pod(x, rank=[2, 3], split_axis=0).modes, atol=1e-11)


def test_streaming_holds_a_small_part_of_the_data(rng):
    tracemalloc.start()
    pod((rng.standard_normal((10, 3000)) for _ in range(100)), rank=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1000 * 3000 * 8 / 8


def test_bad_snapshot_in_a_stream_is_named(tmp_path):
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", float, (50, 4))
    x[37, 1] = np.nan
    with pytest.raises(ValueError, match="Snapshot 37 of"):
        pod(x, rank=1)
    with pytest.raises(ValueError, match="Snapshot 2 of chunk 5"):
        pod(in_chunks(x), rank=1)
    with pytest.raises(ValueError, match="time_axis 2"):
        pod(x, rank=1, time_axis=2)


@pytest.mark.parametrize(
    ("chunks", "options", "message"),
    [
        ([], {"rank": 1}, "empty"),
        ([np.eye(3), np.eye(4)], {"rank": 1}, r"chunk 1 .* \(4,\), .* first \(3,\)"),
        (np.eye(3), {"rank": 1}, r"y\[None\]"),
        ([np.zeros((40, 3))], {"rank": 1}, "all zero"),
        ([np.eye(3)], {"rank": 1, "scale_axis": 0}, "twice"),
        ([np.eye(3)], {"energy": 0.9, "energy_rule": "sum"}, "every singular value"),
    ],
)
def test_bad_streams_are_named(chunks, options, message):
    with pytest.raises(ValueError, match=message):
        pod(iter(chunks), **options)


def test_error_bound_of_other_bases(rng):
    x = with_spectrum(rng, np.logspace(0, -3, 50))
    basis = pod(x, rank=5, method="randomized")
    assert_allclose(basis.error_bound, error(basis, x))
    assert jaxrom.Basis(x[:3]).error_bound is None
