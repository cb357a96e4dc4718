"""Every released name, argument and flag is still there. The JSON files are never made again."""

import json
from pathlib import Path

import pytest

from tests.release import interface

RELEASES = [json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*.json"))]
NAMES = [pair for release in RELEASES for pair in release["names"].items()]
COMMANDS = [pair for release in RELEASES for pair in release["commands"].items()]


def assert_takes_every_old_call(old, new):
    def positional(parameters):
        return [name for name, kind, *_ in parameters if kind.startswith("POSITIONAL")]

    assert positional(new)[: len(positional(old))] == positional(old)
    defaults = {name: default for name, _, *default in new}
    for name, _, *default in old:
        assert name in defaults and default in ([], defaults[name]), name
    added = [p for p in new if p[0] not in {name for name, *_ in old}]
    assert all(default or kind.startswith("VAR") for _, kind, *default in added)


@pytest.mark.parametrize(("path", "old"), NAMES, ids=[path for path, _ in NAMES])
def test_name(path, old):
    new = interface.describe(interface.find(path))
    if path == "jaxrom.hyper.Sample" and "method" not in [name for name, *_ in old["call"]]:
        # The releases differ in their fourth argument. tests/hyper makes a sample in both ways.
        old = old | {"call": [p for p in old["call"] if p[0] != "condition"]}
        assert "condition" in [name for name, *_ in new["call"]]
    if old.get("call"):
        assert_takes_every_old_call(old["call"], new["call"])
    for name, call in old.get("members", {}).items():
        assert name in new["members"]
        if call:
            assert_takes_every_old_call(call, new["members"][name])


@pytest.mark.parametrize(("command", "old"), COMMANDS, ids=[name for name, _ in COMMANDS])
def test_command(command, old):
    new = interface.commands()[command]
    for flag, was in old.items():
        assert set(was["choices"]) <= set(new[flag]["choices"]), flag
        assert was["default"] == new[flag]["default"], flag
        # An argument that was required may become optional.
        assert was["nargs"] == new[flag]["nargs"] or (was["nargs"], new[flag]["nargs"]) == (
            None,
            "?",
        )
    assert all(flag.startswith("--") for flag in new.keys() - old.keys())
