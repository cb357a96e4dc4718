import dataclasses
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.io.cache import cached_solve


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXROM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def pendulum(t, y, args):
    return {"angle": y["rate"], "rate": jnp.cos(t) - args * jnp.sin(y["angle"])}


START = {"angle": np.array([1.0, 2.0]), "rate": np.zeros(2)}
PROBLEM = jaxrom.Problem(pendulum, START, np.linspace(1, 3, 11), dt=0.01, args=2.0)


def run(problem=PROBLEM, **options):
    return cached_solve(problem, **({"progress": False, "checkpoints": 4} | options))


@pytest.mark.parametrize(
    ("overrides", "tolerance"),
    [
        ({}, 1e-13),
        ({"ts": [1.0, 3.0]}, 1e-13),
        ({"ts": [1.0]}, 0),
        ({"ts": [1.0, 1.503, 1.503, 2.2071, 2.996]}, 1e-8),
        ({"scheme": jaxrom.BDF2()}, 1e-13),
    ],
)
def test_agrees_with_an_uncut_run(overrides, tolerance):
    cut, uncut = run(**overrides), PROBLEM.solve(**overrides)
    np.testing.assert_array_equal(cut.ts, uncut.ts)
    for name in START:
        np.testing.assert_allclose(cut.ys[name], uncut.ys[name], rtol=0, atol=tolerance)
    assert cut.args == 2.0
    assert cut.stats["steps"] == uncut.stats["steps"]


def test_second_call_reads_the_first(cache, capsys):
    first = run(progress="swinging")
    assert "swinging" in capsys.readouterr().err
    second = run()
    assert 0 < first.stats["best_run_seconds"] <= first.stats["run_seconds"]
    assert second.stats["run_seconds"] == first.stats["run_seconds"]
    np.testing.assert_array_equal(first.ys["angle"], second.ys["angle"])
    assert [path.suffix for path in cache.iterdir()] == [".npz"]


def test_every_setting_is_in_the_key(cache):
    changes = [
        {},
        {"args": 2.5},
        {"dt": 0.02},
        {"ts": np.linspace(2, 4, 11)},
        {"y0": START | {"rate": np.ones(2)}},
        {"scheme": jaxrom.Euler()},
    ]
    for change in changes:
        run(**change)
    assert len(list(cache.iterdir())) == len(changes)


def test_the_code_is_in_the_key_even_where_the_first_rate_is_the_same():
    def forced(strength):
        return jaxrom.Problem(lambda t, y, args: t * strength, np.zeros(2), [0.0, 1.0], dt=0.25)

    for strength in ([1.0, 1.0], [1.0, 3.0]):
        np.testing.assert_allclose(2 * run(forced(np.array(strength))).ys[-1], strength)


def test_what_a_callback_computes_is_in_the_key():
    def opaque(rate):
        def rhs(t, y, args):
            return jax.pure_callback(lambda y: np.full_like(y, rate), y, y)

        return jaxrom.Problem(rhs, np.zeros(2), [0.0, 1.0], dt=0.25)

    for rate in (1.0, 3.0):
        np.testing.assert_allclose(run(opaque(rate)).ys[-1], rate)


KILLABLE = """
import os, signal, sys
import jax, jax.numpy as jnp, numpy as np
import jaxrom
from jaxrom.io.cache import cached_solve

jax.config.update("jax_enable_x64", True)
lifetime = float(sys.argv[1])

def watch(t):
    print(float(t), flush=True)
    if t > lifetime:
        os.kill(os.getpid(), signal.SIGKILL)

def lorenz(t, y, args):
    jax.debug.callback(watch, t)
    return jnp.stack([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])

problem = jaxrom.Problem(lorenz, np.ones(3), np.linspace(0, 2, 8), dt=0.02)
np.save(sys.argv[2], cached_solve(problem, checkpoints=4).ys)
"""


def test_resumes_after_a_kill_with_the_same_bits(tmp_path):
    def launch(name, lifetime):
        command = [sys.executable, "-c", KILLABLE, lifetime, tmp_path / f"{name}.npy"]
        environment = os.environ | {"JAXROM_CACHE": str(tmp_path / name)}
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)

    assert launch("killed", "1.2").returncode == -signal.SIGKILL
    resumed = launch("killed", "inf")
    assert resumed.returncode == 0, resumed.stderr
    # Apart from one sample at t = 0 for the key, it starts at the checkpoint before the kill.
    assert sorted(map(float, resumed.stdout.split()))[1] == pytest.approx(1.0)
    assert launch("whole", "inf").returncode == 0
    assert (tmp_path / "killed.npy").read_bytes() == (tmp_path / "whole.npy").read_bytes()


def test_a_damaged_file_is_made_again(cache):
    first = run()
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:200])
    with pytest.warns(UserWarning, match="damaged"):
        np.testing.assert_array_equal(run().ys["rate"], first.ys["rate"])


def test_a_failed_run_raises_and_is_not_kept(cache):
    exploding = jaxrom.Problem(lambda t, y, args: y**2, np.ones(1), [0.0, 4.0], dt=0.01)
    with pytest.raises(jaxrom.SolveError, match="NaN or inf"):
        run(exploding)
    assert not list(cache.glob("*.npz"))


def test_default_directory_is_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXROM_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    run()
    assert len(list((tmp_path / ".cache" / "jaxrom").glob("*.npz"))) == 1


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"override must be one of 'y0'.*not 'save'"):
        run(save=print)
    with pytest.raises(ValueError, match="checkpoints must be a whole number"):
        run(checkpoints=0)
    with pytest.raises(ValueError, match="dt must be one positive"):
        run(dataclasses.replace(PROBLEM, dt=-1.0))
    with pytest.raises(TypeError, match=r"must be a jaxrom\.Problem"):
        run(pendulum)


def test_a_change_that_only_a_new_trace_shows_is_not_cached_wrongly():
    rates = np.ones(10**5)  # Too large to be watched for changes.
    problem = jaxrom.Problem(lambda t, y, _: -float(rates[0]) * y, 1.0, [0, 1], dt=0.01)
    problem.solve()
    rates[0] = 2
    np.testing.assert_allclose(run(problem).ys[-1], np.exp(-2), rtol=1e-5)
