"""The Python samples of each page run, in order, as one program. So does each docstring's."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom

ROOT = Path(__file__).parents[1]


def samples_in(text):
    return "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


SAMPLES = {
    page.name: samples
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (samples := samples_in(page.read_text()))
}
EXAMPLES = {
    f"{file.stem}.{node.name}": example
    for file in sorted((ROOT / "jaxrom").rglob("*.py"))
    if "```python" in (source := file.read_text())
    for node in ast.walk(ast.parse(source))
    if isinstance(node, ast.FunctionDef | ast.ClassDef)
    and (example := samples_in(ast.get_docstring(node) or ""))
}
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("page", SAMPLES)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "sample"}
    exec(SAMPLES[page], names)
    if page == "README.md":
        full = jaxrom.solve(names["rhs"], names["u0"], names["ts"], dt=1e-5, args=0.03).ys
        assert np.linalg.norm(names["u"] - full) < 0.01 * np.linalg.norm(full - full.mean(axis=0))


@pytest.fixture(scope="module")
def example_names():
    """What a docstring's example may use. The top of docs/api.md lists it for the reader."""
    x, dx = np.linspace(0, 2 * np.pi, 64, endpoint=False, retstep=True)

    def rhs(t, u, nu):
        left, right = jnp.roll(u, 1), jnp.roll(u, -1)
        return (left**2 - right**2) / (4 * dx) + nu * (left - 2 * u + right) / dx**2

    y0, ts, dt = 1 + np.sin(x), np.linspace(0, 1, 41), 0.005
    problem = jaxrom.Problem(rhs, y0, ts, dt, args=0.2, train_args=[0.1, 0.2, 0.3])
    runs = [problem.solve(args=nu) for nu in problem.train_args]
    basis = jaxrom.pod(runs, rank=8)
    modules = {"jax": jax, "jnp": jnp, "np": np, "jaxrom": jaxrom}
    model = {"rhs": rhs, "y0": y0, "ts": ts, "dt": dt, "mu": 0.25, "problem": problem}
    return modules | model | {"runs": runs, "basis": basis, "rom": jaxrom.Galerkin(rhs, basis)}


@pytest.fixture(scope="module")
def best(example_names):
    return jaxrom.reduce(example_names["rhs"], example_names["runs"], progress=False)


@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring_examples_run(name, example_names, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names = dict(example_names)
    if "best" in EXAMPLES[name] and "best =" not in EXAMPLES[name]:
        names["best"] = request.getfixturevalue("best")
    exec(EXAMPLES[name], names)


def test_no_sample_needs_the_checkout():
    notebooks = [path.read_text() for path in NOTEBOOKS]
    for code in [*SAMPLES.values(), *EXAMPLES.values(), *notebooks]:
        assert not re.search(r"\b(from|import) (benchmarks|tests)\b", code)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_saved_from_one_clean_run(path):
    """The site shows these outputs. A warning among them would hold a path of the machine."""
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error" and output.get("name") != "stderr"


def test_importing_changes_no_global_setting():
    program = (
        "import os; flags = os.environ.get('XLA_FLAGS'); import jax, jaxrom;"
        "assert not jax.config.jax_enable_x64 and os.environ.get('XLA_FLAGS') == flags"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_reference_lists_every_public_name():
    listed = re.findall(r"::: jaxrom\.(?:\w+\.)*(\w+)", (ROOT / "docs" / "api.md").read_text())
    parts = "analysis dynamics hyper integrate learning problems projection spaces tuning".split()
    public = {name for part in parts for name in getattr(jaxrom, part).__all__}
    assert public | set(jaxrom.__all__) <= {*listed, *parts}
