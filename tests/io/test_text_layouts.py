"""Text that is more than a bare table."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxrom import read_fields, read_snapshots
from jaxrom.core.warnings import DataWarning

ROWS = "0.0 1.5 2.5\n0.5 3.5 4.5\n"
COMMAS = ROWS.replace(" ", ",")
VALUES = [[1.5, 2.5], [3.5, 4.5]]


@pytest.mark.parametrize(
    "text",
    [
        "# t u v\n" + ROWS,
        "# t, u, v\n" + ROWS,
        "! x u v\n! a remark\n!\n! and one more line\n" + ROWS,
        "#Time\tu\tv\n" + ROWS,
        "% x (m) u (m/s) v (m/s)\n" + ROWS,
        "# columns: 1:step 2:u 3:v\n" + ROWS,
        "x [m]  u [m/s]  v [m/s]\n" + ROWS,
        "# time_s,u,v\n" + COMMAS,
        "t,u,v\ns,m/s,m/s\n" + COMMAS,
        '"Points:0","u","v"\n' + COMMAS,
        "Unnamed: 0,u,v\n" + COMMAS,
        '("flow-time" "u" "v")\n' + ROWS,
        'TITLE = "a"\nVARIABLES = "X"\n"u"\n"v"\nZONE T="b", I=2, J=1\nDATAPACKING=POINT\n' + ROWS,
        "variables = x, u, v\n" + ROWS,
        "u v\n1 1.5 2.5\n2 3.5 4.5\n",
    ],
)
def test_coordinates_are_pointed_out_and_headings_name_columns(write, text):
    with pytest.warns(DataWarning, match=r"Column 1 .* looks like a coordinate"):
        assert_array_equal(read_snapshots(write("a.dat", text))[:, 1:], VALUES)
    assert_array_equal(read_snapshots("a.dat", name="v"), [2.5, 4.5])


def test_coordinates_in_any_column(write):
    with pytest.warns(DataWarning, match=r"Columns 2, 3 .* 'x', 'y'"):
        read_snapshots(write("a.csv", "p,x,y\n" + COMMAS))


@pytest.mark.parametrize(
    "head",
    [
        *("x(1) x(2) x(3)", "x1 x2 x3", "p T u", "t=0 t=1 t=2"),
        *("# t = 0.5", "# time series", "# time x space", "# x in [0,1]", "Time step 5"),
    ],
)
def test_other_headings_raise_no_alarm(write, head):
    assert read_snapshots(write("a.dat", f"{head}\n{ROWS}")).shape == (2, 3)


def test_a_named_column_beside_text_and_gaps(write):
    write("a.csv", "day,site,kind,w,u\n2020-01-01,A,in,,1.5\n2020-01-02,B,out,7,2.5\n")
    assert_array_equal(read_snapshots("a.csv", name="u"), [1.5, 2.5])
    with pytest.raises(ValueError, match="pass its heading as name="):
        read_snapshots("a.csv")


@pytest.mark.parametrize("first", ["#DIV/0!,a,1.5", "about 0,a,1.5", ",a,1.5"])
def test_a_damaged_cell_does_not_lose_its_row(write, first):
    write("a.csv", f"t,site,u\n{first}\n0.5,b,2.5\n")
    assert_array_equal(read_snapshots("a.csv", name="u"), [1.5, 2.5])


def test_probes(write):
    head = "# Probe 0 (0 0 1)\n# Probe 1 (0 1 0)\n#   Probe   0   1\n#   Time\n"
    with pytest.warns(DataWarning, match="'Time'"):
        read_snapshots(write("p", head + ROWS))
    data = read_fields("p")
    assert (data.ts.tolist(), data.ys.tolist()) == ([0, 0.5], VALUES)
    rows = "1  (1 2 3)  (4 5 6)\n2  (7 8 9)  (10 11 12)\n"
    data = read_fields(write("U", head + rows))
    assert_array_equal(data.ys, np.arange(1, 13).reshape(2, 2, 3))
    assert_array_equal(data.ts, [1, 2])
    with pytest.raises(ValueError, match=r"Line 6 .* truncated"):
        read_snapshots(write("U", head + rows[:-12]))


@pytest.mark.parametrize("gap", [" ", "    ", ","])
def test_comsol_spreadsheet(write, gap):
    head = gap.join(["% X", "T (K) @ t=0.1", "T (K) @ t=0.2"])
    write("a.txt", f"% Dimension: 1\n{head}\n" + ROWS.replace(" ", gap))
    for data in (read_fields("a.txt"), read_fields("a.txt", name="T")):
        assert_array_equal(data.ys.T, VALUES)
        assert_array_equal(data.ts, [0.1, 0.2])
    with pytest.warns(DataWarning, match="'X'"):
        read_snapshots("a.txt", time_axis=-1)


@pytest.mark.parametrize("index", [None, "time"])
@pytest.mark.parametrize("marks", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}])
def test_frame_headed_by_its_grid(folder, index, marks):
    pd.DataFrame(VALUES, pd.Index([0.1, 0.2], name=index), [-0.5, 0.25]).to_csv("a.csv", **marks)
    assert_array_equal(read_snapshots("a.csv"), VALUES)


def test_a_missing_first_value_is_no_frame(write):
    with pytest.raises(ValueError, match=r"Column 1 .* is empty"):
        read_snapshots(write("a.csv", ",2.5,1.5,3.5\n0.5,1.5,2.5,3.5\n"))


@pytest.mark.parametrize("head", ["# t = {}", "\n\n% Time: {} s\n% x u v", "time = {}"])
def test_blocks_of_times(write, head):
    write("a.dat", "# x u v\n" + "".join(f"{head.format(t)}\n{ROWS}" for t in (0.5, 1, 2)))
    with pytest.warns(DataWarning, match="'x'"):
        assert read_snapshots("a.dat").shape == (3, 2, 3)
    data = read_fields("a.dat", name="u")
    assert (data.ts.tolist(), data.ys.tolist()) == ([0.5, 1, 2], [[1.5, 3.5]] * 3)


def test_blocks_with_no_times(write):
    with pytest.warns(DataWarning, match="the same in every block"):
        assert read_snapshots(write("a.dat", f"{ROWS}\n\n{ROWS}")).shape == (2, 2, 3)
    with pytest.warns(DataWarning, match="2 blocks"):
        assert read_snapshots(write("a.dat", f"{ROWS}\n{ROWS}")).shape == (4, 3)


def test_tecplot_lines_for_each_time(write):
    zones = [f'ZONE T="a", I=2\nSOLUTIONTIME={t}\n0 {t}\n1 0.1\n' for t in (2, 4)]
    data = read_fields(write("a.dat", "VARIABLES = x u\n" + "".join(zones)), name="u")
    assert (data.ts.tolist(), data.ys.tolist()) == ([2, 4], [[2, 0.1], [4, 0.1]])


def test_remarks_between_rows_make_no_blocks(write):
    assert read_snapshots(write("a.dat", "# t = 0\n1 2\n# t = 1\n3 4\n")).shape == (2, 2)
    assert read_snapshots(write("a.dat", ROWS + "# restarted\n1.0 5.5 6.5\n")).shape == (3, 3)


@pytest.mark.parametrize(
    ("text", "structure"),
    [
        ("0. 0. 1.5\n1. 0. 2.5\n0. 1. 3.5\n1. 1. 4.5\n1 2 3\n2 3 4\n", "connectivity from line 5"),
        ("1 1 0.5\n1 2 1.5\n2 1 2.5\n2 3 3.5\n", "triplets"),
    ],
)
def test_tables_that_look_like_something_else(write, text, structure):
    with pytest.warns(DataWarning, match=structure):
        read_snapshots(write("a.dat", text))


def test_a_fill_value_in_the_header(write):
    with pytest.warns(DataWarning, match="fill values"):
        ys = read_snapshots(write("a.asc", "ncols 3\nNODATA_value -9999\n1 2 -9999\n4 5 6\n"))
    assert_array_equal(ys, [[1, 2, np.nan], [4, 5, 6]])


def test_text_from_octave_and_matlab(write):
    write(
        "a.mat",
        "# Created by Octave 9\n# name: t\n# type: double_range\n# base, limit, increment\n"
        "0 0.5 0.5\n\n\n# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n\n"
        "# name: u\n# type: complex matrix\n# rows: 2\n# columns: 2\n (1,2) (3,4)\n (5,6) (7,8)\n"
        "\n\n# name: v\n# type: matrix\n# ndims: 3\n 2 1 2\n 1\n 2\n 3\n 4\n",
    )
    with pytest.raises(ValueError, match=r"u \(2, 2\), v \(2, 1, 2\)"):
        read_snapshots("a.mat")
    data = read_fields("a.mat", name="u")
    assert (data.ts.tolist(), data.ys.tolist()) == ([0, 0.5], [[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]])
    assert read_snapshots("a.mat", name="v").tolist() == [[[1, 3]], [[2, 4]]]
    assert_array_equal(read_snapshots(write("b.mat", "  1.5e+00  2.5\n  3.5  4.5\n")), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.5\t12 250.5\n1.5\t13 100.5\n", "'12 250.5' on line 1 could part columns or thousands"),
        ("u\n1 250,5\n1 310,25\n", "thousands"),
        ("1\xa0250,5\n1\xa0310,25\n", "thousands"),
        (f"# t = 0\n{ROWS}# t = 1\n{ROWS}1 2 3\n", "blocks of unequal lengths"),
        ("[[1.5 2.5]\n [3.5 4.5]]\n", "brackets"),
        ("3\n(\n(1 2 3)\n(4 5 6)\n)\n", "brackets"),
        (f"ZONE I=2\n{ROWS}ZONE I=2\n{ROWS.replace('0.', '1.')}", "different points"),
        ('t,u\n0.1,"[1.0, 2.0]"\n', "brackets"),
        ("<VTKFile>\n1 2 3\n</VTKFile>", "XML"),
        ("ZONE I=3\n" + ROWS, "Tecplot zone"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1.5\n", "Matrix Market"),
        ("/* a\n banner */\nFoamFile\n{\n}\n2(1 2)\n", "OpenFOAM"),
        ("$MeshFormat\n2.2 0 8\n", "Gmsh"),
        ("% Model: a\n% Coordinates\n0 0\n% Data\n1 2\n", "COMSOL"),
        ('{"u": [1, 2]}', "JSON"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
        (gzip.compress(b"1 2", mtime=0), "gzip"),
        (b"#!TDV112\x01\0\0\0", "binary Tecplot"),
        (b"PAR1\x15\0\0", "Parquet"),
        (np.arange(9.0).tobytes(), "np.fromfile"),
    ],
)
def test_what_is_not_read_is_named_and_not_called_damaged(write, content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_snapshots(write("a.dat", content))
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("heading", ["T (K) @ t={}, k=3", "d(T,x) (K/m) @ k=3, t={}, a_b=1E-3"])
def test_comsol_headings_that_hold_commas(write, heading):
    headings = ",".join(heading.format(t) for t in (0, 0.5))
    path = write("a.csv", f"% Model,a.mph\n% X,Y,{headings}\n0.3,0.7,1.5,2\n0.1,0.2,3.5,4\n")
    data = read_fields(path)
    assert (data.ts.tolist(), data.ys.tolist()) == ([0, 0.5], [[1.5, 3.5], [2, 4]])
    with pytest.warns(DataWarning, match="coordinates"):
        read_snapshots(path, time_axis=1)
