"""The Python samples of each page run, in order, as one program."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrom

ROOT = Path(__file__).parents[1]
SAMPLES = {
    page.name: samples
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (samples := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", SAMPLES)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "sample"}
    exec("\n".join(SAMPLES[page]), names)
    if page == "README.md":
        assert names["error"] < 0.01


def test_importing_changes_no_global_setting():
    program = (
        "import os; flags = os.environ.get('XLA_FLAGS'); import jax, jaxrom;"
        "assert not jax.config.jax_enable_x64 and os.environ.get('XLA_FLAGS') == flags"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_reference_lists_every_public_name():
    listed = re.findall(r"::: jaxrom\.(?:\w+\.)*(\w+)", (ROOT / "docs" / "api.md").read_text())
    parts = ["analysis", "hyper", "integrate", "problems", "projection", "spaces", "tuning"]
    public = {name for part in parts for name in getattr(jaxrom, part).__all__}
    assert public | set(jaxrom.__all__) <= {*listed, *parts}
