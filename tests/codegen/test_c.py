"""Exported C against JAX."""

import re
import subprocess
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.cli import main
from jaxrom.core.warnings import ExportWarning
from tests.codegen import plants
from tests.codegen.compiling import STRICT, Twin
from tests.codegen.plants import DT, OUTPUTS, TS, Y0, hyperreduced, inputs, learned

NOT_FINITE, NOT_CONVERGED, BAD_ARGUMENT, CHECK_FAILED = 1, 2, 4, 6


def require_close(found, wanted, tol=1e-10):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tol * np.abs(wanted).max())


def local_bases():
    runs, basis = plants.runs_and_basis()
    return jaxrom.Galerkin(plants.rod, jaxrom.spaces.local(basis, runs, rank=2, count=3))


def constrained():
    def rhs(t, y, args):
        return jnp.append(plants.rod(t, y[:-1], args) + y[-1], y[3] - 2 * y[-1])

    dae = jaxrom.DAE(rhs, lambda v, args: v.at[-1].set(0))
    modes = np.linalg.qr(np.asarray(plants.runs_and_basis()[0][0].ys).T)[0][:, :3]
    return jaxrom.Galerkin(dae, jaxrom.Basis(jax.scipy.linalg.block_diag(modes, 1.0).T))


MODELS = {
    "sampled": (lambda: hyperreduced("gappy"), jaxrom.SSPRK3(), True),
    "folded": (lambda: hyperreduced("folded"), jaxrom.Rosenbrock(refresh=3), True),
    "tensor": (
        lambda: hyperreduced("tensor", plants.cubic, jaxrom.APG, tau=0.1),
        jaxrom.RK4(),
        True,
    ),
    "learned": (lambda: learned("rate"), jaxrom.Rosenbrock(at_origin=True), True),
    "map": (lambda: learned("map"), None, False),
    "local": (local_bases, jaxrom.Euler(), False),
    "least squares": (lambda: hyperreduced(None, kind=jaxrom.LSPG), jaxrom.ImplicitEuler(), False),
    "constrained": (constrained, jaxrom.BDF2(), False),
}


@pytest.mark.parametrize("name", MODELS)
def test_c_gives_jaxs_run_at_other_parameters_and_inputs(name, tmp_path):
    make, scheme, has_rate = MODELS[name]
    rom, args = make(), inputs(7, k=1.7)
    dt, y0 = rom.dt if name == "map" else DT, np.resize(Y0, rom.basis.layout.size)
    options = {"dt": dt, "scheme": scheme}
    exported = jaxrom.export(
        rom, tmp_path / "twin.c", y0=y0, args=inputs(0), outputs=OUTPUTS, **options
    )
    assert exported.parameter_names == ["k"] and exported.input_names == ["power[0]", "power[1]"]
    assert exported.output_names == ["flux", "sensors[0]", "sensors[1]"]
    run = jaxrom.solve(rom, rom.basis.encode(y0), TS, args=args, **options)

    twin, u = Twin(exported), np.asarray(args["power"](TS))
    assert twin.init([1.7]) == 0
    path, outputs = [], [twin.outputs(u[0])]
    for i, t in enumerate(TS[1:]):
        assert twin.advance(t, u[i]) == 0 and twin.t == t
        path.append(twin.a)
        outputs.append(twin.outputs(u[i + 1]))
    require_close(path, run.ys[1:])
    require_close(outputs, plants.outputs_along(rom.basis, run))
    assert hasattr(twin.library, "twin_rate") == has_rate
    if has_rate:
        require_close(
            twin.rate(TS[3], run.ys[3], u[3]), jax.jit(lambda a: rom(TS[3], a, args))(run.ys[3])
        )


def exactly(rhs, size=1, dtype=float):
    return jaxrom.Galerkin(rhs, jaxrom.Basis(np.eye(size, dtype=dtype)))


def exported_twin(path, rom, y0, args=None, dt=0.1, **options):
    options = {"scheme": jaxrom.Euler()} | options
    return Twin(jaxrom.export(rom, path, y0=y0, args=args, dt=dt, **options), flags=["-O2"])


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    """Euler's steps show in the result. The second entry counts time."""

    def rhs(t, y, rate):
        return eqx.error_if(jnp.array([-rate * y[0], 1]), rate == 13, "unlucky")

    return exported_twin(tmp_path_factory.mktemp("c") / "decay.c", exactly(rhs, 2), [1.0, 0], 1.0)


@pytest.mark.parametrize(("span", "steps"), [(0.03, 1), (0.25, 3), (0.1 + 0.2, 3), (0.0, 0)])
def test_any_span_is_taken_in_equal_steps_of_at_most_dt(decay, span, steps):
    assert decay.init(t=-7.0) == decay.advance(-7.0 + span) == 0
    assert decay.t == -7.0 + span
    np.testing.assert_allclose(decay.a, [(1 - span / max(steps, 1)) ** steps, span], 1e-13)


def test_a_million_steps_do_not_drift(decay):
    decay.init([1e-6], t=1e3)
    assert decay.advance(1e3 + 1e5) == 0
    np.testing.assert_allclose(decay.a, [(1 - 1e-7) ** 1e6, 1e5], 1e-10)
    decay.init()
    assert not any(decay.step() for _ in range(1000)) and decay.t == 1000 * 0.1


def test_failures_have_their_codes_and_keep_the_last_good_state(decay):
    assert decay.init([np.nan]) == BAD_ARGUMENT
    decay.init([-1e101])
    assert decay.advance(-1.0) == decay.advance(np.inf) == BAD_ARGUMENT
    assert decay.advance(1.0) == NOT_FINITE
    np.testing.assert_allclose([decay.t, *decay.a], [0.3, 1e300, 0.3])
    assert (decay.init([13.0]) or decay.step()) == CHECK_FAILED
    assert decay.init() == decay.step() == 0


def test_a_newton_solve_that_fails_says_so(tmp_path):
    rom, scheme = exactly(lambda t, y, args: y**2), jaxrom.ImplicitEuler()
    twin = exported_twin(tmp_path / "square.c", rom, [10.0], dt=1.0, scheme=scheme)
    assert twin.init() == 0 and twin.step() == NOT_CONVERGED and twin.a == 10


def test_a_map_is_interpolated_and_loses_no_pulse(tmp_path):
    rom, args = learned("map"), inputs(0) | {"power": jaxrom.Signal(0.0, [0.5, 0.25])}
    twin = Twin(jaxrom.export(rom, tmp_path / "map.c", y0=Y0, args=args))
    ts = rom.dt * np.array([0, 0.3, 2.5, 2.8, 5.3, 7])
    run = jaxrom.solve(rom, rom.basis.encode(Y0), ts, args=args)
    twin.init()
    path = [twin.advance(t, [0.5, 0.25]) or twin.a for t in ts]
    require_close(path[2:], run.ys[2:])
    # Within the first step, only a line is known.
    twin.init(), twin.step([0.5, 0.25])
    require_close(path[1], 0.7 * run.ys[0] + 0.3 * (first := twin.a))
    twin.init(), twin.advance(0.25 * rom.dt, [2.0, 1.0]), twin.advance(rom.dt, [0.0, 0.0])
    require_close(twin.a, first)


def test_a_complex_state_and_parameter_are_pairs_of_reals(tmp_path):
    def rhs(t, y, args):
        return args["z"] * y - 1j * abs(y) ** 2 * y[::-1]

    rom, y0, outputs = exactly(rhs, 2, complex), np.array([1, 0.5j]), {"y": lambda t, y, _: y[1]}
    twin = exported_twin(tmp_path / "wave.c", rom, y0, {"z": 1j}, outputs=outputs)
    assert twin.exported.parameter_names == ["z.real", "z.imag"]
    assert twin.exported.output_names == ["y.real", "y.imag"]
    assert twin.init([-0.1, 2.0]) == twin.advance(1.0) == 0
    run = jaxrom.solve(rom, y0, [0, 1], dt=0.1, scheme=jaxrom.Euler(), args={"z": -0.1 + 2j})
    require_close(twin.a.view(complex), run.ys[1])
    require_close(twin.outputs().view(complex), run.ys[1, 1:])


def test_a_model_in_single_precision_keeps_its_time_in_double(tmp_path):
    with jax.enable_x64(False):
        rom = exactly(lambda t, y, k: -k * y, dtype="float32")
        twin = exported_twin(tmp_path / "single.c", rom, [1.0], 2.0)
    assert twin.init(t=1e7) == twin.advance(1e7 + 0.5) == 0
    np.testing.assert_allclose(twin.a, 0.8**5, 1e-6)


def test_the_start_follows_the_parameters_and_a_field_is_fixed(tmp_path):
    rom = exactly(lambda t, y, args: -y * args["field"].mean() * args["power"])
    args = {"field": np.arange(21.0), "power": 1, "height": np.array([1.0, 2.0])}
    twin = exported_twin(tmp_path / "start.c", rom, lambda args: args["height"][1:] ** 2, args)
    assert twin.exported.parameter_names == ["height[0]", "height[1]"]
    assert "keep the values they had: field, power" in (tmp_path / "start.h").read_text()
    assert twin.init([0.0, 3.0]) == 0 and twin.a == 9
    with pytest.warns(ExportWarning, match="cannot trace y0"):
        jaxrom.export(rom, tmp_path / "a.c", y0=lambda x: np.sin(x["height"][:1]), args=args, dt=1)


def test_names_stay_text_and_two_models_make_one_program(tmp_path):
    names = ["*/ int x; /*", "??/", 'T [K] "ü" %s\\', "a\nb"]
    rom = exactly(lambda t, y, args: sum(args.values()) * y)
    for file, value in ("2-zone twin.c", 1.0), ("twin.c", 2.0):
        jaxrom.export(rom, tmp_path / file, y0=[value], args=dict.fromkeys(names, 0.0), dt=1)
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "2-zone twin.h"
        #include "twin.h"
        int main(void) {
            model_2_zone_twin_model first;
            twin_model second;
            if (model_2_zone_twin_init(&first, NULL, 0, NULL)) return 1;
            if (twin_init(&second, NULL, 0, NULL)) return 1;
            printf("%g|%g", first.a[0], second.a[0]);
            for (int i = 0; twin_parameter_names[i]; ++i) printf("|%s", twin_parameter_names[i]);
        }
    """)
    subprocess.run([*STRICT, "-c", *tmp_path.glob("*.c")], cwd=tmp_path, check=True)
    subprocess.run(["gcc", *tmp_path.glob("*.o"), "-lm"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]).decode().split("|") == [
        "1",
        "2",
        *sorted(names),
    ]

    symbols = subprocess.check_output(["nm", "-f", "sysv", "twin.o"], cwd=tmp_path, text=True)
    rows = [[x.strip() for x in line.split("|")] for line in symbols.splitlines() if "|" in line]
    assert not [row for row in rows if re.fullmatch(r"\.(bss|data|data\.rel(\.local)?)", row[-1])]
    assert all(name.startswith("twin_") for name, _, kind, *_ in rows if kind in "TRD")
    assert {name for name, _, kind, *_ in rows if kind == "U"} <= {"ceil", "__stack_chk_fail"}


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"model": exactly(lambda t, y, _: jnp.fft.fft(y, 4).real[:1])}, ValueError, "`fft`"),
        ({"model": jnp.sin}, TypeError, "what reduce returns"),
        ({"path": "twin.cpp"}, ValueError, r"ends in \.c or \.fmu"),
        ({"path": 'a"b.c'}, ValueError, "plainer name"),
        ({"y0": None}, ValueError, "Pass y0="),
        ({"y0": [np.nan]}, ValueError, "NaN"),
        ({"y0": np.ones((3, 1))}, ValueError, "a batch of 3"),
        ({"dt": None}, ValueError, "Pass dt="),
        ({"args": np.inf}, ValueError, "args is NaN or inf"),
    ],
)
def test_bad_calls_are_refused_before_any_file_is_written(changes, error, words, tmp_path):
    call = {
        "model": exactly(lambda t, y, _: -y),
        "path": "twin.fmu",
        "y0": [1.0],
        "dt": 1,
    } | changes
    with pytest.raises(error, match=words):
        jaxrom.export(**call | {"path": tmp_path / call["path"]})
    assert not list(tmp_path.iterdir())


def test_the_command_exports_a_learned_model_with_its_columns_and_starts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = [0.5, 0.75, 1.0, 1.25, 1.5]
    for k in values:
        np.save(f"{k}.npy", np.exp(-k * np.outer(TS, [1, 2])) * [1, k**2])
    Path("runs.csv").write_text("\n".join(["file,rate [1/s]", *(f"{k}.npy,{k}" for k in values)]))
    assert main(["reduce", "runs.csv", "--interval", "0.1"]) == 0
    assert main(["export", "model.npz", "twin.c", "--args", "1.2"]) == 0
    assert "rate [1/s]: 1.2 by default; validated from 0.5 to 1.5" in Path("twin.h").read_text()

    best = jaxrom.load("model.npz")
    twin = Twin(jaxrom.export(best, tmp_path / "twin.c"))
    assert twin.init([0.9]) == 0
    require_close(best.rom.basis.decode(twin.a), [1, 0.81])
    assert twin.advance(8 * best.dt) == 0
    require_close(twin.a, best.solve(np.array([1, 0.81]), [0, 8 * best.dt], args=0.9).ys[1])
