"""The command line."""

from invopt.cli.commands import main

__all__ = ["main"]
