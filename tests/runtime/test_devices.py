import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.runtime.work import work


@pytest.fixture(scope="module")
def alone():
    return work()[0]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize(("processes", "devices"), [(1, 4), (2, 1)])
def test_results_match_one_device(processes, devices, alone, tmp_path, pytestconfig):
    # A proxy would take the processes' calls to each other off the loopback.
    settings = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    settings |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    port, files = str(free_port()), [tmp_path / f"{i}.npz" for i in range(processes)]
    children = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.runtime.work", file, *[port, str(i)] * (processes > 1)],
            cwd=pytestconfig.rootpath,
            env=settings,
        )
        for i, file in enumerate(files)
    ]
    try:
        assert [child.wait(timeout=240) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    for found in map(np.load, files):
        assert found["pieces"] == processes * devices
        for name, expected in alone.items():
            np.testing.assert_allclose(found[name], expected, atol=1e-11, err_msg=name)
