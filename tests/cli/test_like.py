from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
from numpy.testing import assert_array_equal

import jaxrom
from jaxrom.cli import main

MODEL = """
import numpy as np, jaxrom
problem = jaxrom.Problem(lambda t, y, args: -y, np.arange(6.0), np.linspace(0, 1, 3), 0.1)
"""
STATES = np.random.default_rng(0).random((4, 6))


@pytest.fixture(autouse=True)
def mesh(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pv.ImageData(dimensions=(3, 2, 1)).save("mesh.vti")


def test_pod_writes_its_modes_and_mean(capsys):
    jaxrom.write_fields("flow.pvd", None, STATES, like="mesh.vti")
    assert main(["pod", "flow.pvd", "--rank", "2", "--center", "--like", "flow.pvd"]) == 0
    basis = jaxrom.load("results/pod/basis.npz")
    assert_array_equal(jaxrom.read_snapshots("results/pod/modes.pvd"), basis.modes)
    assert_array_equal(jaxrom.read_snapshots("results/pod/mean.pvd"), [basis.center])
    assert main(["pod", "flow.pvd", "--like", "gone.vtu", "--out", "other"]) == 1
    assert "gone.vtu does not exist" in capsys.readouterr().err and not Path("other").exists()


@pytest.mark.parametrize("out", ["run.npz", "run.pvd"])
def test_predict_writes_its_states(out):
    Path("decay.py").write_text(MODEL)
    jaxrom.save("model.npz", jaxrom.Galerkin(lambda t, y, args: -y, jaxrom.pod(STATES, rank=2)))
    assert main(["predict", "model.npz", "decay.py", "--like", "mesh.vti", "--out", out]) == 0
    written, arrays = jaxrom.read_fields("run.pvd"), np.load("run.npz")
    assert_array_equal(written.ys, arrays["ys"])
    assert_array_equal(written.ts, arrays["ts"])
