import importlib
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom.integrate import chunks
from jaxrom.integrate.store import DiskStore
from jaxrom.integrate.sweep import sweep
from tests.models import TS, Y0, burgers, burgers_run

module = importlib.import_module("jaxrom.integrate.sweep")
VISCOSITIES = np.linspace(0.05, 0.2, 7)


def decay(t, y, rate):
    return -rate * y


def decays(rates=VISCOSITIES, rhs=decay, **options):
    return sweep(rhs, np.ones(3), TS, dt=0.01, args=rates, progress=False, **options)


@pytest.fixture(scope="module")
def basis():
    return jaxrom.pod(burgers_run(), rank=6)


@pytest.fixture
def chunks_of_three(monkeypatch):
    monkeypatch.setattr(chunks, "_CPU_MEMBERS", 3)


@pytest.mark.parametrize("kind", ["full", "diffrax", "LSPG", "hyper-reduced APG"])
def test_members_match_single_solves(kind, basis, chunks_of_three):
    model, y0, options = burgers, Y0, {"dt": 0.02}
    if kind == "diffrax":
        options = {
            "scheme": diffrax.Heun(),
            "stepsize_controller": diffrax.PIDController(1e-4, 1e-6),
        }
    elif kind == "LSPG":
        model, y0 = jaxrom.LSPG(burgers, basis), basis.encode(Y0)
    elif kind != "full":
        model = jaxrom.hyperreduce(jaxrom.APG(burgers, basis, 0.01), burgers_run())
        y0 = basis.encode(Y0)
    runs = sweep(model, y0, TS, args=VISCOSITIES, progress=False, **options)
    assert runs.ok.tolist() == [True] * 7
    for i in (0, 4, 6):
        alone = jaxrom.solve(model, y0, TS, args=VISCOSITIES[i], **options)
        assert_allclose(runs[i].ys, alone.ys, atol=1e-9)
        assert_array_equal(runs[i].ts, TS)
        assert (runs[i].args, runs[i].stats["steps"]) == (alone.args, alone.stats["steps"])


def test_tau_and_initial_state_vary_together(basis, rng):
    taus, starts = rng.uniform(0, 0.02, (3, 6)), basis.encode(Y0) * rng.uniform(0.9, 1, (3, 1))
    rom, options = jaxrom.APG(burgers, basis, 0.0), {"dt": 0.02, "args": 0.1}
    runs = sweep(rom, starts, TS, tau=taus, over=("tau", "y0"), progress=False, **options)
    for run, tau, a0 in zip(runs, taus, starts, strict=True):
        assert_allclose(run.ys, jaxrom.solve(jaxrom.APG(burgers, basis, tau), a0, TS, **options).ys)
        assert run.args == 0.1


def test_a_list_holds_one_entry_for_each_member():
    def rhs(t, y, args):
        return {"u": -args["rate"] * args["form"](y["u"]) + args["source"][1]}

    members = [{"rate": r, "form": jnp.positive, "source": [1.0, 0.0]} for r in (1, 2.0, 3)]
    runs = sweep(rhs, {"u": 1.0}, TS, dt=0.01, args=members, progress=False)
    assert_allclose(runs.ys["u"], np.exp(-np.outer([1, 2, 3], TS)), rtol=1e-5)


def test_random_keys_as_args():
    keys = jax.random.split(jax.random.key(0), 4)
    runs = decays(keys, lambda t, y, key: jax.random.normal(key, (3,)))
    assert_allclose(runs.ys[:, -1], 1 + jax.vmap(lambda key: jax.random.normal(key, (3,)))(keys))


def test_one_compile_serves_every_chunk_and_new_values(chunks_of_three, compiles):
    decays(rhs=(rhs := lambda t, y, rate: -rate * y))
    assert sum("solve" in name for name in compiles) == 1
    compiles.clear()
    assert_allclose(decays(2 * VISCOSITIES, rhs).ys[:, -1, 0], np.exp(-2 * VISCOSITIES))
    assert not compiles


@pytest.mark.parametrize("scheme", [jaxrom.RK4(), jaxrom.CrankNicolson()])
def test_one_member_fails_and_the_others_finish(scheme, capsys):
    starts = np.array([0.5, 4.0, -1.0])
    runs = sweep(lambda t, y, _: y**2, starts, TS, dt=0.002, scheme=scheme, over="y0")
    assert runs.ok.tolist() == [True, False, True]
    assert_allclose(runs[runs.ok].ys[:, -1], [1, -0.5], rtol=1e-5)
    assert_allclose(runs.ys[1, :3], 4 / (1 - 4 * TS[:3]), rtol=1e-3)
    assert np.isnan(runs.ys[1, 3:]).all() and 0.24 < runs.stats["t_reached"][1] < 0.26
    assert "1 of 3 failed" in capsys.readouterr().err


def test_keep_and_save_reduce_each_solution():
    runs = decays(save=lambda t, y, _: y.sum(), keep=lambda run: {"last": run.ys[-1] * run.args})
    assert_allclose(runs.ys["last"], 3 * VISCOSITIES * np.exp(-VISCOSITIES))
    with pytest.raises(ValueError, match="without keep="):
        jaxrom.pod(runs, rank=1)


def test_a_batch_is_data_like_a_list_of_runs():
    runs = sweep(burgers, Y0, TS, dt=0.02, args=VISCOSITIES, progress=False)
    stacked = jaxrom.pod(runs.ys.reshape(-1, Y0.size), rank=4)
    assert_allclose(jaxrom.pod(runs, rank=4).modes, stacked.modes)
    with pytest.raises(TypeError, match="Only a batch"):
        runs[0][0]


def test_gradient_passes_through():
    gradient = jax.grad(lambda rates: decays(rates).ys[:, -1].sum())(jnp.asarray(VISCOSITIES))
    assert_allclose(gradient, -3 * np.exp(-VISCOSITIES))


@pytest.mark.parametrize("kind", ["full", "APG"])
def test_chunks_fit_the_budget_and_products_are_matrix_products(kind, basis, monkeypatch):
    model, y0 = (burgers, Y0) if kind == "full" else (jaxrom.APG(burgers, basis, 0.01), np.ones(6))
    compiled = []

    def record(job, chunk):
        solve_chunk = eqx.filter_jit(solve_as_usual)
        compiled.append(solve_chunk.lower(job, chunk).compile())
        return compiled[-1](job, chunk)

    solve_as_usual = module._solve_chunk
    monkeypatch.setattr(module, "_solve_chunk", record)
    sweep(model, y0, TS, dt=0.02, args=np.full(100, 0.1), memory=2e5, progress=False)
    use = compiled[0].compiled.memory_analysis()
    assert len(compiled) > 1
    assert 2e5 / 10 < use.temp_size_in_bytes + use.output_size_in_bytes < 2e5
    if kind == "APG":
        size = -(-100 // len(compiled))
        products = [line for line in compiled[0].compiled.as_text().split("\n") if " dot(" in line]
        assert products and all(str(size) in line and "batch_dims" not in line for line in products)


def test_the_basis_of_a_hyper_reduced_model_is_no_part_of_a_members_memory(monkeypatch):
    y0, sizes, solve_chunk = np.linspace(1, 2, 20_000), [], module._solve_chunk
    run = jaxrom.solve(decay, y0, TS, dt=0.02, args=1.0)
    basis = jaxrom.pod(run, rank=1, center=False)
    rom = jaxrom.hyperreduce(jaxrom.Galerkin(decay, basis), run, method="folded")

    def record(job, chunk):
        sizes.append(len(chunk["args"]))
        return solve_chunk(job, chunk)

    monkeypatch.setattr(module, "_solve_chunk", record)
    options = {"dt": 0.02, "args": VISCOSITIES, "progress": False}
    sweep(rom, basis.encode(y0), TS, memory=y0.nbytes, **options)
    assert sizes == [len(VISCOSITIES)]


def test_a_member_above_the_budget_still_runs():
    with pytest.warns(UserWarning, match="one at a time"):
        assert_allclose(decays(memory=10).ys[:, -1, 0], np.exp(-VISCOSITIES))


def test_results_larger_than_memory_are_refused():
    with pytest.raises(MemoryError, match=r"8e\+04 GB.*keep=.*directory="):
        sweep(decay, np.ones(10**5), np.arange(1000), dt=1, args=np.ones(10**5), memory=1e10)


KILLED = """
import importlib, os, signal, sys, tests.conftest
from tests.integrate.test_sweep import DiskStore, chunks, decays
chunks._CPU_MEMBERS, commit = 3, DiskStore._commit
DiskStore._commit = lambda s: commit(s) if s.done < 6 else os.kill(os.getpid(), signal.SIGKILL)
decays(directory=sys.argv[1])
"""


def test_resumes_after_a_kill(tmp_path, monkeypatch, pytestconfig):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=pytestconfig.rootpath)
    assert killed.returncode == -9
    solved, append = [], DiskStore.append
    monkeypatch.setattr(DiskStore, "append", lambda s, c: (solved.append(len(c[0])), append(s, c)))
    for _ in range(2):
        runs = decays(directory=tmp_path)
        assert solved == [4]
        assert isinstance(runs.ys, np.memmap) and runs.ok.all()
        assert_allclose(runs.ys, decays().ys, rtol=1e-14)


def test_another_sweeps_files_are_left_alone(tmp_path):
    kept = np.array(decays(directory=tmp_path).ys)
    others = [
        {"rates": VISCOSITIES + 1},
        {"rhs": lambda t, y, r: -2 * r * y},
        {"keep": lambda s: 0},
    ]
    for other in others:
        with pytest.raises(FileExistsError, match="another model, inputs or settings"):
            decays(directory=tmp_path, **other)
    (file,) = tmp_path.glob("ys*.npy")
    assert_array_equal(np.load(file), kept)
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        decays(directory=tmp_path)
    (tmp_path / "progress.npz").unlink()
    with pytest.raises(FileExistsError, match="would overwrite"):
        decays(directory=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "dt"}, "over must be one of .* not 'dt'"),
        ({"over": []}, "over must be one of"),
        ({"args": 0.1}, r"args has shape \(\).*first axis"),
        ({"args": None}, "args has shape None"),
        ({"args": np.ones(0)}, r"args has shape \(0,\)"),
        ({"over": ("args", "y0")}, r"args has shape \(7,\) and y0 has shape \(6,\)"),
        ({"args": [np.ones(2), np.ones(3)]}, "entries of args cannot be stacked"),
        ({"args": [("a", 1.0), ("b", 1.0)]}, "differ in 'a'"),
        ({"over": "tau"}, "give both"),
        ({"tau": [0.1, 0.2]}, "give both"),
        ({"over": "tau", "tau": [0.1, -1.0], "args": 0.1}, "not negative"),
        ({"over": "tau", "tau": np.ones((3, 2)), "args": 0.1}, r"tau has shape \(2,\)"),
        ({"memory": "1 GB"}, "memory must be a number of bytes"),
        ({"dt": 0}, "dt must be"),
    ],
)
def test_bad_input_is_named(options, message, basis):
    settings = {"dt": 0.02, "args": VISCOSITIES} | options
    with pytest.raises(ValueError, match=message):
        sweep(jaxrom.APG(burgers, basis, 0.0), np.ones(6), TS, **settings)


def test_tau_needs_a_model_that_has_one():
    with pytest.raises(TypeError, match="needs an APG model"):
        decays(0.1, over="tau", tau=[0.1])
