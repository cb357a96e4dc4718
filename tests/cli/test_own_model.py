import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxrom
from jaxrom.cli import main

MODEL = """
import jax.numpy as jnp, numpy as np, jaxrom
X = np.linspace(0, 1, 40)

def rhs(t, y, args):
    return {"u": args["nu"] * jnp.diff(jnp.pad(y["u"], 1), 2) * 40**2 - y["u"] ** 2}

problem = jaxrom.Problem(
    rhs, {"u": np.sin(np.pi * X**2)}, np.linspace(0, 1, 21), 0.005, jaxrom.Euler(), {"nu": 0.02},
    train_args=[{"nu": nu} for nu in (0.01, 0.02, 0.04)], test_args=[{"nu": 0.03}],
    outputs={"probe": lambda t, y, args: y["u"][7]},
)
"""


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("heat.py").write_text(MODEL)
    exec(MODEL, names := {})
    return names["problem"]


def results():
    return json.loads(Path("results/heat/results.json").read_text())


def pictures():
    return {path.stem for path in Path("results/heat").glob("*.png")}


def test_tolerance_then_prediction(problem):
    assert main(["run", "heat.py", "--tol", "0.01", "--budget", "600"]) == 0
    assert results()["rows"][0]["fluctuation_error"] < 0.01 and "held-out" in results()["judged_on"]
    assert main(["predict", "results/heat/model.npz", "heat.py", "--args", "0.015"]) == 0
    found, full = np.load("prediction.npz"), problem.solve(args={"nu": 0.015})
    np.testing.assert_allclose(found["ys_u"], full.ys["u"], atol=0.01)
    np.testing.assert_allclose(found["probe"], found["ys_u"][:, 7], atol=1e-14)


def test_a_budget_needs_a_tolerance(problem, capsys):
    assert main(["run", "heat.py", "--budget", "10"]) == 1
    assert "Add --tol" in capsys.readouterr().err


def test_tuning_a_hyper_reduced_model(problem):
    assert main(["run", "heat.py", "--rank", "3", "--tune", "per-mode", "--hyper", "gappy"]) == 0
    rule, tuned = results()["rows"]
    assert len(tuned["tau"]) == 3 and tuned["error"] < rule["error"]
    assert pictures() == {"error", "probe", "sample", "spectrum", "state", "tuning"}


def test_snapshots_from_a_file(problem, capsys):
    np.savetxt("u.csv", problem.solve().ys["u"].T, delimiter=",")
    assert main(["run", "heat.py", "--snapshots", "u.csv", "--method", "galerkin"]) == 1
    assert "--time-axis" in capsys.readouterr().err
    flags = ["--time-axis", "-1", "--method", "galerkin"]
    assert main(["run", "heat.py", "--snapshots", "u.csv", *flags]) == 0
    assert results()["rows"][0]["fluctuation_error"] < 2e-3 and "training" in results()["judged_on"]


def test_pod_of_a_file(problem, capsys):
    np.save("u.npy", np.diag([4.0, 3.0, 1e-3]))
    assert main(["pod", "u.npy"]) == 0
    assert "7.500e-01" in capsys.readouterr().out and Path("results/pod/spectrum.png").exists()
    assert jaxrom.load("results/pod/basis.npz").rank == 2
    assert main(["predict", "results/pod/basis.npz", "heat.py"]) == 1
    assert "holds a Basis" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("jnp.pad", "np.pad", "line 6: The right-hand side must be traceable"),
        ('args["nu"]', 'args["mu"]', "line 6: KeyError: 'mu'"),
        ("X = np", "X = numpy", "line 3: NameError"),
        ("def rhs", "def def", "SyntaxError"),
        ("problem =", "model =", "must define problem"),
        ("0.005", "0.5", "smaller dt"),
    ],
)
def test_mistake_in_the_file_gives_one_line(problem, capsys, old, new, message):
    Path("heat.py").write_text(MODEL.replace(old, new).replace("1, 21), 0.5", "20, 21), 0.5"))
    assert main(["run", "heat.py"]) == 1
    printed = capsys.readouterr().err
    assert message in printed.splitlines()[-1] and "Traceback" not in printed


def test_the_command_keeps_its_compiled_programs(problem):
    command = [sys.executable, "-m", "jaxrom", "run", "heat.py", "--method", "lspg"]
    subprocess.run(command, check=True)
    assert any(Path(os.environ["JAXROM_CACHE"], "compiled").glob("*integrate*"))


def test_a_function_with_no_tangent_gets_differences(problem):
    wrapped = "opaque = jax.custom_vjp(rhs)\n"
    wrapped += "opaque.defvjp(lambda *x: jax.vjp(rhs, *x), lambda pull, x: pull(x))\n"
    model = MODEL.replace("    rhs, {", "    opaque, {").replace("problem =", wrapped + "problem =")
    Path("heat.py").write_text("import jax" + model)
    assert main(["run", "heat.py", "--method", "apg", "--tau", "1e-4"]) == 0
    assert results()["rows"][0]["fluctuation_error"] < 0.01


def test_a_stepper_is_projected_and_predicts(problem, capsys):
    stepper = """
import dataclasses
step = jaxrom.Stepper(lambda t, y, args: {"u": y["u"] + 0.005 * rhs(t, y, args)["u"]}, 0.005)
problem = dataclasses.replace(problem, rhs=step, dt=None, scheme=None)
"""
    Path("heat.py").write_text(MODEL + stepper)
    assert main(["run", "heat.py", "--method", "galerkin"]) == 0
    assert main(["predict", "results/heat/model.npz", "heat.py", "--args", "0.015"]) == 0
    full = problem.solve(args={"nu": 0.015})
    np.testing.assert_allclose(np.load("prediction.npz")["ys_u"], full.ys["u"], atol=0.01)

    Path("heat.py").write_text(MODEL + stepper.replace("0.005)", "0.005, traceable=False)"))
    assert main(["run", "heat.py"]) == 1 and "Add --tol" in capsys.readouterr().err
