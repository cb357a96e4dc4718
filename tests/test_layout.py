import re
from pathlib import Path

ORDER = "solution basis integrate projection restriction hyper analysis tuning problems io plot cli"
PACKAGE = Path(__file__).parents[1] / "jaxrom"


def test_imports_point_up_the_layout():
    order = ORDER.split()
    for index, part in enumerate(order):
        files = [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]
        assert files
        # Restriction knows nothing of bases, schemes or reduced models.
        allowed = {part} if part == "restriction" else set(order[: index + 1])
        for file in files:
            imported = re.findall(r"^from jaxrom(?:\.| import )([a-z]\w*)", file.read_text(), re.M)
            assert set(imported) <= allowed, file
