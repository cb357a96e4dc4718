"""What the files of an exported model say of it, for a reader who has never seen jaxrom."""

from collections.abc import Sequence
from typing import Any

from jaxrom.automatic.summary import Summary
from jaxrom.codegen.model import Dynamics


def summary_of(
    model: Any, dynamics: Dynamics | None, changed: Sequence[str], fixed: Sequence[str]
) -> list[str]:
    """`changed` are the settings that the caller replaced, and `fixed` the other leaves of args."""
    how = "It is steady."
    if dynamics is not None:
        scheme = "a map" if dynamics.is_map else type(dynamics.scheme).__name__
        how = f"It steps by {scheme}, with dt = {dynamics.dt:.6g}."
    sentences = [f"A reduced model that jaxrom wrote: {getattr(model, 'rom', model)!r}. {how}"]
    if not isinstance(model, Summary):
        sentences.append("It was built by hand, so its error and its range are not recorded.")
    else:
        sentences += _errors(model, dynamics is None)
        if changed:
            sentences.append(f"Those errors were measured with another {' and '.join(changed)}.")
    if fixed:
        sentences.append(f"These parts of args keep the values they had: {', '.join(fixed)}.")
    return sentences


def _errors(best: Any, is_steady: bool) -> list[str]:
    scale = "the training values" if is_steady else "a run"
    sentences = [
        f"Measured error: {best.error:.2g}, on {best.judged_on}. It is relative to the "
        f"root-mean-square distance of {scale} from the mean. The tolerance of {best.tol:g} is "
        f"{'met' if best.ok else 'NOT met'}."
    ]
    errors = (best.output_errors or {}).items()
    if each := [f"{name} {error:.2g}" for name, error in errors if error is not None]:
        sentences.append(f"By output: {', '.join(each)}.")
    if best.validity is not None:
        validated = ", ".join(best.validity.summary()) if is_steady else best.validity
        sentences.append(f"Validated for: {validated}. Beyond that, its error is unknown.")
    return sentences
