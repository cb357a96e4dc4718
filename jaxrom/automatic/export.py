"""`export`: from what `reduce` returns, or a model built by hand, to what `codegen` writes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrom.automatic.control import Plant
from jaxrom.automatic.export_start import FirstState, first_state, start_args
from jaxrom.automatic.export_summary import summary_of
from jaxrom.automatic.outputs import read_outputs
from jaxrom.automatic.result import Reduction
from jaxrom.automatic.steady_model import SteadyModel
from jaxrom.automatic.steady_result import SteadyReduction
from jaxrom.codegen.files import Exported, writer_for
from jaxrom.codegen.model import Dynamics, ExportedModel, Scalars
from jaxrom.codegen.parameters import FreeParameters, real_names
from jaxrom.core.signal import input_shapes, inputs_at, scalar_names
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.core.warnings import ExportWarning, ExtrapolationWarning, collected, warn
from jaxrom.hyper.outputs import restrict_output
from jaxrom.hyper.reduced_outputs import OutputFunctions
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.mass import has_singular_mass
from jaxrom.integrate.solve import choose_scheme, choose_step
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.stale import cached_traces
from jaxrom.validation.domain import Validity
from jaxrom.validation.ranges import Ranges

# The default experiment of a model that has no validated times.
_DEFAULT_STEPS = 100


@cached_traces()
def export(
    model: Reduction | SteadyReduction | AbstractReducedModel,
    path: str | os.PathLike[str],
    *,
    y0: PyTree = None,
    args: Args = None,
    outputs: OutputFunctions | None = None,
    dt: float | None = None,
    scheme: Any = None,
) -> Exported:
    """Write a model as one C99 file and its header, or as an FMU. Neither needs Python.

    Signals become inputs, and the floats in `args` parameters. A model that holds an operation with
    no C form is refused by its name, and nothing is written.

    ```python
    print(jaxrom.export(best, "twin.c", y0=y0, args=mu))
    ```

    Args:
        model: What `reduce` or `load` returned, or a reduced model that was built by hand.
        path: A file that ends in ".c" or ".fmu".
        y0: The full state at the start, or a function of `args` that gives it. The default is the
            training runs' own. For a steady model it is the first guess.
        args: The start values of parameters and inputs. The default is a training run's. A number
            may stand for a signal.
        outputs: Functions `f(t, y, args)` of the full state by name, besides the model's own.
        dt: The longest step, in place of the model's own.
        scheme: In place of the model's own.
    """
    if not isinstance(rom := getattr(model, "rom", model), AbstractReducedModel):
        raise TypeError(
            "export takes what reduce returns, or a reduced model, and then a path, not a "
            f"{type(model).__name__} first."
        )
    write = writer_for(path := Path(path).expanduser())
    validity = getattr(model, "validity", None)
    ranges = validity.args if isinstance(validity, Validity) else validity
    free = FreeParameters.of(args := start_args(model, args), ranges.varied if ranges else [])
    rom.require_args(args)

    if isinstance(model, SteadyReduction):
        if dt is not None or scheme is not None:
            raise ValueError("A steady model takes no steps. Leave dt and scheme out.")
        dynamics, inputs, start = None, _NO_INPUTS, _steady_start(model, y0, args)
    else:
        dynamics = _dynamics(model, rom, args, dt, scheme)
        inputs, start = _inputs(validity, args, dynamics.span[0]), first_state(model, y0, args)
    function, names = _outputs(model, rom, outputs, args)
    changed = [name for name, x in {"dt": dt, "scheme": scheme}.items() if x is not None]
    columns = list(getattr(getattr(model, "starts", None), "parameter_names", ()))
    exported = ExportedModel(
        rom=rom,
        dynamics=dynamics,
        start=start,
        outputs=function,
        free=free,
        parameters=Scalars(columns or free.names, free.values, *free.bounds(ranges)),
        inputs=inputs,
        output_names=names,
        nominal=_nominal_sizes(rom, validity),
        summary=summary_of(model, dynamics, changed, free.fixed_names),
    )
    found = write(exported, path)
    _warn_of_limits(validity, ranges, args)
    return found


_NO_INPUTS = Scalars([], np.zeros(0), np.zeros(0), np.zeros(0))


def _dynamics(model: Any, rom: AbstractReducedModel, args: Args, dt: Any, scheme: Any) -> Dynamics:
    own = isinstance(model, Reduction)
    if dt is None and not own and rom.stepping is None:
        raise ValueError("This model has no step of its own. Pass dt=, or what reduce returned.")
    dt = float(choose_step(rom, model.dt if own and dt is None else dt))
    scheme = as_scheme(choose_scheme(rom, model.scheme if own and scheme is None else scheme))
    is_map = Plant(rom, dt, scheme, None).is_map
    has_constraints = rom.has_mass and has_singular_mass(rom, rom.state_shapes[0], args)
    has_rate = not (is_map or has_constraints or _switches(rom))
    span, validated = (0.0, _DEFAULT_STEPS * dt), (-np.inf, np.inf)
    if own and model.validity is not None:
        span, validated = model.validity.times, model.validity.allowed_times
    return Dynamics(dt, scheme, is_map, has_rate, span, validated)


def _switches(rom: AbstractReducedModel) -> bool:
    return jax.eval_shape(rom.enter, rom.state_shapes[0])[1] is not None


def _inputs(validity: Validity | None, args: Args, t: float) -> Scalars:
    names, ranges = scalar_names(shapes := input_shapes(args)), validity and validity.inputs
    if validity is not None and shapes != (own := ranges.signal_shapes if ranges else {}):
        raise ValueError(
            f"args has signals of the shapes {shapes}, and this model's are {own}. Pass args= as "
            "for solve, with any signals of those shapes."
        )
    lows, highs = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if ranges:
        rows = [ranges.names.index(name) for name in names]
        lows, highs = ranges.lows[rows], ranges.highs[rows]
    return Scalars(names, np.asarray(inputs_at(t, jax.device_get(args)), float), lows, highs)


def _steady_start(model: SteadyReduction, y0: PyTree, args: Args) -> FirstState:
    guess = None if y0 is None else first_state(model.rom, y0, args)

    def start(args: Args) -> tuple[Array, Array]:
        found = SteadyModel(model.rom, model.starts).solve(args, guess=guess and guess(args)[0])
        return found.y, found.status

    return start


def _outputs(
    model: Any, rom: AbstractReducedModel, more: OutputFunctions | None, args: Args
) -> tuple[Callable[..., list[Array]], list[str]]:
    """One function for all, and the name of each real number that it gives."""
    own = model.required_outputs if getattr(model, "reduced_outputs", None) else None
    like = rom.state_shapes[0]
    others = {}
    if more:
        y = rom.basis.decode(jnp.zeros((1, *like.shape), like.dtype))
        runs = Solution([rom.reference.t], y, args)
        with collected():  # The size of the tables shows what one costs.
            others = {k: restrict_output(f, rom.basis, runs) for k, f in read_outputs(more).items()}
    is_steady = isinstance(model, SteadyReduction)

    def function(t: Array, a: Array, args: Args) -> Any:
        if is_steady:
            t = jnp.zeros(())
        elif rom.has_mass:
            a = rom.bind(args).consistent(t, a, args, False)
        found = {name: output(t, a, args) for name, output in others.items()}
        return found | ({} if own is None else own(t, a, args))

    shapes = jax.eval_shape(lambda t, a: function(t, a, args), jnp.zeros(()), like)
    return function, [x for name in sorted(shapes) for x in real_names(name, shapes[name])]


def _nominal_sizes(rom: AbstractReducedModel, validity: Any) -> Float[np.ndarray, " states"]:
    """The largest size of each real coordinate in training."""
    like = rom.state_shapes[0]
    parts = 1 + (like.dtype.kind == "c")
    if not isinstance(validity, Validity) or len(validity.visited.low) != parts * like.size:
        return np.ones(parts * like.size)
    sizes = np.maximum(abs(validity.visited.low), abs(validity.visited.high)).astype(float)
    return np.where(sizes > 0, sizes, 1).reshape(parts, -1).T.ravel()


def _warn_of_limits(validity: Any, ranges: Ranges | None, args: Args) -> None:
    if departures := ranges and ranges.departures(args):
        warn(f"{' '.join(departures)} These are its start values.", ExtrapolationWarning)
    inputs = validity.inputs if isinstance(validity, Validity) else None
    if tables := [table.name for table in inputs.tables] if inputs else []:
        warn(
            f"{', '.join(tables)} is a plain table, so it is no input of the exported model. Give "
            "it as a jaxrom.Signal, and reduce again.",
            ExportWarning,
        )
