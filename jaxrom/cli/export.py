"""`jaxrom export`: a saved model as C, or as an FMU."""

import argparse
from typing import Any

from jaxrom.automatic.export import export
from jaxrom.automatic.export_start import start_args
from jaxrom.cli.arguments import laid_out_as
from jaxrom.cli.cases import SCHEMES, default_args, default_state, find_problem
from jaxrom.codegen.files import writer_for
from jaxrom.io.loading import MissingFunctionError, load
from jaxrom.problems.problem import Problem
from jaxrom.projection import AbstractReducedModel


def export_model(options: argparse.Namespace) -> int:
    writer_for(options.out)
    saved, settings = _by_itself(options) if options.problem is None else _with_problem(options)
    if options.args is not None:
        names = getattr(getattr(saved, "starts", None), "parameter_names", ())
        settings["args"] = laid_out_as(start_args(saved, settings.get("args")), options.args, names)
    flags = {"dt": options.dt, "scheme": SCHEMES.get(options.scheme)}
    settings |= {name: value for name, value in flags.items() if value is not None}
    print(export(saved, options.out, **settings))
    return 0


def _by_itself(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    try:
        return load(options.model), {}
    except MissingFunctionError:
        raise ValueError(
            f"{options.model} projects a function. Name its file too, with --problem."
        ) from None


def _with_problem(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    problem = find_problem(options.problem)
    like = default_state(problem), problem.candidate_args[0]
    saved = load(options.model, problem.rhs, like=like, outputs=problem.outputs or None)
    own = saved.reduced_outputs.outputs if getattr(saved, "reduced_outputs", None) else {}
    others = {name: output for name, output in problem.outputs.items() if name not in own}
    settings = {"args": default_args(problem), "outputs": others}
    if isinstance(problem, Problem):  # A steady model knows better guesses than the problem's.
        settings["y0"] = problem.y0
        if isinstance(saved, AbstractReducedModel) and saved.stepping is None:
            settings["dt"] = problem.dt
            settings["scheme"] = None if saved.least_squares else problem.scheme
    return saved, settings
