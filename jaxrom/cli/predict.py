"""`jaxrom predict`: a saved model at new parameters."""

import argparse
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.automatic import Reduction
from jaxrom.cli.arguments import laid_out_as
from jaxrom.cli.cases import SCHEMES, default_args, default_state, find_case
from jaxrom.cli.figures import along
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.hyper.outputs import restrict_output
from jaxrom.integrate import solve
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.io.loading import MissingFunctionError, load
from jaxrom.io.paraview import read_mesh, write_fields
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
    if options.like and series.resolve() == options.like.resolve():
        raise ValueError(f"--out would overwrite the mesh {options.like}. Name another file.")
    mesh = read_mesh(options.like) if options.like else None  # Any mistake shows before the work.
    saved, y0, ts, args, dt, scheme, outputs, field_name = (
        _by_itself(options) if options.problem is None else _with_problem(options)
    )
    rom, dt, scheme = (
        getattr(saved, "rom", saved),
        options.dt or dt,
        SCHEMES.get(options.scheme, scheme),
    )
    if isinstance(saved, Reduction):
        run = saved.solve(y0, ts, dt=dt, scheme=scheme, args=args)
    else:
        run = solve(rom, rom.basis.encode(y0), ts, dt=dt, scheme=scheme, args=args)

    states = rom.basis.decode(run.ys)
    arrays = {"ts": run.ts, "coordinates": run.ys}
    for path, leaf in jax.tree.leaves_with_path({"ys": states}):
        arrays[jax.tree_util.keystr(path, simple=True, separator="_")] = leaf
    for name, output in outputs.items():
        restricted = restrict_output(output, rom.basis, Solution(run.ts, states, args))
        arrays[name] = along(restricted, run)
    write_arrays(out, arrays)
    plain = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), args)
    print(f"{rom!r} at args = {plain}, dt = {dt:.4g}")
    if getattr(saved, "companion", None) is not None:
        as_run = dataclasses.replace(saved, dt=dt, scheme=scheme)
        print(f"The estimated error is {as_run.estimate_error(y0, ts, args=args):.2g}")
    print(f"{', '.join(arrays)} are in {out.resolve()}")
    if mesh is not None:
        write_fields(series, run.ts, {field_name: states} if field_name else states, like=mesh)
        print(f"The states on the mesh are in {series.resolve()}")
    return 0


def _with_problem(options: argparse.Namespace) -> Prediction:
    case = find_case(options.problem)
    problem = case.problem()
    typical = problem.candidate_args[0]
    saved = load(options.model, problem.rhs, like=(default_state(problem), typical))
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
