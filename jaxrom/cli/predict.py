"""`jaxrom predict`: a saved model at new parameters."""

import argparse
import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.automatic import Reduction
from jaxrom.cli.arguments import laid_out_as, read_signals, times_for, with_signals
from jaxrom.cli.cases import SCHEMES, default_args, default_state, find_case
from jaxrom.cli.figures import along
from jaxrom.core.signal import map_signals
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.hyper.outputs import restrict_output
from jaxrom.integrate import solve
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.io.like import read_like
from jaxrom.io.loading import MissingFunctionError, load
from jaxrom.io.paraview import write_fields
from jaxrom.io.time_series import write_outputs
from jaxrom.projection.model import AbstractReducedModel
from jaxrom.runtime.files import write_arrays

_NEEDS_PROBLEM = "Name the problem too: jaxrom predict MODEL PROBLEM."


class Prediction(NamedTuple):
    """A saved model, and all that it is to be run with."""

    saved: Any
    y0: PyTree
    ts: Any
    args: Args
    dt: float
    scheme: Any
    outputs: Mapping[str, Callable[..., Any]]
    field_name: str = ""


def predict(options: argparse.Namespace) -> int:
    series = options.out.with_suffix(".pvd")
    out = series.with_suffix(".npz") if options.like and options.out == series else options.out
    if out.resolve() == options.model.resolve():
        raise ValueError(f"--out would overwrite the model {options.model}. Name another file.")
    if any(out.resolve() == Path(x.rpartition("=")[2]).resolve() for x in options.signal or []):
        raise ValueError(f"--out would overwrite the signal in {out}. Name another file.")
    if options.like and series.resolve() == options.like.resolve():
        raise ValueError(f"--out would overwrite the mesh {options.like}. Name another file.")
    mesh = read_like(options.like) if options.like else None  # Any mistake shows before the work.
    saved, y0, ts, args, dt, scheme, outputs, field_name = (
        _by_itself(options) if options.problem is None else _with_problem(options)
    )
    rom, dt, scheme = (
        getattr(saved, "rom", saved),
        options.dt or dt,
        SCHEMES.get(options.scheme, scheme),
    )
    signals = read_signals(args, options.signal or [], options.held)
    args, ts = with_signals(args, signals), times_for(signals, ts)
    if isinstance(saved, Reduction):
        run = saved.solve(y0, ts, dt=dt, scheme=scheme, args=args)
    else:
        run = solve(rom, rom.basis.encode(y0), ts, dt=dt, scheme=scheme, args=args)

    arrays, is_table = _outputs(saved, outputs, run), out.suffix.lower() == ".csv"
    states = None if is_table and mesh is None else rom.basis.decode(run.ys)
    if is_table:
        if not arrays:
            raise ValueError(
                "A .csv file is for outputs, and this model has none. Give the problem outputs=, "
                "or name an .npz file."
            )
        write_outputs(out, np.asarray(run.ts), arrays)
    else:
        leaves = jax.tree.leaves_with_path({"ys": states})
        named = {jax.tree_util.keystr(path, simple=True, separator="_"): x for path, x in leaves}
        write_arrays(out, arrays := {"ts": run.ts, "coordinates": run.ys} | named | arrays)
    plain = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), map_signals(repr, args))
    print(f"{rom!r} at args = {plain}, dt = {dt:.4g}")
    if getattr(saved, "companion", None) is not None:
        as_run = dataclasses.replace(saved, dt=dt, scheme=scheme)
        print(f"The estimated error is {as_run.estimate_error(y0, ts, args=args):.2g}")
    print(f"{', '.join(arrays)} are in {out.resolve()}")
    if mesh is not None:
        write_fields(series, run.ts, {field_name: states} if field_name else states, like=mesh)
        print(f"The states on the mesh are in {series.resolve()}")
    return 0


def _outputs(saved: Any, functions: Mapping[str, Any], run: Solution) -> dict[str, Any]:
    """The model's own, and those that only the problem has."""
    own, basis = getattr(saved, "reduced_outputs", None), getattr(saved, "rom", saved).basis
    found = {} if own is None else own.along(run.ts, run.ys, run.args)
    for name, output in functions.items():
        if name not in found:
            states = Solution(run.ts, basis.decode(run.ys), run.args)
            found[name] = along(restrict_output(output, basis, states), run)
    return found


def _with_problem(options: argparse.Namespace) -> Prediction:
    case = find_case(options.problem)
    problem = case.problem()
    typical = problem.candidate_args[0]
    like = default_state(problem), typical
    saved = load(options.model, problem.rhs, like=like, outputs=problem.outputs or None)
    rom, dt, scheme = _model_in(saved, options), case.dt or problem.dt, problem.scheme
    if isinstance(saved, Reduction):
        dt, scheme = saved.dt, saved.scheme
    elif (own := rom.stepping) is not None:
        dt, scheme = own.dt, own.scheme
    elif rom.least_squares and scheme is not None and not as_scheme(scheme).has_residual:
        scheme = None
    args = default_args(problem) if options.args is None else laid_out_as(typical, options.args)
    y0 = problem.initial_state(args)
    return Prediction(saved, y0, problem.ts, args, dt, scheme, problem.outputs)


def _by_itself(options: argparse.Namespace) -> Prediction:
    try:
        saved = load(options.model)
    except MissingFunctionError:
        raise ValueError(f"{options.model} projects a function. {_NEEDS_PROBLEM}") from None
    rom, starts = _model_in(saved, options), getattr(saved, "starts", None)
    if starts is None or (starts.args is None and starts.parameters.count):
        raise ValueError(f"{options.model} keeps no start, times or args. {_NEEDS_PROBLEM}")
    args = laid_out_as(starts.args, options.args or [], starts.parameter_names)
    y0 = rom.basis.decode(starts.at(args))
    return Prediction(saved, y0, starts.ts, args, saved.dt, saved.scheme, {}, starts.field_name)


def _model_in(saved: Any, options: argparse.Namespace) -> AbstractReducedModel:
    if not isinstance(rom := getattr(saved, "rom", saved), AbstractReducedModel):
        raise ValueError(f"{options.model} holds a {type(saved).__name__}, not a model.")
    return rom
