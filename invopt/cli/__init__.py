"""The command line.

`flags` and `commands` are its two tables. Each command names the module that runs it.
"""

from invopt.cli.commands import main

__all__ = ["main"]
