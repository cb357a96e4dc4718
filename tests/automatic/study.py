"""One study on however many devices and processes there are. The tests run it as a program.

python -m tests.automatic.study CACHE [PORT PROCESS]
"""

import json
import os
import sys
from pathlib import Path
from unittest import mock

import jax

from tests.runtime.processes import join_processes

jax.config.update("jax_enable_x64", True)
if __name__ == "__main__":
    join_processes(sys.argv[2:])

import numpy as np  # noqa: E402

import jaxrom  # noqa: E402
from jaxrom.io import cache  # noqa: E402

DECAYS = np.linspace(1, 2, 6)
PROBLEM = jaxrom.Problem(
    lambda t, y, rate: -rate * DECAYS * y,
    y0=np.ones(6),
    ts=np.linspace(0, 1, 6),
    dt=0.2,
    scheme=jaxrom.Euler(),
    train_args=np.linspace(0.1, 0.2, 9).tolist(),
)


def study(folder):
    """The model's results, and the name and the device of each full run that was made here."""
    made, run = [], cache._run

    def noting(*arguments):
        made.append([arguments[4].stem, str(jax.default_device.value)])
        return run(*arguments)

    with mock.patch.object(cache, "_run", noting), mock.patch.dict(os.environ):
        os.environ["JAXROM_CACHE"] = str(folder)
        best = jaxrom.reduce(PROBLEM, rank=2, dt=0.2, scheme=jaxrom.Euler(), progress=False)
    runs = [[float(run.args), *np.ravel(run.ys).tolist()] for run in best.runs]
    return {"made": made, "runs": runs, "error": best.error}


if __name__ == "__main__":
    Path(sys.argv[1], "found.json").write_text(json.dumps(study(sys.argv[1])))
