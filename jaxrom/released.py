"""Names that were released in one module and now live in another. This only forwards them."""

import importlib
import pkgutil
import sys
import types

# The released path, and the present one.
MOVED = {
    "jaxrom.automatic.estimate:Companion": "jaxrom.validation.estimate:Companion",
    "jaxrom.automatic.validity:Validity": "jaxrom.validation.domain:Validity",
    "jaxrom.tuning:Reduction": "jaxrom.automatic:Reduction",
    "jaxrom.tuning:reduce": "jaxrom.automatic:reduce",
}


def forward_moved_names() -> None:
    for old, new in MOVED.items():
        path, name = old.split(":")
        module = _module(path)
        setattr(module, name, pkgutil.resolve_name(new))
        getattr(module, "__all__", []).append(name)


def _module(path: str) -> types.ModuleType:
    """The module, or an empty one in the place of one that is gone."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = types.ModuleType(path)
        setattr(_module(parent), name, sys.modules[path])
        return sys.modules[path]
