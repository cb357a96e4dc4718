"""The public interface as plain data, so that a release's can be kept and compared."""

import dataclasses
import inspect
import pkgutil

from jaxrom.cli.main import _parser

find = pkgutil.resolve_name


def parameters(function):
    """Each parameter as [name, kind, default], with no default if it is required."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [_text(p.default)])]
        for p in signature.parameters.values()
    ]


def _text(default):
    return repr(default).split(" at 0x")[0]


def members(kind):
    """The public fields, properties and methods of a class, with the methods' parameters."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxrom")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    found = {}
    for name in sorted(names):
        if name == "__call__" or not name.startswith("_"):
            value = getattr(kind, name, None)
            found[name] = parameters(value) if inspect.isfunction(value) else None
    return found


def describe(item):
    if inspect.isclass(item):
        return {"call": parameters(item.__init__), "members": members(item)}
    return {"call": parameters(item)} if callable(item) else {}


def commands():
    """For each command, its arguments and flags with their choices and defaults."""
    (subparsers,) = _parser()._subparsers._group_actions
    return {
        command: {
            (action.option_strings or [action.dest])[-1]: {
                "choices": list(action.choices or []),
                "nargs": action.nargs,
                "default": str(action.default),
            }
            for action in parser._actions
        }
        for command, parser in subparsers.choices.items()
    }
