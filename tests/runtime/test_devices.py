import numpy as np
import pytest

from tests.runtime.processes import run_in_processes
from tests.runtime.work import work


@pytest.fixture(scope="module")
def alone():
    return work()[0]


@pytest.mark.parametrize(("processes", "devices"), [(1, 4), (2, 1)])
def test_results_match_one_device(processes, devices, alone, tmp_path, pytestconfig):
    files = [tmp_path / f"{i}.npz" for i in range(processes)]
    run_in_processes("tests.runtime.work", files, devices, pytestconfig.rootpath)
    for found in map(np.load, files):
        assert found["pieces"] == processes * devices
        for name, expected in alone.items():
            np.testing.assert_allclose(found[name], expected, atol=1e-11, err_msg=name)
