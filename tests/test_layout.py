import re
from pathlib import Path

ORDER = """
    core runtime dynamics tracing restriction basis folding spaces nonlinear integrate projection
    hyper learning analysis tuning validation problems io automatic plot cli released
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
