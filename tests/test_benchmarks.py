"""The benchmarks are too slow for CI, but they must follow the names that they import."""

import ast
import importlib.util
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def can_import(module, name):
    if hasattr(importlib.import_module(module), name):
        return True
    return importlib.util.find_spec(f"{module}.{name}") is not None


def test_every_name_that_a_benchmark_imports_from_jaxrom_exists():
    imports = {
        (node.module, alias.name)
        for file in BENCHMARKS.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxrom"
        for alias in node.names
    }
    assert imports
    assert [each for each in imports if not can_import(*each)] == []
