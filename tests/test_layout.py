import ast
import collections
import graphlib
import re
from pathlib import Path

ORDER = """
    core runtime dynamics tracing restriction basis folding spaces nonlinear integrate projection
    hyper learning analysis tuning validation problems io codegen automatic plot cli released
"""
PACKAGE = Path(__file__).parents[1] / "jaxrom"


def test_imports_point_up_the_layout():
    order = ORDER.split()
    for index, part in enumerate(order):
        files = [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]
        assert files
        allowed = set(order[: index + 1])
        for file in files:
            imported = re.findall(r"^from jaxrom(?:\.| import )([a-z]\w*)", file.read_text(), re.M)
            assert set(imported) <= allowed, file


def test_every_module_has_a_home():
    entries = {path.stem for path in [*PACKAGE.glob("*.py"), *PACKAGE.glob("*/")]}
    assert entries - {"__init__", "__main__", "__pycache__", "py"} == set(ORDER.split())


def modules():
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), ast.parse(file.read_text())


def test_no_files_import_each_other_in_a_circle():
    """Imports for typing and inside functions count too."""
    trees, imports = dict(modules()), {}
    for name, tree in trees.items():
        found = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        pairs = [(node.module, f"{node.module}.{x.name}") for node in found for x in node.names]
        imports[name] = {inner if inner in trees else outer for outer, inner in pairs} & set(trees)
    assert imports["jaxrom.automatic.search"]
    graphlib.TopologicalSorter(imports).prepare()


def test_no_two_classes_share_a_name():
    classes = [x for _, tree in modules() for x in tree.body if isinstance(x, ast.ClassDef)]
    counts = collections.Counter(node.name for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []
