"""What every result of `reduce` says of itself."""

import math

from jaxrom.core.signal import scalar_names
from jaxrom.core.trees import with_fields
from jaxrom.hyper.reduced_outputs import ReducedOutputs


class Summary:
    """For a class with the fields that these read."""

    @property
    def ok(self) -> bool:
        """Whether `tol` was met. If not, `rom` is the most accurate model found."""
        return self.cause is None  # type: ignore[attr-defined]

    @property
    def speedup(self) -> float:
        return self.full_seconds / self.online_seconds  # type: ignore[attr-defined,no-any-return]

    @property
    def break_even(self) -> float:
        """The number of solves after which `offline_seconds` is paid back; inf if it never is."""
        saved = self.full_seconds - self.online_seconds  # type: ignore[attr-defined]
        return math.ceil(self.offline_seconds / saved) if saved > 0 else math.inf  # type: ignore[attr-defined]

    @property
    def output_names(self) -> list[str]:
        """One for each scalar of the outputs, with their names sorted."""
        outputs = self.reduced_outputs  # type: ignore[attr-defined]
        return scalar_names(outputs.shapes if outputs else {})

    @property
    def required_outputs(self) -> ReducedOutputs:
        if (outputs := self.reduced_outputs) is None:  # type: ignore[attr-defined]
            raise ValueError(
                'This model has no outputs. Call reduce with outputs={"name": f}, or decode its '
                "coordinates."
            )
        outputs.require_loaded()
        return with_fields(outputs, probe=None)  # type: ignore[no-any-return]
