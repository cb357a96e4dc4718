import numpy as np
import pytest

from jaxrom import read_snapshots
from jaxrom.core.warnings import DataWarning
from jaxrom.io.order import natural_order


@pytest.fixture
def series(write):
    """Files that each hold their place in the list."""
    return lambda names: [write(f"{name}.csv", f"{i}.0\n") for i, name in enumerate(names.split())]


@pytest.mark.parametrize(
    "names",
    [
        "cut2.0 cut2.5 cut2.10 cut2.15",
        "cut_2.0 cut_2.1 cut_2.2 cut_2.10 cut_2.11",
        "Re1.5_cut0.5 Re1.5_cut0.20 Re1.5_cut0.100",
        "v1.2.5 v1.2.10 v1.2.15",
        "u_0.125 u_0.25 u_0.5",
        "u0.05 u0.1 u0.15",
        "t0.25 t0.5 t0.75",
        "u0.25 u0.5 u1.0 u1.25",
        "u_0p125 u_0p25 u_0p5 u_1 u_1p5 u_10",
        "u_0,25 u_0,5 u_1,0",
        "u_0_05 u_0_1 u_0_15",
        "t_0_25 t_0_5 t_1_0",
        "run_1_2 run_1_10 run_2_1",
        "u_5.0e-02 u_1.0e-01 u_1.25e-01",
        "u_2020-01-31 u_2020-02-01",
        "0.25/u 0.5/u 1/u 10/u",
    ],
)
def test_order_is_found_in_lists_and_patterns(series, names):
    files = series(names)
    for given in (files, sorted(files), "**/*.csv"):
        assert list(read_snapshots(given)[:, 0]) == list(range(len(files)))


@pytest.mark.parametrize(
    "names",
    [
        "cut0.5 cut0.15 cut0.25",
        "u_0_25 u_0_5 u_0_75",
        "u_0-25 u_0-5",
        "u_31-01-2020 u_01-02-2020",
    ],
)
def test_doubt_is_named(series, names):
    for given in (sorted(series(names)), "*.csv"):
        with pytest.warns(DataWarning, match="order of the files is in doubt"):
            read_snapshots(given)


def test_a_list_settles_the_doubt(series):
    assert list(read_snapshots(series("cut0.5 cut0.15 cut0.25"))[:, 0]) == [0, 1, 2]


def test_names_that_no_number_orders(series):
    files = series("start u_1 u_2 end")
    assert list(read_snapshots(files)[:, 0]) == [0, 1, 2, 3]
    with pytest.warns(DataWarning, match="more than their numbers"):
        read_snapshots("*.csv")


def test_a_list_is_not_silently_sorted_by_the_wrong_number(series):
    with pytest.warns(DataWarning, match="several numbers"):
        read_snapshots(series("u1_run1 u2_run1 u1_run2 u2_run2"))
    files = series("s1_t0.25 s2_t0.5 s10_t2.5")
    assert np.ravel(read_snapshots(files[::-1])).tolist() == [0, 1, 2]


def test_times_as_dolfinx_names_them():
    names = ["0", "2_5000000000000001e-05", "0_10000000000000001", "0_5", "2", "2_5"]
    for own in (names, names[2:4]):
        order = natural_order([f"u/{name}" for name in own[::-1]])
        assert (order.names, order.doubt) == ([f"u/{name}" for name in own], None)
