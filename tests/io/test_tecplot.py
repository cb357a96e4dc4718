import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrom import read_fields, read_snapshots
from jaxrom.core.warnings import DataWarning

HEAD = 'VARIABLES = "x" "y" "u"\n'
TRIANGLE = "0 1 0\n0 0 1\n"


@pytest.mark.parametrize(
    "header",
    [
        'TITLE="a ZONE I=9" VARIABLES="X mm", "Y mm", "u" ZONE I=2, J=2, F=POINT',
        'TITLE="a" VARIABLES="X mm", "Y mm", "u", DATASETAUXDATA Unit="mm" ZONE I=2, J=2',
        "VARIABLES = x, y, u ZONE I=2 J=2",
        'TITLE = "a" VARIABLES = "x"\n"y"\n"u" ZONE T="b", I=2, J=2\nAUXDATA Re="100"',
    ],
)
@pytest.mark.parametrize(
    "body",
    [
        "\n0, 0, 1.5\n1, 0, 2.5\n0, 1, 3.5\n1, 1, 4.5\n",
        " F=BLOCK\n0 1 0 1 2*0 2*1 1.5 2.5 3.5 0.45D1\n",
        " F=POINT\n0 0\n1.5\n1 0\n2.5\n0 1\n3.5\n1 1\n4.5\n",
    ],
)
def test_headers_on_one_line(write, header, body):
    assert read_snapshots(write("a.dat", header + body), name="u").tolist() == [1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    "sharing", ["VARSHARELIST=([1-2]=1), CONNECTIVITYSHAREZONE=1", "D=(1,2,FECONNECT)"]
)
def test_times_that_share_a_mesh_and_are_restarted(write, sharing):
    zone = "ZONE N=3, E=1, ZONETYPE=FETRIANGLE, VARLOCATION=([3]=CELLCENTERED), SOLUTIONTIME={}"
    text = f"{HEAD}{zone.format(0)}\n{TRIANGLE}300.000000001\n1 2 3\n"
    text += "".join(f"{zone.format(t)}\n{sharing}\n{u}\n" for t, u in [(1, 5), (1, 6), (2, 7)])
    with pytest.warns(DataWarning, match="restart"):
        data = read_fields(write("a.dat", text + 'TEXT X=1, Y=2, T="ZONE 3"\n'))
    assert data.ys.tolist() == [[300.000000001], [6], [7]]
    assert (data.ts.tolist(), data.volumes.tolist()) == ([0, 1, 2], [0.5])


def test_lines_in_block_form(write):
    zones = [f"ZONE I=3, DATAPACKING=BLOCK\n0 1 3\n{u} 2 3\n" for u in (7, 8)]
    data = read_fields(write("a.dat", "VARIABLES = x u\n" + "".join(zones)))
    assert (data.ys.tolist(), data.volumes.tolist()) == ([[7, 2, 3], [8, 2, 3]], [0.5, 1.5, 1])


def test_polygons_and_polyhedra(write):
    zone = "ZONE NODES=4, ELEMENTS=2, FACES=5, ZONETYPE=FEPOLYGON, VARLOCATION=([3]=CELLCENTERED)\n"
    edges = "1 2 2 3 3 4 4 1 1 3\n1 1 2 2 2\n0 0 0 0 1\n"
    data = read_fields(write("a.dat", f"{HEAD}{zone}0 2 2 0\n0 0 1 3\n5 6\n{edges}"))
    assert (data.ys.tolist(), data.volumes.tolist()) == ([[5, 6]], [1, 3])
    text = "VARIABLES = x y z u\nZONE N=4, E=1, FACES=4, ZONETYPE=FEPOLYHEDRON\n"
    text += "0 1 0 0\n0 0 1 0\n0 0 0 1\n1 2 3 4\n4*3\n1 3 2 1 2 4 2 3 4 3 1 4\n4*1\n4*0\n"
    assert_allclose(read_fields(write("a.dat", text)).volumes, np.full(4, 1 / 24))
