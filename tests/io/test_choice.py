"""Snapshots in a form other than one plain array are never passed over for the mesh beside them."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from jaxrom import read_fields, read_snapshots

pytestmark = pytest.mark.usefixtures("folder")
STATES = np.random.default_rng(0).standard_normal((12, 9))
TIMES = np.arange(12) / 4
# The name says nothing, so only its shape shows that it may be a mesh.
MESH = {"a": np.random.default_rng(1).random((9, 3))}


def hdf5(arrays, name="run.h5"):
    with h5py.File(name, "w") as file:
        file.update(arrays)
    return name


def mat(arrays):
    scipy.io.savemat("run.mat", arrays)
    return "run.mat"


def npz(arrays):
    np.savez("run.npz", **arrays)
    return "run.npz"


def steps(form):
    return {form.format(i): y for i, y in enumerate(STATES)}


def cell():
    items = np.empty(len(STATES), object)
    items[:] = [y[:, None] for y in STATES]
    return items


def struct_array():
    return np.array(list(zip(TIMES, STATES, strict=True)), [("t", object), ("u", object)])


def records():
    return np.array(list(zip(TIMES, STATES, strict=True)), [("t", float), ("u", float, (9,))])


def link():
    return h5py.ExternalLink(hdf5({"u": STATES}, "other.h5"), "u")


HIDDEN = {
    "steps": (lambda: hdf5(MESH | steps("u/{}")), "u/*"),
    "groups": (lambda: hdf5(MESH | steps("step_{}/u")), "step_*/u"),
    "members": (lambda: npz(MESH | steps("u{:03}")), "u*"),
    "variables": (lambda: mat(MESH | steps("u_{}")), "u_*"),
    "struct": (lambda: mat(MESH | {"run": {"inner": {"u": STATES}}}), "run.inner.u"),
    "cell": (lambda: mat(MESH | {"u": cell()}), "u{*}"),
    "struct array": (lambda: mat(MESH | {"run": struct_array()}), "run(*).u"),
    "records": (lambda: hdf5(MESH | {"run": records()}), "run/u"),
    "link": (lambda: hdf5(MESH | {"u": link()}), "u"),
}


@pytest.mark.parametrize("form", HIDDEN)
def test_hidden_snapshots_are_listed_and_open_by_that_name(form):
    make, name = HIDDEN[form]
    with pytest.raises(ValueError, match="Pass name=") as caught:
        read_snapshots(file := make())
    assert f"{name} (12, 9)" in str(caught.value) and "a (9, 3)" in str(caught.value)
    assert_array_equal(read_snapshots(file, name=name), STATES)


def packed():
    with h5py.File(hdf5(MESH | {"u": (STATES * 100).astype("i2")}), "r+") as file:
        file["u"].attrs["scale_factor"] = 0.01
    return "run.h5"


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (packed, "scale_factor"),
        (lambda: hdf5(MESH | {"u": h5py.ExternalLink("gone.h5", "u")}), "link to gone.h5"),
        (lambda: mat(MESH | {"u": scipy.sparse.csc_array(STATES)}), "sparse matrix"),
        (lambda: npz(MESH | {"u": dict(enumerate(STATES))}), "pickled"),
        (lambda: hdf5(MESH | {f"u/{i}": np.ones(9 + i) for i in range(5)}), "5 shapes"),
    ],
)
def test_unreadable_snapshots_are_not_passed_over(make, fault):
    with pytest.raises(ValueError, match=r"Pass name= with one of: .*\bu\b"):
        read_snapshots(file := make())
    with pytest.raises(ValueError, match=fault):
        read_snapshots(file, name="u")


@pytest.mark.parametrize(
    "arrays",
    [
        {"nodes": MESH["a"], "p": STATES[0]},
        MESH | {"p": STATES.ravel()},
        steps("data{}") | {"data0": MESH["a"]},
    ],
)
def test_a_mesh_beside_vectors_is_not_the_snapshots(arrays):
    with pytest.raises(ValueError, match=r"Pass name= .* \(9, 3\)"):
        read_snapshots(npz(arrays))


@pytest.mark.parametrize(
    "make",
    [
        lambda: mat({"u": STATES, "settings": {"nu": 0.1, "scheme": "rk4", "J": np.eye(3)}}),
        lambda: mat({"u": STATES, "M": scipy.sparse.eye_array(40).tocsc()}),
        lambda: mat({"u": STATES, "mesh": {"a": np.ones((90, 3))}}),
        lambda: mat({"run": {"u": STATES, "t": TIMES}}),
        lambda: npz({"X": STATES, "x1": STATES[0], "x2": STATES[1], "settings": {"nu": 0.1}}),
        lambda: hdf5({"u": STATES, "latest": h5py.SoftLink("/u"), "top": h5py.SoftLink("/")}),
    ],
)
def test_settings_and_grids_are_no_rivals(make):
    assert_array_equal(read_snapshots(make()), STATES)


def test_a_cell_of_version_7():
    with h5py.File("run.mat", "w", userblock_size=512) as file:
        file.update({"a": MESH["a"].T} | {f"#refs#/{i}": y[None] for i, y in enumerate(STATES)})
        for dataset in [file["a"], *file["#refs#"].values()]:
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
        file["u"] = np.array([[file[f"#refs#/{i}"].ref] for i in range(12)], h5py.ref_dtype)
        file["u"].attrs["MATLAB_class"] = np.bytes_("cell")
    with open("run.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match=r"u\{\*\} \(12, 9\)"):
        read_snapshots("run.mat")
    assert_array_equal(read_snapshots("run.mat", name="u"), STATES)


def test_steps_named_by_their_times_with_an_underscore():
    names = ["0", "0_125", "0_25", "0_5", "1", "10"]
    file = hdf5({f"Function/u/{name}": STATES[i] for i, name in enumerate(names)})
    assert_array_equal(read_snapshots(file, name="Function/u"), STATES[:6])


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: mat({"u": STATES.T, "x": STATES[0], "tt": TIMES}), None),
        (lambda: mat({"run": struct_array()}), "run(*).u"),
        (lambda: hdf5({"t": -TIMES, "run/time": TIMES, "run/u": STATES}), None),
        (lambda: hdf5(steps("{}/u") | {f"{i}/t": t for i, t in enumerate(TIMES)}), "*/u"),
    ],
)
def test_times_beside_the_snapshots(make, name):
    data = read_fields(make(), name=name)
    assert_array_equal(data.ts, TIMES)
    assert_array_equal(data.ys, STATES)
    assert data.volumes is None


def test_times_of_a_series_and_their_order():
    for step, t in enumerate([0.5, 1.0, 0.75]):
        np.savez(f"u{step}.npz", u=STATES[step], t=t)
    assert_array_equal(read_fields("u[01].npz").ts, [0.5, 1])
    with pytest.warns(UserWarning, match="snapshot 2 is at 0.75, after one at 1"):
        read_fields("u*.npz")
    assert read_fields(npz({"u": STATES, "T": TIMES})).ts is None
