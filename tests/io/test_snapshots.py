import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxrom.io.snapshots import read_snapshots
from jaxrom.runtime import memory

STATES = np.random.default_rng(0).standard_normal((3, 4))


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_mat73(path, arrays):
    """As MATLAB does: HDF5 behind a text header, axes reversed, complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T.copy()
            if np.iscomplexobj(values):
                values = values.view([("real", float), ("imag", float)])
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
        file["#refs#/a"] = np.ones((2, 2))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


NAMED = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "zipped.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": scipy.io.savemat,
    "zipped.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "new.mat": save_mat73,
    "a.h5": save_hdf5,
}
BINARY = NAMED | {"a.npy": lambda path, arrays: np.save(path, arrays["u"])}
WRITERS = BINARY | {
    "a.csv": lambda path, arrays: np.savetxt(path, arrays["u"], delimiter=","),
    "a.txt": lambda path, arrays: np.savetxt(path, arrays["u"]),
}


@pytest.mark.parametrize("states", [STATES, STATES * (1 - 2j)], ids=["real", "complex"])
@pytest.mark.parametrize("file", WRITERS)
def test_every_format_gives_the_same_snapshots(tmp_path, file, states):
    WRITERS[file](path := tmp_path / file, {"t": np.arange(3.0), "u": states.T, "nu": 0.1})
    assert_array_equal(read_snapshots(path, time_axis=-1), states, strict=True)
    assert_array_equal(read_snapshots(str(path)), states.T, strict=True)


@pytest.mark.parametrize("file", BINARY)
def test_three_axes_keep_their_order(tmp_path, file):
    states = np.arange(24.0).reshape(2, 3, 4)
    BINARY[file](tmp_path / file, {"u": states})
    assert_array_equal(read_snapshots(tmp_path / file, time_axis=2), states.transpose(2, 0, 1))


@pytest.mark.parametrize("file", WRITERS)
def test_one_file_for_each_time_is_read_in_natural_order(tmp_path, file):
    paths = [tmp_path / f"u_{number}_{file}" for number in (1, 2, 10)]
    for path, state in zip(paths, STATES, strict=True):
        WRITERS[file](path, {"u": state, "t": 0.5})
    for given in (tmp_path / "u_*", sorted(paths), tmp_path.glob("u_*")):
        assert_array_equal(read_snapshots(given), STATES, strict=True)
    assert read_snapshots(tmp_path / "u_2*").shape == (1, 4)


def test_times_in_names_are_ordered_as_numbers(tmp_path):
    times = ["-1", "-0.5", "1e-05", "0.125", "0.5", "2", "10"]
    for t in times:
        np.save(tmp_path / f"t={t}.npy", [float(t)])
    assert_array_equal(read_snapshots(tmp_path / "*.npy")[:, 0], np.array(times, float))
    np.save(tmp_path / "t=02.npy", [2.0])
    with pytest.raises(ValueError, match="the same number"):
        read_snapshots(tmp_path / "*.npy")


def test_stretches_of_time_are_joined_in_the_order_given(tmp_path):
    paths = [tmp_path / "start.npy", tmp_path / "end[1].npy"]
    np.save(paths[0], np.ones((4, 2), ">i4"))
    np.save(paths[1], STATES.T.astype(">f8"))
    assert_array_equal(read_snapshots(paths, time_axis=1), np.vstack([np.ones((2, 4)), STATES]))
    assert read_snapshots(paths[1]).dtype.isnative
    with pytest.raises(ValueError, match=r"\(4, 3\), but .*start.npy holds \(4, 2\).*time_axis"):
        read_snapshots(paths)


@pytest.mark.parametrize("file", NAMED)
def test_several_possible_arrays_are_listed(tmp_path, file):
    NAMED[file](path := tmp_path / file, {"u": STATES, "v": STATES.T})
    for name in (None, "w"):
        with pytest.raises(ValueError, match=r"name= with one of: u \(3, 4\), v \(4, 3\)"):
            read_snapshots(path, name=name)
    assert_array_equal(read_snapshots(path, name="v"), STATES.T)


def test_hdf5_groups_and_packing(tmp_path):
    save_hdf5(path := tmp_path / "a.h5", {"run/u": STATES, "note": "text"})
    assert_array_equal(read_snapshots(path, name="/run/u"), STATES)
    with h5py.File(path, "r+") as file:
        file["run/u"].attrs["scale_factor"] = 0.1
    with pytest.raises(ValueError, match="scale_factor"):
        read_snapshots(path, name="run/u")


@pytest.mark.parametrize("file", BINARY)
def test_a_truncated_file_is_refused_wherever_it_ends(tmp_path, file):
    BINARY[file](path := tmp_path / file, {"u": STATES})
    whole = path.read_bytes()
    for length in range(0, len(whole) - 8, len(whole) // 40):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"{file} .*(truncated|damaged|empty|no arrays)"):
            read_snapshots(path)


class Marker:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_refused_unrun(tmp_path):
    objects = np.array([Marker(tmp_path / "ran")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", u=objects)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for file in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(ValueError, match="pickled"):
            read_snapshots(tmp_path / file)
    np.savez(tmp_path / "b.npz", u=STATES, notes=objects)
    assert_array_equal(read_snapshots(tmp_path / "b.npz"), STATES)
    assert not (tmp_path / "ran").exists()


def test_a_header_that_promises_too_much_is_refused_unread(tmp_path):
    shape, header = (10**6, 10**8), io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("u.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", shape, float, chunks=(10, 10))
    scipy.io.savemat(path := tmp_path / "a.mat", {"u": STATES})
    sizes = (np.array(each, "i4").tobytes() for each in (STATES.shape, shape))
    path.write_bytes(path.read_bytes().replace(*sizes))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"800,000\.0 GB.*Stream"):
            read_snapshots(path)


def test_the_size_of_a_whole_series_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "memory_size", lambda: 2 * STATES.nbytes)
    for number in range(3):
        np.save(tmp_path / f"{number}.npy", STATES)
    assert len(read_snapshots(tmp_path / "[01].npy")) == 2
    with pytest.raises(ValueError, match=r"one of 3 files.*Stream"):
        read_snapshots(tmp_path / "*.npy")


def test_nan_is_kept_with_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", [[1, 2], [np.nan, 3]])
    with pytest.warns(UserWarning, match="Snapshot 1 holds NaN"):
        assert np.isnan(read_snapshots(tmp_path / "a.npy")[1, 0])


@pytest.mark.parametrize(
    ("file", "options", "error", "message"),
    [
        ("missing.npy", {}, FileNotFoundError, "does not exist"),
        ("u_*.npy", {}, FileNotFoundError, "No file matches"),
        ("", {}, IsADirectoryError, "Give a pattern"),
        ("a.*", {}, ValueError, "several kinds"),
        ("a.npy", {"name": "u"}, ValueError, "Drop name="),
        ("a.npy", {"time_axis": 2}, ValueError, "no axis 2"),
        ("a.npy", {"time_axis": "last"}, TypeError, "time_axis must"),
        ("a.mat", {"name": "run"}, ValueError, "MATLAB struct"),
        ("a.mat", {"name": "none"}, ValueError, "is empty"),
    ],
)
def test_mistakes_are_named(tmp_path, file, options, error, message):
    np.save(tmp_path / "a.npy", STATES)
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"u": STATES}, "none": np.empty((0, 0))})
    with pytest.raises(error, match=message):
        read_snapshots(tmp_path / file, **options)
