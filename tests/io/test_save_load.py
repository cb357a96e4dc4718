import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from tests.io.kinds import KINDS, behaviour
from tests.models import SIZE, TS, Y0, burgers, burgers_run

# These files stand for what users have saved. They are never made again.
VERSION_1 = Path(__file__).parent / "version_1"


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_open_and_survive_another_save(kind, tmp_path):
    item = jaxrom.load(VERSION_1 / f"{kind}.npz", burgers)
    assert_allclose(behaviour(item), np.load(VERSION_1 / "expected.npz")[kind], 1e-7, 1e-10)
    jaxrom.save(tmp_path / "again", item)
    assert_array_equal(behaviour(jaxrom.load(tmp_path / "again", burgers)), behaviour(item))


def python(program, *words):
    root = Path(__file__).parents[2]
    return subprocess.run(
        [sys.executable, "-c", "import tests.conftest\n" + program, *words], cwd=root
    )


PREDICT = """
import sys, numpy, jaxrom
from tests.models import TS, Y0, burgers
rom = jaxrom.load(sys.argv[1], burgers)
numpy.save(sys.argv[2], jaxrom.solve(rom, rom.basis.encode(Y0), TS, dt=0.02, args=0.15).ys)
"""
KILLED = """
import os, signal, sys, numpy, jaxrom
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
jaxrom.save(sys.argv[1], jaxrom.pod(numpy.eye(3), rank=2))
"""


def test_another_process_predicts_the_same_even_after_a_killed_save(tmp_path):
    rom, file = KINDS["gappy_apg"](), tmp_path / "rom.npz"
    jaxrom.save(file, rom)
    assert python(KILLED, file).returncode == -9
    assert python(PREDICT, file, tmp_path / "a.npy").returncode == 0
    ours = jaxrom.solve(rom, rom.basis.encode(Y0), TS, dt=0.02, args=0.15)
    assert_array_equal(np.load(tmp_path / "a.npy"), ours.ys)


@pytest.mark.parametrize("kind", ["gappy_apg", "tuned", "reduction"])
def test_another_right_hand_side_is_refused(kind):
    for other in (lambda t, y, v: burgers(t, y, 1.001 * v), lambda t, y, v: y[:3]):
        with pytest.raises(ValueError, match="saved with another right-hand side"):
            jaxrom.load(VERSION_1 / f"{kind}.npz", other)
    with pytest.raises(TypeError, match=r"load\(path, rhs\)"):
        jaxrom.load(VERSION_1 / f"{kind}.npz")


def test_wider_stencil_of_the_same_function_gives_the_same_model():
    def wider(t, y, viscosity):
        return burgers(t, y, viscosity) + 0 * jnp.roll(y, 3)

    usual, other = (jaxrom.load(VERSION_1 / "gappy_apg.npz", rhs) for rhs in (burgers, wider))
    assert other.sample.stencil.size > usual.sample.stencil.size
    assert_allclose(behaviour(other), behaviour(usual), atol=1e-13)


class State(NamedTuple):
    u: jax.Array


class Tau(eqx.Module):
    value: jax.Array
    power: int = eqx.field(static=True, default=1)

    def __call__(self, t, a, args):
        return self.value**self.power


def test_own_classes_come_back_through_like(tmp_path):
    def rhs(t, state, args):
        return State(burgers(t, state.u, args.u))

    run = jaxrom.Solution(burgers_run().ts, State(burgers_run().ys), State(0.1))
    rom = jaxrom.hyperreduce(jaxrom.APG(rhs, jaxrom.pod(run, rank=4), Tau(jnp.array(0.01))), run)
    jaxrom.save(file := tmp_path / "rom.npz", rom)
    for like in (rom, (Tau(jnp.array(9.0)), State(Y0))):
        point = 0.2, jnp.ones(4), State(0.3)
        assert_array_equal(jaxrom.load(file, rhs, like=like)(*point), rom(*point))
    with pytest.raises(ValueError, match=r"your own Tau.*like="):
        jaxrom.load(file, rhs, like=State(Y0))
    with pytest.raises(ValueError, match="another tau"):
        jaxrom.load(file, rhs, like=(Tau(jnp.array(9.0), power=2), State(Y0)))


def test_own_restriction_comes_back_through_like(tmp_path):
    def by_hand(rows):
        return np.arange(SIZE), lambda t, y, viscosity: burgers(t, y, viscosity)[rows]

    rom = jaxrom.hyperreduce(KINDS["galerkin"](), burgers_run(), rank=6, by_hand=by_hand)
    jaxrom.save(file := tmp_path / "rom.npz", rom)
    for like in (rom, by_hand):
        assert_array_equal(behaviour(jaxrom.load(file, burgers, like=like)), behaviour(rom))


def test_split_basis_and_a_batch_with_a_failure_and_keys(tmp_path, rng):
    basis = jaxrom.pod(rng.standard_normal((9, 2, 5)), rank=[2, 3], split_axis=0, scale_axis=0)
    args = jax.random.split(jax.random.key(0)), np.array([0.1, 50.0])
    runs = jaxrom.sweep(lambda t, y, p: p[1] * y**2, 1.0, TS, dt=0.01, args=args)
    jaxrom.save(tmp_path / "basis", basis)
    jaxrom.save(tmp_path / "runs", runs)
    assert eqx.tree_equal(jaxrom.load(tmp_path / "basis"), basis)
    loaded = jaxrom.load(tmp_path / "runs")
    assert_array_equal(loaded.ys, runs.ys)
    assert loaded.ok.tolist() == [True, False] and (loaded.args[0] == args[0]).all()


def test_bad_files_are_refused(tmp_path):
    file, whole = tmp_path / "x.npz", (VERSION_1 / "basis.npz").read_bytes()
    arrays = dict(np.load(VERSION_1 / "basis.npz"))

    def header(**fields):
        return np.frombuffer(json.dumps(fields).encode(), np.uint8)

    for contents, message in [
        (arrays | {"jaxrom": header(version=2)}, "format version 2.*Upgrade"),
        (arrays | {"jaxrom": header(version=1, content={"kind": "os.system"})}, "damaged"),
        (arrays | {"0": np.array([print], object)}, "damaged"),
        ({"u": np.eye(2)}, "not written by jaxrom.save"),
    ]:
        np.savez(file, **contents)
        with pytest.raises(ValueError, match=message):
            jaxrom.load(file)
    file.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="truncated"):
        jaxrom.load(file)
    with pytest.raises(TypeError, match="takes a path and then"):
        jaxrom.save(jaxrom.Basis(np.eye(2)), file)
