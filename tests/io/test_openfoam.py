import gzip
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrom import read_fields, read_snapshots, write_fields
from jaxrom.core.warnings import DataWarning

pytestmark = pytest.mark.usefixtures("folder")
EDGES, VOLUMES = np.array([0.0, 1, 3, 6, 10]), [1, 2, 3, 4]
P = 1e5 + np.random.default_rng(0).random((3, 4))
# The cells of each processor.
SHARES = [[2, 3], [0, 1]]
ARCHES = {"binary": ("<f8", "<i4"), "MSB;label=64;scalar=64": (">f8", ">i8")}


def listed(values, form):
    values = np.asarray(values)
    if form in ARCHES:
        return b"\n%d\n(%b)" % (
            len(values),
            values.astype(ARCHES[form][values.dtype.kind == "i"]).tobytes(),
        )
    rows = (f"({' '.join(map(str, x))})" if values.ndim > 1 else str(x) for x in values.tolist())
    return f"\n{len(values)}\n(\n{chr(10).join(rows)}\n)".encode()


def save(path, kind, body, form="ascii"):
    head = f'format binary; arch "{form}";' if form in ARCHES else "format ascii;"
    text = f"/* banner */\nFoamFile\n{{ {head} class {kind}; }}\n// * * //\n".encode() + body
    (path := Path(f"{path}.gz" if form == "gz" else path)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(text) if form == "gz" else text)


def save_mesh(folder, cells=(0, 1, 2, 3), form="ascii", numbers=None):
    """Boxes in a row along x. `numbers` are theirs in the file."""
    n, edges = len(cells), EDGES[cells[0] : cells[-1] + 2]
    numbers = np.array(numbers or range(n))
    points = [(x, y, z) for x in edges for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
    faces = [[4 * i + k for k in range(4)] for i in range(1, n + 1)] + [[3, 2, 1, 0]]
    sides = [(4 * i + k, 4 * i + (k + 1) % 4) for i in range(n) for k in range(4)]
    faces += [[a, b, b + 4, a + 4] for a, b in sides]
    if form in ARCHES:
        body = listed(4 * np.arange(len(faces) + 1), form) + listed(np.ravel(faces), form)
        save(f"{folder}/faces", "faceCompactList", body, form)
    else:
        save(
            f"{folder}/faces",
            "faceList",
            listed(faces, form).replace(b"\n(", b"\n4(").replace(b"4(\n", b"(\n"),
            form,
        )
    owners = numbers[[*range(n), 0, *np.repeat(range(n), 4)]]
    save(f"{folder}/points", "vectorField", listed(points, form), form)
    save(f"{folder}/owner", "labelList", listed(owners, form), form)
    save(f"{folder}/neighbour", "labelList", listed(numbers[1:], form), form)
    save(f"{folder}/boundary", "polyBoundaryMesh", b"0()")
    save("a/system/controlDict", "dictionary", b"")


def save_field(path, values, form="ascii", kind="volScalarField"):
    if not isinstance(values, bytes):
        values = b"internalField nonuniform List<scalar> %b;" % listed(values, form)
    save(path, kind, values + b'\nboundaryField { #includeEtc "a" b { value $c; } }', form)


def whole(steps=range(3), form="ascii"):
    save_mesh("a/constant/polyMesh", form=form)
    for step in steps:
        save_field(f"a/{step}/p", P[step], form)
    return "a"


def decompose(steps=range(3), form="ascii", shares=SHARES):
    for number, cells in enumerate(shares):
        save_mesh(mesh := f"a/processor{number}/constant/polyMesh", cells, form)
        save(f"{mesh}/cellProcAddressing", "labelList", listed(cells, form), form)
        for step in steps:
            save_field(f"a/processor{number}/{step}/p", P[step, cells], form)
    return "a"


def collate(count=2):
    """Only the first block has a header."""
    for file in filter(Path.is_file, list(Path("a/processor0").rglob("*"))):
        name = file.relative_to("a/processor0")
        first, *others = (Path(f"a/processor{i}", name).read_bytes() for i in range(count))
        texts = [first, *(text.partition(b"}")[2] for text in others)]
        blocks = b"".join(b"\n// processor\n%d\n(%b)\n" % (len(text), text) for text in texts)
        save(Path(f"a/processors{count}", name), "decomposedBlockData", blocks, "binary")
    for number in range(count):
        shutil.rmtree(f"a/processor{number}")


def check(name="p"):
    data = read_fields("a", name=name)
    assert_array_equal(data.ys, P, strict=True)
    assert_array_equal(data.ts, [0, 1, 2])
    assert_allclose(data.volumes, VOLUMES)


@pytest.mark.parametrize("form", ["ascii", "gz", *ARCHES])
@pytest.mark.parametrize("layout", [whole, decompose])
def test_every_form_gives_the_same_doubles(layout, form):
    layout(form=form)
    check()
    if layout is decompose and form != "gz":
        collate()
        check()


def test_a_run_that_is_continued_on_other_numbers_of_processors():
    whole([0])
    decompose([1])
    collate()
    decompose([2], shares=[[3], [0, 1], [2]])
    check()


def test_fields_are_written_in_the_order_that_they_are_read():
    write_fields("b.pvd", None, {"p": P}, like=decompose())
    assert_allclose(read_fields("b.pvd").volumes, VOLUMES)


def test_processors_with_no_addressing():
    decompose()
    for file in Path("a").rglob("cellProcAddressing"):
        file.unlink()
    with pytest.warns(DataWarning, match="processors' order"):
        assert_array_equal(read_snapshots("a"), P[:, np.ravel(SHARES)])
    whole([])
    check()


def test_a_processor_that_is_missing():
    whole([0, 1])
    shutil.rmtree(decompose([2], shares=SHARES[::-1]) + "/processor1")
    with pytest.warns(DataWarning, match="only a part of its mesh"):
        assert_array_equal(read_snapshots("a"), P[:2])


def test_of_two_runs_the_newer_is_read():
    save_field(f"{whole()}/2/p", -P[2])
    os.utime("a/2/p", (0, 0))
    decompose()
    with pytest.warns(DataWarning, match="differ, as if the case was run again"):
        check()


def test_a_mesh_that_is_renumbered_at_a_later_time():
    numbers = [2, 0, 3, 1]
    save_mesh(f"{whole([0])}/1/polyMesh", numbers=numbers)
    for step in (1, 2):
        save_field(f"a/{step}/p", P[step, np.argsort(numbers)])
    check()


@pytest.mark.parametrize(
    "entry",
    [
        b"// internalField uniform 1;\ninternalField uniform 7;",
        b"internalField nonuniform List<scalar> 4{7};",
        b"inlet { value 1; }\nvalue 7; // Pa\ninternalField uniform $value;",
        b'#include "include/initial"\ninternalField uniform ${pressure};',
        b'#include "<constant>/shared"\ninternalField $start;',
    ],
)
def test_initial_values_as_people_write_them(write, entry):
    write("a/0/include/initial", "pressure 7;\n#inputMode merge\n")
    write("a/constant/shared", "start uniform 7;")
    save_field(f"{whole()}/0/p", entry, "binary" if b"{7}" not in entry else "ascii")
    assert_array_equal(read_snapshots("a"), [[7] * 4, *P[1:]])


def test_one_unreadable_field_or_time_blocks_no_other():
    whole()
    save_field("a/0/T", b'internalField uniform #calc "2*3";')
    save_field("a/1/T", P[1])
    save_field("a/1/phi", P[1], kind="surfaceScalarField")
    for step in (0, 2):
        save_field(f"a/{step}/k", P[step])
    check()
    with pytest.warns(DataWarning) as caught:
        assert_array_equal(read_snapshots("a", name="T"), P[1:2])
    assert "does not run directives" in str(caught[1].message)
    with pytest.warns(DataWarning, match=r"k is missing at 1 of the 3 times of a \(t = 1\)"):
        assert read_fields("a", name="k").ts.tolist() == [0, 2]
    with pytest.raises(ValueError, match="on faces"):
        read_snapshots("a", name="phi")
    Path("a/1/p").write_bytes(Path("a/1/p").read_bytes()[:-80])
    with pytest.warns(DataWarning, match=r"p cannot be read at 1 .*cut short"):
        assert_array_equal(read_snapshots("a", name="p"), P[::2])


def test_tensors_and_fields_at_points():
    save_field(
        f"{whole([])}/0/R", b"internalField uniform (11 12 13 22 23 33);", kind="volSymmTensorField"
    )
    save_field("a/0/d", np.ones((20, 3)), kind="pointVectorField")
    assert read_snapshots("a", name="R")[0, 0].tolist() == [11, 22, 33, 12, 23, 13]
    data = read_fields("a", name="d")
    assert data.ys.shape == (1, 20, 3) and data.volumes.sum() == pytest.approx(10)


def test_regions_beside_the_unsplit_mesh():
    whole([0])
    for region, cells in ("air", [0, 1]), ("steel", [2, 3]):
        save_mesh(f"a/constant/{region}/polyMesh", cells)
        for step in range(3):
            save_field(f"a/{step}/{region}/p", P[step, cells])
    check()
    steel = read_snapshots("a", name="steel/p")
    assert_array_equal(steel, P[:, 2:])
    with pytest.raises(ValueError, match="air/p, steel/p"):
        write_fields("b.pvd", None, steel, like="a")
    write_fields("b.pvd", None, {"steel/p": steel}, like="a")
    assert_allclose(read_fields("b.pvd").volumes, VOLUMES[2:])
