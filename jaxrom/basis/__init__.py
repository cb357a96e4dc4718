"""POD and the `Basis`."""

from jaxrom.basis.basis import Basis
from jaxrom.basis.pod import pod

__all__ = ["Basis", "pod"]
