"""FMUs, as FMPy runs them."""

import contextlib
import ctypes
import zipfile
from pathlib import Path

import fmpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

import jaxrom
from jaxrom.cli import main
from jaxrom.core.warnings import ExportWarning, ExtrapolationWarning
from tests.codegen import plants
from tests.codegen.compiling import build
from tests.codegen.plants import TS, Y0, inputs, reduced


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    return str(jaxrom.export(reduced(), tmp_path_factory.mktemp("fmu") / "rod.fmu").files[0])


def simulated(file, args, interface, **options):
    """The input table repeats each time, as FMPy wants a jump."""
    signal, names = args["power"], ["time", "power[0]", "power[1]"]
    columns = np.repeat(signal.knots, 2)[1:], *np.repeat(signal.values, 2, axis=0)[:-1].T
    table = np.rec.fromarrays(columns, names=names)
    found = fmpy.simulate_fmu(
        file, fmi_type=interface, input=table, start_values={"k": args["k"]}, **options
    )
    rows = [np.argmin(abs(found["time"] - t)) for t in TS]
    return np.array([found[name][rows] for name in reduced().output_names]).T


@contextlib.contextmanager
def instance(file, guid=None):
    """With the value references by name, and what it logs."""
    description, folder, log = fmpy.read_model_description(file), f"{file}.unpacked", []
    if not Path(folder).exists():
        fmpy.extract(file, folder)
    name = description.coSimulation.modelIdentifier
    fmu = FMU2Slave(guid=guid or description.guid, unzipDirectory=folder, modelIdentifier=name)
    callbacks = fmpy.fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmpy.fmi2.fmi2CallbackLoggerTYPE(lambda *x: log.append(x[-1].decode()))
    fmu.log, fmu.at = log, {x.name: x.valueReference for x in description.modelVariables}
    with pytest.raises(Exception, match="instantiate") if guid else contextlib.nullcontext():
        fmu.instantiate(callbacks=callbacks)
    yield fmu
    if not guid:
        fmu.freeInstance()


def initialise(fmu, start=0.0):
    (
        fmu.setupExperiment(startTime=start),
        fmu.enterInitializationMode(),
        fmu.exitInitializationMode(),
    )


def test_both_interfaces_give_the_outputs_under_a_new_signal(rod):
    assert validate_fmu(rod) == []
    args = inputs(9, k=2.5)
    found = reduced().outputs(Y0, TS, args=args)
    wanted = np.column_stack([found["peak"], found["sensors"]])
    stepped = simulated(rod, args, "CoSimulation", output_interval=0.1)
    np.testing.assert_allclose(stepped, wanted, rtol=1e-12)
    # The model's own step has an error that the importer's solver does not.
    np.testing.assert_allclose(
        simulated(rod, args, "ModelExchange", output_interval=0.1), wanted, 1e-4
    )


def test_the_description_gives_ranges_sizes_and_no_false_feedthrough(rod):
    description, best = fmpy.read_model_description(rod), reduced()
    variables = {x.name: x for x in description.modelVariables}
    assert f"Measured error: {best.error:.2g}" in description.description
    assert variables["k"].description == "validated from 1 to 3"
    assert [x.name for x in variables.values() if x.causality == "input"] == best.input_names
    assert float(description.defaultExperiment.stopTime) == TS[-1]
    largest = abs(best.rom.basis.encode(jnp.vstack([x.ys for x in plants.runs_and_basis()[0]])))
    nominal = [float(variables[f"a[{i}]"].nominal) for i in range(6)]
    np.testing.assert_allclose(nominal, largest.max(axis=0))
    assert all(x.causality != "input" for y in description.outputs for x in y.dependencies)


def test_instances_resets_and_saved_states_each_equal_a_fresh_run(rod):
    def run(fmu, start):
        fmu.doStep(start, 0.015), fmu.doStep(start + 0.015, 0.125)
        return fmu.getReal([fmu.at["peak"], fmu.at["time"]])

    with instance(rod) as one, instance(rod) as other:
        other.setReal([other.at["k"]], [2.0])
        initialise(one, 0.5), initialise(other)
        state, first = one.getFMUstate(), run(one, 0.5)
        assert run(other, 0.0)[0] != first[0] and first[1] == 0.5 + 0.015 + 0.125
        one.setFMUstate(state), one.freeFMUstate(state)
        other.reset(), initialise(other, 0.5)
        assert run(one, 0.5) == run(other, 0.5) == first and not one.log


def test_mistakes_are_errors_with_a_reason_and_leaving_the_range_is_logged(rod):
    with instance(rod, guid="{another}") as fmu:
        assert "GUID" in fmu.log.pop()
    with instance(rod) as fmu:
        initialise(fmu)
        fmu.setReal([fmu.at["k"]], [1e9])
        for call, reason in [
            (lambda: fmu.getReal([10**6]), "value reference"),
            (lambda: fmu.getInteger([0]), "value reference"),
            (lambda: fmu.setReal([fmu.at["peak"]], [1.0]), "value reference"),
            (lambda: fmu.setReal([fmu.at["k"]], [np.nan]), "NaN"),
            (lambda: fmu.doStep(1.0, 0.1), "does not start where"),
            (lambda: fmu.doStep(0.0, -0.1), "negative"),
            (lambda: fmu.doStep(0.0, 1.0), "NaN or inf"),
        ]:
            with pytest.raises(FMICallException) as error:
                call()
            assert error.value.status == 3 and reason in fmu.log.pop()
        assert fmu.log == ["Outside the validated range, so the model's error is unknown: k"]


def test_the_sources_compile_against_the_standards_headers(rod, tmp_path):
    fmpy.extract(rod, tmp_path)
    sources = sorted(tmp_path.glob("sources/*.c"))
    for flags in [], [f"-I{Path(fmpy.__file__).parent / 'c-code'}"]:
        library = build(*(sources[::-1] if flags else sources), flags=flags)
        library.fmi2GetVersion.restype = ctypes.c_char_p
        assert library.fmi2GetVersion() == b"2.0"


def test_a_result_passes_through_jax_export():
    best, args = reduced(), inputs(9)
    leaves, structure = jax.tree.flatten(args)

    def outputs(*leaves):
        return best.outputs(Y0, TS, args=structure.unflatten(leaves))["peak"]

    exported = jax.export.export(jax.jit(outputs))(*leaves)
    np.testing.assert_allclose(exported.call(*leaves), outputs(*leaves))


def test_start_values_outside_the_range_and_a_missing_compiler_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(ExportWarning, match="no binary"), pytest.warns(ExtrapolationWarning):
        found = jaxrom.export(reduced(), tmp_path / "rod.fmu", args={"k": 7, "power": [0.5, 1]})
    assert "its sources and no binary" in repr(found) and found.parameter_names == ["k"]
    assert validate_fmu(str(found.files[0])) == []
    assert "sources/jaxrom_model.c" in zipfile.ZipFile(found.files[0]).namelist()


def test_args_that_lack_a_part_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"like \{'k': .*'power': Signal"):
        jaxrom.export(reduced(), tmp_path / "rod.c", args={"power": [0.5, 1]})


def test_names_are_legal_and_unique_and_outputs_follow_values_at_once(tmp_path):
    args = {"T [K] <&>": 1.0, "time": 2.0, "a\tb": jaxrom.Signal(0.0, 3.0)}
    outputs = {"time": lambda t, y, args: y[0] + args["a\tb"](t)}
    rom = jaxrom.Galerkin(lambda t, y, args: -y, jaxrom.Basis(np.eye(1)))
    options = {"y0": lambda args: args["time"][None], "args": args, "outputs": outputs, "dt": 1}
    file = str(jaxrom.export(rom, tmp_path / "2-zone twin.fmu", **options).files[0])
    assert validate_fmu(file) == []
    assert fmpy.read_model_description(file).outputs[0].dependencies is None
    with instance(file) as fmu:
        assert list(fmu.at)[:4] == ["T [K] <&>", "time", "a\\tb", "time_2"]
        fmu.setupExperiment(), fmu.enterInitializationMode()
        assert fmu.getReal([3]) == [5.0]
        fmu.setReal([1, 2], [10.0, 20.0])
        assert fmu.getReal([3]) == [30.0]


def test_a_map_with_no_outputs_offers_co_simulation_alone(tmp_path):
    found = jaxrom.export(plants.learned("map"), tmp_path / "map.fmu", y0=Y0, args=inputs(0))
    assert (
        found.interfaces == ("co-simulation",) and validate_fmu(file := str(found.files[0])) == []
    )
    assert fmpy.read_model_description(file).modelExchange is None


STEADY = """
import jax.numpy as jnp, numpy as np, jaxrom
def rhs(t, y, p):
    return p[0] * 100 * jnp.diff(jnp.pad(y, 1), 2) - y**3 + 10 * p[1]
outputs = {"y": lambda t, y, p: y[5] ** 2}
bounds = np.ones(2), np.full(2, 2.0)
problem = jaxrom.SteadyProblem(rhs, np.zeros(12), bounds=bounds, outputs=outputs)
"""


def test_a_steady_model_has_no_states_and_follows_its_parameters(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("plate.py").write_text(STEADY)
    exec(STEADY, names := {})
    jaxrom.save("plate.npz", best := jaxrom.reduce(names["problem"], progress=False))
    assert main(["export", "plate.npz", "plate.fmu"]) == 1
    assert "--problem" in capsys.readouterr().err
    assert (
        main(["export", "plate.npz", "plate.fmu", "--problem", "plate.py", "--args", "1.5", "2"])
        == 0
    )
    assert validate_fmu("plate.fmu") == []
    assert fmpy.read_model_description("plate.fmu").numberOfContinuousStates == 0
    for interface in ("CoSimulation", "ModelExchange"):
        found = fmpy.simulate_fmu("plate.fmu", fmi_type=interface, start_values={"args[1]": 1.2})
        np.testing.assert_allclose(found["y"], best.outputs(args=np.array([1.5, 1.2]))["y"], 1e-10)
