"""Which of a model's arrays `tune` moves."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxrom.projection import AbstractReducedModel
from jaxrom.projection.apg import AbstractModelTau

Where: TypeAlias = Literal["tau", "all"] | Callable[[Any], PyTree]


def chosen_leaves(rom: AbstractReducedModel, where: Where) -> list[int]:
    """Their numbers in `jax.tree.leaves(rom)`."""
    if isinstance(where, str) and where == "tau":
        return _tau(rom)
    if isinstance(where, str) and where == "all":
        if found := leaves_in(rom, _trainable):
            return found
        raise ValueError(
            f"This {type(rom).__name__} model has nothing to train: no tau, no curved space and no "
            "sample. Call hyperreduce first."
        )
    if not callable(where):
        raise ValueError(
            'where must be "tau", "all" or a function such as lambda rom: rom.sample.projector, '
            f"not {where!r:.60}."
        )
    return _picked(rom, where)


def leaves_in(rom: AbstractReducedModel, part: Callable[[Any], PyTree]) -> list[int]:
    """The numbers of the floating-point arrays in that part of the model, but for empty ones."""
    leaves, structure = jax.tree.flatten(rom)
    # Shapes stand for the arrays, since one array may be two of the leaves.
    marks = [jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
    found = set(map(id, jax.tree.leaves(part(jax.tree.unflatten(structure, marks)))))
    arrays = [i for i, x in enumerate(leaves) if eqx.is_inexact_array(x) and x.size > 0]
    return [i for i in arrays if id(marks[i]) in found]


def with_leaves(rom: AbstractReducedModel, new: dict[int, Array]) -> Any:
    leaves, structure = jax.tree.flatten(rom)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def _tau(rom: AbstractReducedModel) -> list[int]:
    if not rom.has_tau():
        raise TypeError(
            f"tune fits APG's tau, and {type(rom).__name__} has none. Pass APG(rhs, basis, tau), "
            'or where="all" to train the matrices of a hyper-reduced model.'
        )
    if found := leaves_in(rom, lambda rom: _movable(rom.tau)):
        return found
    raise ValueError(
        "This tau has no arrays to tune. Make it an equinox.Module whose fields hold them as JAX "
        "arrays, not as Python floats or in a closure. For a DynamicTau, give a limit."
    )


def _movable(setting: Any) -> PyTree:
    return setting.trainable() if isinstance(setting, AbstractModelTau) else setting


def _trainable(rom: AbstractReducedModel) -> PyTree:
    settings = [_movable(setting) for setting in rom.saved().values()]
    return settings, [part.trainable() for part in (rom.sample, rom.within) if part is not None]


def _picked(rom: AbstractReducedModel, where: Callable[[Any], PyTree]) -> list[int]:
    remedy = 'Return parts of the model itself, as for equinox.tree_at, or pass where="all".'
    try:
        picked = leaves_in(rom, where)
    except (AttributeError, TypeError, LookupError) as error:
        raise ValueError(f"where fails on {rom!r}: {error!s:.200}. {remedy}") from error
    if not picked:
        raise ValueError(f"where picks no array of {rom!r}. {remedy}")
    allowed = leaves_in(rom, lambda rom: (_trainable(rom), rom.rhs))
    wholes = leaves_in(rom, lambda marked: _wholes(marked, where))
    if refused := sorted(set(picked) - set(allowed) - set(wholes)):
        path, _ = jax.tree.leaves_with_path(rom)[refused[0]]
        raise ValueError(
            f"rom{jax.tree_util.keystr(path)} cannot be trained: it is part of the basis, or is "
            "derived from the basis and the right-hand side. Pick tau, the sample's own matrices "
            'or a curved space\'s tail, or pass where="all".'
        )
    if found := sorted(set(picked) & set(allowed)):
        return found
    raise ValueError(f"where picks no array of {rom!r} that can be trained. {remedy}")


def _wholes(rom: AbstractReducedModel, where: Callable[[Any], PyTree]) -> list[Any]:
    """A whole sample or space stands for what can be trained of it."""

    def is_whole(node: Any) -> bool:
        return hasattr(node, "trainable") and node is not rom.basis

    return list(filter(is_whole, jax.tree.leaves(where(rom), is_leaf=is_whole)))
