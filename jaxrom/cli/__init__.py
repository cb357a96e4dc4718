"""The `jaxrom` command."""

from jaxrom.cli.main import main

__all__ = ["main"]
