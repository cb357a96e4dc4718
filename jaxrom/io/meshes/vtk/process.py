"""The child process in which VTK reads, since on some files it crashes and takes Python with it."""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

_lock = threading.Lock()
# By the number of the process that started it, since a fork must not share its parent's.
_workers: dict[int, subprocess.Popen[bytes]] = {}


def ask(*request: Any) -> dict[str, Any] | str:
    """The answer of `worker.read`, or else what went wrong."""
    with _lock:
        worker = _running_worker()
        assert worker.stdin and worker.stdout
        try:
            pickle.dump(request, worker.stdin)
            worker.stdin.flush()
            return pickle.load(worker.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            return f"VTK's reader crashed, with the status {_stop()}"
        except BaseException:  # After Ctrl-C, the next request must not get this one's answer.
            _stop()
            raise


def _running_worker() -> subprocess.Popen[bytes]:
    if os.getpid() in _workers and _workers[os.getpid()].poll() is not None:
        _stop()
    if os.getpid() not in _workers:
        _workers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("worker.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # It finds pyvista where this process does, and holds on to none of the user's folders.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(os.path.isabs, sys.path))},
            cwd=Path(__file__).parent,
        )
    return _workers[os.getpid()]


@atexit.register
def _stop() -> int | None:
    if (worker := _workers.pop(os.getpid(), None)) is None:
        return None
    with contextlib.suppress(OSError), worker:
        worker.kill()
    return worker.wait()
