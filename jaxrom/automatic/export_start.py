"""The start values of an exported model, where the caller gives them and where not."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxrom.core.inputs import as_args, read_initial_state
from jaxrom.core.signal import Signal, is_signal
from jaxrom.core.types import Args, Coordinates, Count
from jaxrom.core.warnings import ExportWarning, ExtrapolationWarning, warn
from jaxrom.folding.subgraph import from_real
from jaxrom.problems.problem import initial_state
from jaxrom.validation.domain import Validity
from jaxrom.validation.start import encode_start

# The coordinates for some `args`, and a `Status`.
FirstState = Callable[[Args], tuple[Coordinates, Count]]


def start_args(model: Any, args: Args) -> Args:
    """By default a training run's. A number may stand for a signal, and an integer for a float."""
    rom, starts = getattr(model, "rom", model), getattr(model, "starts", None)
    trained = as_args(getattr(starts, "args", rom.reference.args))
    if args is None or trained is None:
        return as_args(trained if args is None else args)

    def in_form_of(like: Any, given: Any) -> Any:
        if is_signal(like):
            return given if is_signal(given) else Signal(0.0, given)
        is_integer = eqx.is_array_like(given) and np.asarray(given).dtype.kind in "iu"
        return np.asarray(given, like.dtype) if is_integer and eqx.is_inexact_array(like) else given

    structure: Any
    likes, structure = jax.tree.flatten(trained, is_leaf=is_signal)
    try:
        given = structure.flatten_up_to(args)
    except ValueError:
        raise ValueError(
            f"args must be laid out as the training runs' are, like {trained!r:.200}. Give all of "
            "it, or leave args out."
        ) from None
    return as_args(structure.unflatten(map(in_form_of, likes, given)))


def first_state(model: Any, y0: PyTree, args: Args) -> FirstState:
    coordinates = _of_training_runs(model) if y0 is None else _encoded(model, y0, args)
    return lambda args: (coordinates(args), jnp.int32(0))


def _encoded(model: Any, y0: PyTree, args: Args) -> Callable[[Args], Coordinates]:
    basis, validity = getattr(model, "rom", model).basis, getattr(model, "validity", None)
    y0 = model.with_guess(y0) if hasattr(model, "with_guess") else y0
    start = encode_start(basis, read_initial_state(initial_state(y0, args)))
    if start.lost.ndim:
        raise ValueError(f"y0 is a batch of {len(start.lost)} states. An export starts from one.")
    if validity and (found := validity.departures_of_start(start, np.array(validity.times[:1]))):
        warn(" ".join(found), ExtrapolationWarning)
    if not callable(y0):
        return lambda _: start.coordinates
    try:
        eqx.filter_eval_shape(y0, args)
    except (TypeError, jax.errors.JAXIndexError):
        warn(
            "JAX cannot trace y0(args), so the exported start is that of the given args, whatever "
            "its parameters are set to. Write y0 with jax.numpy.",
            ExportWarning,
        )
        return lambda _: start.coordinates
    return lambda args: basis.encode(y0(args))


def _of_training_runs(model: Any) -> Callable[[Args], Coordinates]:
    like = getattr(model, "rom", model).state_shapes[0]
    if (starts := getattr(model, "starts", None)) is not None:
        return lambda args: jnp.asarray(starts.at(args), like.dtype)
    validity = getattr(model, "validity", None)
    if not isinstance(validity, Validity) or not _is_one_state(validity):
        raise ValueError(
            "This model does not know its start, as it was not made by reduce from runs that all "
            "start alike. Pass y0=, as a full state or as a function of args."
        )
    parts = validity.initial.low.reshape(-1, like.size)
    return lambda _: from_real(jnp.asarray(parts.T.ravel()), [like])[0]


def _is_one_state(validity: Validity) -> bool:
    low, high, visited = validity.initial.low, validity.initial.high, validity.visited
    return bool(
        (high - low).max() <= 100 * np.finfo(low.dtype).eps * abs(visited.high - visited.low).max()
    )
