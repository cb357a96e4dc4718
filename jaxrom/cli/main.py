"""Reading the command line."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxrom.cli.cases import CASES, METHODS, SCHEMES
from jaxrom.cli.run import run
from jaxrom.integrate import SolveError


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        return int(options.command(options))
    except (OSError, SolveError, TypeError, ValueError) as error:
        print(f"jaxrom: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxrom", description="Reduced-order models in JAX.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser(
        "run",
        help="compare reduced models of a problem with its full model",
        description="Run the full model, the POD and the problem's table of reduced models. "
        "--method, --scheme, --tau and --dt replace that table with the models they describe.",
    )
    command.set_defaults(command=run)
    add = command.add_argument
    add("problem", choices=CASES)
    add("--method", choices=METHODS, type=str.lower, help="default: each that suits the scheme")
    add("--scheme", choices=SCHEMES, type=_scheme_name, help="default: the problem's")
    add("--rank", type=_number(int), help="K, in all; Sod shares it among its three variables")
    add("--tau", type=_number(float, zero=True), help="APG's memory length")
    add("--dt", type=_number(float), help="the reduced model's time step")
    add("--out", type=Path, help="the folder for the results (default: results/PROBLEM)")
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
