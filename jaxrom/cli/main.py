"""Reading the command line."""

import argparse
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxrom.cli.cases import CASES, HYPER_METHODS, METHODS, SCHEMES
from jaxrom.cli.export import export_model
from jaxrom.cli.predict import predict
from jaxrom.cli.reduce import reduce_files
from jaxrom.cli.run import run
from jaxrom.cli.spectrum import spectrum
from jaxrom.cli.streams import spell_what_cannot_be_printed
from jaxrom.integrate import SolveError
from jaxrom.io.cache import cache_directory

_PROBLEM = f"{', '.join(CASES)}, or a Python file that defines `problem`"


def main(argv: Sequence[str] | None = None) -> int:
    spell_what_cannot_be_printed()
    options = _parse(sys.argv[1:] if argv is None else list(argv))
    jax.config.update("jax_enable_x64", True)
    if argv is None:  # As a program of its own, it may change what is global.
        _keep_compiled_programs()
        warnings.showwarning = lambda message, *_: _say("warning", message)  # type: ignore[assignment]
    try:
        return int(options.command(options))
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        place = _users_line(error, getattr(options, "problem", None))
        expected = isinstance(error, MemoryError | OSError | SolveError | TypeError | ValueError)
        if not (place or expected or isinstance(error, SyntaxError)):
            raise
        _say("error", f"{place}{'' if expected else f'{type(error).__name__}: '}{error}")
        return 1


def _parse(words: list[str]) -> argparse.Namespace:
    """argparse gives up on an optional PROBLEM that comes after a flag, so it is found here."""
    options, rest = (parser := _parser()).parse_known_args(words)
    if len(rest) == 1 and getattr(options, "problem", "") is None and not rest[0].startswith("-"):
        options.problem = rest.pop()
    return parser.parse_args(words) if rest else options


def _say(kind: str, message: Any) -> None:
    print(f"jaxrom: {kind}: {str(message).splitlines()[0]}", file=sys.stderr)


def _users_line(error: BaseException | None, file: str | None) -> str:
    """Where in the user's file an error or its cause arose, if it did."""
    while error is not None:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if frame.filename == file:
                return f"{file}, line {frame.lineno}: "
        error = error.__cause__
    return ""


def _keep_compiled_programs() -> None:
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_directory() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxrom", description="Reduced-order models in JAX.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Callable, summary: str, more: str = "") -> Callable[..., Any]:
        own = commands.add_parser(name, help=summary, description=f"{summary}. {more}")
        own.set_defaults(command=function)
        return own.add_argument

    def step_flags(add: Callable[..., Any]) -> None:
        add("--scheme", choices=SCHEMES, type=_scheme_name, help="the reduced model's scheme")
        add("--dt", type=_number(float), help="the reduced model's time step")

    def file_flags(add: Callable[..., Any]) -> None:
        add("--name", help="the array to read, where a file holds several")
        add("--time-axis", type=int, help="the axis of time in the stored array")

    more = "Flags that describe a model replace the problem's own table."
    add = command("run", run, "Compare reduced models of a problem with its full model", more)
    add("problem", help=_PROBLEM)
    add("--tol", type=_number(float), help="find a fast model with this fluctuation error")
    add("--budget", type=_number(float), help="about how many seconds --tol may take")
    add("--method", choices=METHODS, type=str.lower, help="default: each that suits the scheme")
    add("--rank", type=_number(int), help="K, in all; Sod shares it among its three variables")
    add("--tau", type=_number(float, zero=True), help="APG's memory length")
    step_flags(add)
    add("--tune", choices=("scalar", "per-mode"), help="tune APG's memory length")
    add("--hyper", choices=HYPER_METHODS, type=str.lower)
    add("--snapshots", nargs="+", metavar="FILE", help="states at the problem's ts and args")
    file_flags(add)
    add("--out", type=Path, help="the folder for the results (default: results/PROBLEM)")

    add = command("pod", spectrum, "Print and plot the spectrum of snapshots, and save a basis")
    add("files", nargs="+", metavar="FILE", help="one file, or one for each time")
    file_flags(add)
    add("--rank", type=_number(int), help="the modes to keep")
    add("--energy", type=_number(float), help="or the fraction of Σσ² to keep (default: 0.9999)")
    add("--center", action="store_true", help="subtract the mean")
    add("--like", type=Path, metavar="MESH", help="write the modes on this mesh, for ParaView")
    add("--out", type=Path, help="the folder for the results (default: results/pod)")

    add = command("reduce", reduce_files, "Learn a model from snapshot files, and save it")
    add("table", type=Path, help='a row for each run: a column "file", and one for each parameter')
    add("--tol", type=_number(float), default=1e-2, help="the fluctuation error (default: 0.01)")
    add("--budget", type=_number(float), help="about how many seconds it may take")
    add("--rank", type=_number(int), help="K, if it is not to be chosen")
    file_flags(add)
    add("--interval", type=_number(float), help="the time between snapshots that give no times")
    add("--out", type=Path, default=Path("model.npz"), help="default: model.npz")

    add = command("predict", predict, "Run a saved model at new parameters")
    add("model", type=Path, help="a file from jaxrom run, jaxrom reduce or jaxrom.save")
    add("problem", nargs="?", help=f"{_PROBLEM}. A model that reduce learned needs none")
    add("--args", nargs="+", type=float, help="the numbers in args; a dict's go in key order")
    add("--signal", action="append", metavar="[NAME=]FILE", help="a table of times and values")
    add("--held", action="store_true", help="hold those values, in place of joining them by lines")
    step_flags(add)
    add("--like", type=Path, metavar="MESH", help="write the states on this mesh, for ParaView")
    add("--out", type=Path, default=Path("prediction.npz"), help="a .csv gets the outputs alone")

    add = command("export", export_model, "Write a saved model as C, or as an FMU")
    add("model", type=Path, help="a file from jaxrom run, jaxrom reduce or jaxrom.save")
    add("out", type=Path, help="a file that ends in .c or .fmu")
    add("--problem", help=f"{_PROBLEM}. A model that reduce learned needs none")
    add("--args", nargs="+", type=float, help="the start values of the numbers in args")
    step_flags(add)
    return parser


def _scheme_name(text: str) -> str:
    """Take "SSP-RK3", "ImplicitEuler" and "implicit_euler" as well as the listed spellings."""

    def letters(name: str) -> str:
        return "".join(filter(str.isalnum, name.lower()))

    return next((name for name in SCHEMES if letters(name) == letters(text)), text)


def _number(kind: type, zero: bool = False) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        value = kind(text)
        if not (0 < value < float("inf") or (zero and value == 0)):
            raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
        return value

    read.__name__ = kind.__name__  # argparse names the type in its own errors.
    return read
