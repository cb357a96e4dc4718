"""From files and a table to fields at a new parameter, with no Python written."""

from pathlib import Path

import numpy as np
import pytest
import pyvista

import jaxrom
from jaxrom.cli import main
from jaxrom.io.run_table import read_run_table

MESH = pyvista.ImageData(dimensions=(9, 7, 1), spacing=(0.4, 0.5, 1)).cast_to_unstructured_grid()
TS = np.linspace(0, 1, 21)


def temperature(conductivity):
    """Three decaying modes, one of which starts in proportion to the conductivity."""
    x, y = MESH.points[:, 0], MESH.points[:, 1]
    modes = np.array([np.sin(x), conductivity * np.sin(x) * np.sin(y), 0.5 * np.sin(2 * x)])
    return np.exp(-conductivity * np.outer(TS, [1, 2, 4])) @ modes


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_two_commands_give_fields_at_a_sixth_parameter(capsys):
    values = [0.5, 0.75, 1.0, 1.25, 1.5]
    for number, value in enumerate(values):
        jaxrom.write_fields(f"data/run{number}.pvd", TS, {"T": temperature(value)}, like=MESH)
    rows = [f"run{number}.pvd,{value}" for number, value in enumerate(values)]
    rows[1] = "run1/*.vtu,0.75"
    Path("data/runs.csv").write_text("\n".join(["file,conductivity", *rows]))

    assert main(["reduce", "data/runs.csv", "--tol", "1e-2", "--out", "model.npz"]) == 0
    assert "is met" in Path("model.txt").read_text(encoding="utf-8")
    assert main(["predict", "model.npz", "--args", "0.9", "--like", "data/run0.pvd"]) == 0
    found, exact = jaxrom.read_fields("prediction.pvd", name="T"), temperature(0.9)
    np.testing.assert_allclose(found.ts, TS)
    assert np.linalg.norm(found.ys - exact) < 0.01 * np.linalg.norm(exact - exact.mean(axis=0))

    assert main(["predict", "model.npz"]) == 1
    assert "1 finite number(s), for conductivity" in capsys.readouterr().err


def table(text, encoding="utf-8"):
    Path("runs.csv").write_bytes(text.encode(encoding))
    return read_run_table(Path("runs.csv"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("file,nu,Re\na/u 1.npy,0.5,100\nb.npy,1e-3,2000\n", "utf-8"),
        ("sep=;\r\nnu;File;Re\r\n0,5;a\\u 1.npy;100\r\n;;\r\n1,0E-3;b.npy;2000\r\n", "utf-8-sig"),
        ('My file\n\n file\tnu\tRe\n"a/u 1.npy"\t.5\t100\n# no\nb.npy\t1.0D-3\t2000', "utf-16"),
        (",file,nu,Re,\n0,a/u 1.npy,0.5,100,\n1,b.npy,0.001,2000,\n", "cp1252"),
    ],
)
def test_a_table_is_read_as_people_save_it(text, encoding):
    files, names, values = table(text, encoding)
    assert files == [Path("a/u 1.npy"), Path("b.npy")] and names == ("nu", "Re")
    assert values == [(0.5, 100), (1e-3, 2000)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,nu\na,1", 'no column headed "file"'),
        ("file,nu\n", "no runs"),
        ("file,nu\na,0,5", "Line 2 .* 3 cells under 2"),
        ("file;Re\na;1,000\nb;2,000", "decimal comma or part thousands"),
        ("file,nu\na,1\nb,", "nu = '' on line 3"),
        ("file,nu\na,1 mm\nb,2 mm", "with no unit"),
        ("file,nu\na,1\na,2", "names 'a' again"),
        ("file,nu,nu\na,1,2", "two columns"),
    ],
)
def test_a_table_in_doubt_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        table(text)
