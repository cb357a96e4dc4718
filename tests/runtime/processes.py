"""Running a module of the tests in several processes, which meet on the loopback."""

import os
import socket
import subprocess
import sys

import jax


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_in_processes(module, arguments, devices, folder):
    """One process for each argument. Of several, each is also given a port and its number."""
    # A proxy would take the processes' calls to each other off the loopback.
    settings = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    settings |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    port, several = str(free_port()), len(arguments) > 1
    children = [
        subprocess.Popen(
            [sys.executable, "-m", module, own, *[port, str(i)] * several], cwd=folder, env=settings
        )
        for i, own in enumerate(arguments)
    ]
    try:
        assert [child.wait(timeout=240) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()


def join_processes(words):
    """From PORT and PROCESS, if they are given. It must come before jaxrom is imported."""
    if words:
        address = f"127.0.0.1:{words[0]}"
        jax.distributed.initialize(
            address, 2, int(words[1]), coordinator_bind_address=address, initialization_timeout=120
        )
