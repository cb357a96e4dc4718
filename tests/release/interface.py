"""The public interface as plain data, so that a release's can be kept and compared."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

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
        maker = item.__new__ if issubclass(item, tuple) else item.__init__
        return {"call": parameters(maker), "members": members(item)}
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


def public_paths(root):
    """Each package's `__all__`, and what the API reference lists, for a checkout at `root`."""
    paths = set(re.findall(r"^::: (\S+)", (root / "docs" / "api.md").read_text(), re.M))
    modules = {
        ".".join(x.parent.relative_to(root).parts) for x in root.glob("jaxrom/**/__init__.py")
    }
    for path in modules | {path for path in paths if inspect.ismodule(find(path))}:
        module = importlib.import_module(path)
        own = [name for name, x in vars(module).items() if getattr(x, "__module__", None) == path]
        listed = getattr(module, "__all__", [name for name in own if not name.startswith("_")])
        paths |= {f"{path}.{name}" for name in listed}
    return sorted(paths)


def record(root):
    """The text of a release's JSON file, with a line for each name and command."""
    names = {path: describe(find(path)) for path in public_paths(root)}
    # Of a record that the reference shows without its members, only the listed ones are public.
    reference = (root / "docs" / "api.md").read_text()
    for path in re.findall(r"^::: (\S+)\s+options:\s+members: false", reference, re.M):
        names[path] = {
            "members": dict.fromkeys(re.findall(r"^ {8}(\w+):", find(path).__doc__, re.M))
        }
    parts = {"names": names, "commands": commands()}
    sections = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        + "\n }"
        for part, items in parts.items()
    ]
    return "{\n" + ",\n".join(sections) + "\n}"


if __name__ == "__main__":  # In the checkout of a release.
    print(record(Path.cwd()))
